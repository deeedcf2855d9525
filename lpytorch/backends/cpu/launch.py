"""The CPU back end's entry points, and the job for a per-pixel program."""

import functools
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lpytorch.backends.choice import CannotRun
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.jobs import MapJob
from lpytorch.backends.cpu.loader import loop_address
from lpytorch.backends.cpu.memory import allocate
from lpytorch.backends.cpu.separable import filter_image
from lpytorch.backends.cpu.threads import run_loop, thread_count
from lpytorch.backends.plan import View, plan
from lpytorch.compiler.program import Program
from lpytorch.pixel import Value

__all__ = ["filter_image", "run", "start"]

# Pixels in a tile. Sums are kept in float32 within one, and in float64 across them.
_TILE = 4096
_FIRST_ADDRESS = len(MapJob._fields)
_NUMBERS = (float, int)


def start(device: torch.device) -> None:
    if device.type != "cpu":
        raise CannotRun(f"it takes CPU tensors, and these are on {device}")
    loop_address("map_tiles")


class _Prepared(NamedTuple):
    job: "array[int]"
    outputs: tuple[View, ...]
    sums_shape: tuple[int, int, int] | None
    work: int


@functools.lru_cache(maxsize=1024)
def _prepare(program: Program, views: tuple[View, ...], parameter_strides: tuple[int, ...]) -> _Prepared:
    planned = plan(program, views, len(parameter_strides), True)
    traced, images, rows, width = planned.trace, planned.images, planned.rows, planned.width
    tile_width = min(width, _TILE)
    tile_rows = _TILE // tile_width
    tiles = -(-rows // tile_rows) * -(-width // tile_width)
    outer, inner = [], []
    for steps, form in zip(planned.steps, (*traced.inputs, *traced.outputs), strict=True):
        size = form.dtype.itemsize
        outer += [steps.image * size, steps.row * size, steps.pixel * size, 0]
        inner += [steps.channel * size, steps.pixel * size]
    for stride in parameter_strides:
        outer += [4 * stride, 0, 0, 0]
    if traced.sums:
        outer += [0, 0, 0, 8 * len(traced.sums)]
    # Long runs of tiles keep each thread on its own pages, and short ones even out the load.
    operands, claim = len(outer) // 4, max(1, images * tiles // 16)
    header = MapJob(
        0, claim, row_function(traced, planned.layouts), operands, images, rows, width, tile_rows, tile_width
    )
    job = array("q", [*header, *[0] * operands, *outer, *inner])
    sums_shape = (images, tiles, len(traced.sums)) if traced.sums else None
    return _Prepared(job, planned.outputs, sums_shape, images * rows * width * len(traced.nodes))


def run(
    program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
) -> tuple[list[torch.Tensor], torch.Tensor | None]:
    views, addresses = [], []
    for image in images:
        views.append((image.dtype, image.shape, image.stride()))
        addresses.append(image.data_ptr())
    numbers, strides, places = array("f", bytes(4 * len(parameters))), [], []
    for index, value in enumerate(parameters):
        if isinstance(value, _NUMBERS):
            numbers[index] = value
            strides.append(0)
            places.append(numbers.buffer_info()[0] + 4 * index)
        else:
            strides.append(value.stride(0))
            places.append(value.data_ptr())

    template, output_views, sums_shape, work = _prepare(program, tuple(views), tuple(strides))
    outputs = []
    for view in output_views:
        outputs.append(allocate(*view))
        addresses.append(outputs[-1].data_ptr())
    addresses += places
    if sums_shape:
        partial = np.zeros(sums_shape)
        addresses.append(partial.ctypes.data)
    job = template[:]
    job[_FIRST_ADDRESS : _FIRST_ADDRESS + len(addresses)] = array("q", addresses)
    run_loop(loop_address("map_tiles"), job.buffer_info()[0], thread_count(work))
    return outputs, torch.from_numpy(partial.sum(1).astype(np.float32)) if sums_shape else None
