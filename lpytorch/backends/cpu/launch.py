"""The CPU back end's entry points, and the job for a per-pixel program."""

import contextlib
import functools
from array import array
from typing import Any

import torch

from lpytorch.backends.access import Plan, Target, plan, views_of
from lpytorch.backends.addresses import readable
from lpytorch.backends.choice import CannotRun, Stage, Written
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filters import filter_image, spread
from lpytorch.backends.cpu.jobs import CPU, Job, add_record, loop_address, output_for, run_job
from lpytorch.backends.cpu.map_loop import map_tiles
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.compiler.program import Program

__all__ = [
    "adds_in_order",
    "filter_image",
    "next_picture",
    "run",
    "spread",
    "start",
    "threads",
    "together",
]

# Pixels in a tile. Sums are kept in float32 within one row of it, and in float64 beyond.
_TILE = 4096
# A warp may read a row from as many source rows as it has pixels. Nearly square tiles keep those cached.
_WARP_TILE = (64, 128)
# A launch costs nothing here, and each one uses all threads.
together = contextlib.nullcontext


def start(device: torch.device) -> None:
    if device.type != "cpu":
        raise CannotRun(f"it takes CPU tensors, and these are on {device}")
    native.engine()


def adds_in_order() -> bool:
    return True


def next_picture() -> None:
    """Nothing ever waits."""


def _tile(planned: Plan) -> tuple[int, int]:
    if planned.trace.scatters:  # Two threads must not add to one image.
        return planned.rows, planned.width
    if planned.trace.fetched and planned.width > 2 * _WARP_TILE[1]:
        return _WARP_TILE
    width = min(planned.width, _TILE)
    return _TILE // width, width


@functools.lru_cache(maxsize=1024)
def _prepare(program: Program, views: Any, parameters: int, target: Target, most_threads: int) -> tuple[Job, Plan]:
    planned = plan(program, views, parameters, target)
    traced, images, rows, width = planned.trace, planned.images, planned.rows, planned.width
    tile_rows, tile_width = _tile(planned)
    tiles = -(-rows // tile_rows) * -(-width // tile_width)
    # Long runs of tiles keep each thread on its own pages, and short ones even out the load.
    tiling = Tiling(images, rows, width, tile_rows, tile_width, max(1, images * tiles // 16), len(traced.sums), tiles)
    words = array("q", [*tiling, row_function(traced, planned.access)])
    table, tensors = add_record(words, planned.steps)
    count = thread_count(images * rows * width * len(traced.nodes), most_threads)
    return Job(loop_address(map_tiles), words, count, 0, tensors, [(table, 0)]), planned


def run(stage: Stage, target: Target, out: torch.Tensor | None = None) -> Written:
    program, images, parameters = stage
    images = [readable(image, CPU) for image in images]
    job, planned = _prepare(program, views_of(images), len(parameters), target, threads())
    outputs = [output_for(view, out) for view in planned.outputs]
    for scattered in planned.trace.scattered:
        outputs[scattered].zero_()
    return outputs, run_job(job, images + outputs, parameters, planned.images)
