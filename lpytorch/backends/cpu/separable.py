"""Filling in the job for a separable filter, and running it."""

import functools
from array import array
from typing import Any, NamedTuple

import numpy as np
import torch

from lpytorch.backends.cpu import filters
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.jobs import BLOCK, GROUP, PITCH, Axis, FilterJob, Image
from lpytorch.backends.cpu.loader import loop_address
from lpytorch.backends.cpu.memory import allocate
from lpytorch.backends.cpu.threads import run_loop, thread_count
from lpytorch.backends.layout import dense_strides, dim_order, is_transposed
from lpytorch.backends.plan import Steps, View
from lpytorch.backends.taps import Filter
from lpytorch.compiler.program import Format, Formula, Program, trace

# A wide picture is cut into strips to keep the ring of rows below this many bytes. Strips narrow enough for the
# first-level cache were slower, since they break up the reading of the source.
_RING_BYTES = 2**20
# Where the addresses that change with each call go.
_SCRATCH, _SOURCE = FilterJob._fields.index("scratch"), len(FilterJob._fields)
_TARGET = _SOURCE + len(Image._fields)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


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
        padded = taps.weights.new_zeros(images, _round_up(size, GROUP), _round_up(count, GROUP)).numpy()  # Aligned.
        padded[:, :size, :count] = weights
        weights, starts = padded, starts.take(range(padded.shape[1]), axis=1, mode="clip")
    strides = (0, 0) if shared else (starts.strides[0], weights.strides[0])
    return Axis(starts.ctypes.data, strides[0], weights.ctypes.data, strides[1], weights.shape[2]), [starts, weights]


# Room for every crop size that augmentation draws, along both axes.
_shared_tables = functools.lru_cache(maxsize=2048)(_tables)


def _scratch_bytes(channels: int, columns: int, tile_width: int, down: Axis, across: Axis) -> int:
    """What `filter_tiles` lays out for one thread, when a tile reads at most `columns` columns."""
    lists = 20 * _round_up(down.taps, BLOCK) + 8 * _round_up(across.taps, BLOCK)
    slot = _round_up(channels * _round_up(columns, PITCH), BLOCK)
    return lists + 4 * (channels * _round_up(tile_width, BLOCK) + (down.taps + 1) * slot + BLOCK)


class _Prepared(NamedTuple):
    job: "array[int]"
    output: View
    scratch_bytes: int
    tables: Any  # Keeps alive what the job points into.


def _prepare(source: View, down: Filter, across: Filter, decode: Formula, encode: Formula, threads: int) -> _Prepared:
    dtype, (*leading, channels, _, _) = source.dtype, source.shape
    order, shape = dim_order(source.shape, source.strides), (*leading, channels, down.size, across.size)
    output, transposed = View(dtype, shape, dense_strides(shape, order)), is_transposed(order)
    if transposed:
        down, across = across, down

    def record(view: View, program: Program, reads: torch.dtype, side: int) -> Image:
        steps = Steps.of(view.strides, transposed)
        layout, traced = steps.layout(channels), trace(program, (Format(reads, channels),), 0, True)
        function = row_function(traced, ("planar", layout) if side else (layout, "planar"))
        rows, width = view.shape[:-3:-1] if transposed else view.shape[-2:]
        return Image._make([0, *[step * dtype.itemsize for step in steps], rows, width, function])

    reader = record(source, Program(decode, torch.float32), dtype, 0)
    writer = record(output, Program(encode, dtype), torch.float32, 1)
    vertical, down_tables = (_tables if down.tensors() else _shared_tables)(down, False)
    horizontal, across_tables = (_tables if across.tensors() else _shared_tables)(across, True)

    images = leading[0] if leading else 1
    strips = max(1, reader.width // max(_RING_BYTES // (4 * channels * vertical.taps), 8 * horizontal.taps))
    tile_width = _round_up(-(-writer.width // strips), GROUP if horizontal.starts else BLOCK)
    # A band decodes a few rows that its neighbour decodes too, so there are only as many as the threads need.
    bands = 1 if threads == 1 else -(-2 * threads // (images * strips))
    columns = 2 * horizontal.taps + (reader.width if horizontal.starts else tile_width)
    stride = _scratch_bytes(channels, columns, tile_width, vertical, horizontal)
    loops = filters.mix_lines(), filters.resample_lines(channels, horizontal.taps == GROUP) if horizontal.starts else 0
    header = FilterJob(0, 0, 0, stride, images, channels, -(-writer.rows // bands), tile_width, *loops)
    job = array("q", [*header, *reader, *writer, *vertical, *horizontal])
    return _Prepared(job, output, threads * stride, (down_tables, across_tables))


_prepare_shared = functools.lru_cache(maxsize=256)(_prepare)


def filter_image(image: torch.Tensor, down: Filter, across: Filter, decode: Formula, encode: Formula) -> torch.Tensor:
    shape = image.shape
    threads = thread_count(20 * shape[:-2].numel() * (shape[-2] * shape[-1] + down.size * across.size))
    prepare = _prepare if down.tensors() or across.tensors() else _prepare_shared
    prepared = prepare(View(image.dtype, shape, image.stride()), down, across, decode, encode, threads)
    result, scratch = allocate(*prepared.output), allocate(torch.uint8, (prepared.scratch_bytes,), (1,))
    job = prepared.job[:]
    job[_SCRATCH], job[_SOURCE], job[_TARGET] = scratch.data_ptr(), image.data_ptr(), result.data_ptr()
    run_loop(loop_address("filter_tiles"), job.buffer_info()[0], threads)
    return result
