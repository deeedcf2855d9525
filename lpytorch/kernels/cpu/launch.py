"""The CPU back end's entry points: fill in a job, and run a loop on it."""

import functools
import importlib.util
import os
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from lpytorch.kernels.cpu import filters
from lpytorch.kernels.cpu.emit import LANES, row_function
from lpytorch.kernels.cpu.jobs import BLOCK, GROUP, Axis, FilterJob, Image, MapJob
from lpytorch.kernels.cpu.memory import allocate
from lpytorch.kernels.cpu.native import address_of
from lpytorch.kernels.cpu.threads import run_loop, thread_count
from lpytorch.kernels.layout import dense_strides, dim_order, is_transposed
from lpytorch.kernels.plan import Plan, Steps, plan
from lpytorch.kernels.program import Format, Formula, Program, trace
from lpytorch.kernels.taps import Blur, Filter
from lpytorch.pixel import Value

# Pixels in a tile. Sums are kept in float32 within one, and in float64 across them.
_TILE = 4096
# A blur works in strips of this many columns, so that its ring of rows stays in the first-level cache.
_STRIP = 512


@functools.cache
def _loop(name: str) -> int:
    """Importing Numba takes most of a second, so it is done only when the cache lacks the loop."""
    numba = importlib.util.find_spec("numba")
    if numba is None or numba.origin is None:
        raise ImportError("Numba is not installed; run `pip install numba`")

    def build() -> tuple[str, str]:
        from lpytorch.kernels.cpu.loops import compile_loop

        return compile_loop(name)

    sources = [Path(__file__).with_name(file).read_bytes() for file in ("loops.py", "jobs.py")]
    return address_of((name, sources, numba.origin, os.stat(numba.origin).st_mtime), build)


def start(device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"it takes CPU tensors, and these are on {device}")
    _loop("map_tiles")


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class _Prepared(NamedTuple):
    job: MapJob
    strides: list[int]
    tiles: int
    work: int


@functools.lru_cache(maxsize=1024)
def _prepare(planned: Plan, per_image: tuple[bool, ...]) -> _Prepared:
    traced = planned.trace
    tile_width = min(planned.width, _TILE)
    tile_rows = _TILE // tile_width
    tiles = planned.images * -(-planned.rows // tile_rows) * -(-planned.width // tile_width)
    outer, inner = [], []
    for steps, form in zip(planned.steps, (*traced.inputs, *traced.outputs), strict=True):
        size = form.dtype.itemsize
        outer += [steps.image * size, steps.row * size, steps.pixel * size, 0]
        inner += [steps.channel * size, steps.pixel * size]
    for varies in per_image:
        outer += [4 * varies, 0, 0, 0]
    if traced.sums:
        outer += [0, 0, 0, 8 * len(traced.sums)]
    function = row_function(traced, planned.layouts)
    job = MapJob(
        0,
        max(1, tiles // 64),
        function,
        len(outer) // 4,
        planned.images,
        planned.rows,
        planned.width,
        tile_rows,
        tile_width,
    )
    return _Prepared(job, outer + inner, tiles, planned.images * planned.rows * planned.width * len(traced.nodes))


def run(
    program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
) -> tuple[list[torch.Tensor], torch.Tensor | None]:
    planned = plan(
        program, tuple([(image.dtype, image.shape, image.stride()) for image in images]), len(parameters), True
    )
    held = [value.contiguous() if isinstance(value, torch.Tensor) else array("f", (value,)) for value in parameters]
    prepared = _prepare(planned, tuple([isinstance(value, torch.Tensor) for value in held]))
    outputs = [allocate(view.shape, view.strides, view.dtype) for view in planned.outputs]
    addresses = [tensor.data_ptr() for tensor in (*images, *outputs)]
    addresses += [value.data_ptr() if isinstance(value, torch.Tensor) else value.buffer_info()[0] for value in held]
    partial = None
    if planned.trace.sums:
        partial = np.zeros((planned.images, prepared.tiles // planned.images, len(planned.trace.sums)))
        addresses.append(partial.ctypes.data)
    job = array("q", [*prepared.job, *addresses, *prepared.strides])
    run_loop(_loop("map_tiles"), job.buffer_info()[0], thread_count(prepared.work))
    return outputs, None if partial is None else torch.from_numpy(partial.sum(1).astype(np.float32))


def _tables(axis: Filter, horizontal: bool) -> tuple[Axis, list[np.ndarray]]:
    """An axis's record, and the arrays that it points into."""
    taps = axis.taps(torch.device("cpu"), torch.float32)
    weights = taps.weights.detach().contiguous().numpy()
    shared = len(weights) == 1
    if taps.starts is None:
        return Axis(0, 0, weights.ctypes.data, 0 if shared else weights.strides[0], weights.shape[2]), [weights]
    starts = taps.starts.contiguous().numpy()
    if horizontal:  # Fill up whole groups with outputs and taps that weigh nothing.
        images, size, count = weights.shape
        padded = np.zeros((images, _round_up(size, GROUP), _round_up(count, GROUP)), np.float32)
        padded[:, :size, :count] = weights
        weights, starts = padded, starts.take(range(padded.shape[1]), axis=1, mode="clip")
    strides = (0, 0) if shared else (starts.strides[0], weights.strides[0])
    return Axis(starts.ctypes.data, strides[0], weights.ctypes.data, strides[1], weights.shape[2]), [starts, weights]


# Room for every crop size that augmentation draws, along both axes.
_shared_tables = functools.lru_cache(maxsize=2048)(_tables)


def _image(tensor: torch.Tensor, function: int) -> Image:
    size = tensor.element_size()
    strides = [step * size for step in Steps.of(tensor.stride())]
    return Image(tensor.data_ptr(), *strides, *tensor.shape[-2:], function)


def _scratch_bytes(channels: int, columns: int, tile_width: int, down: Axis, across: Axis) -> int:
    """What `filter_tiles` lays out for one thread, when a tile reads at most `columns` columns."""
    lists = 20 * _round_up(down.taps, BLOCK) + 8 * _round_up(across.taps, BLOCK)
    slot = _round_up(channels * _round_up(columns, LANES), BLOCK)
    return lists + 4 * (channels * _round_up(tile_width, BLOCK) + (down.taps + 1) * slot + BLOCK)


def filter(image: torch.Tensor, down: Filter, across: Filter, decode: Formula, encode: Formula) -> torch.Tensor:
    order = dim_order(image.shape, image.stride())
    shape = (*image.shape[:-2], down.size, across.size)
    result = target = allocate(shape, dense_strides(shape, order), image.dtype)
    if is_transposed(order):
        image, target, down, across = image.mT, result.mT, across, down

    channels = image.shape[-3]
    decoder = trace(Program(decode, torch.float32), (Format(image.dtype, channels),), 0, True)
    encoder = trace(Program(encode, image.dtype), (Format(torch.float32, channels),), 0, True)
    source = _image(image, row_function(decoder, (Steps.of(image.stride()).layout(channels), "planar")))
    sink = _image(target, row_function(encoder, ("planar", Steps.of(target.stride()).layout(channels))))
    vertical, _keep_down = (_tables if down.tensors() else _shared_tables)(down, False)
    horizontal, _keep_across = (_tables if across.tensors() else _shared_tables)(across, True)

    images = image.shape[0] if image.ndim == 4 else 1
    work = images * channels * (source.rows * source.width + sink.rows * sink.width) * 20
    threads = thread_count(work)
    # Each band decodes a few rows that its neighbour decodes too, so there are only as many as the threads need.
    bands = 1 if threads == 1 else -(-2 * threads // images)
    tile_width = min(sink.width, max(_STRIP, 8 * horizontal.taps)) if isinstance(across, Blur) else sink.width
    columns = tile_width + horizontal.taps if isinstance(across, Blur) else source.width + 2 * horizontal.taps
    stride = _scratch_bytes(channels, columns, tile_width, vertical, horizontal)
    scratch = torch.empty(threads * stride, dtype=torch.uint8, device="cpu")
    header = FilterJob(
        0, 0, scratch.data_ptr(), stride, images, channels, -(-sink.rows // bands), tile_width,
        filters.mix_lines(), filters.resample_line(),
    )  # fmt: skip
    job = array("q", [*header, *source, *sink, *vertical, *horizontal])
    run_loop(_loop("filter_tiles"), job.buffer_info()[0], threads)
    return result
