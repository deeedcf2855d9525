"""The CPU back end's entry points, and the job for a per-pixel program."""

import functools
import operator
from array import array
from collections.abc import Sequence
from typing import cast

import torch

from lpytorch.backends.access import Launch, LaunchSpec, Request, Target, for_like_parts, pictures_in
from lpytorch.backends.choice import CannotRun, Written
from lpytorch.backends.cpu import copies, native
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filter import permutes
from lpytorch.backends.cpu.filter.launch import filter_start, spread
from lpytorch.backends.cpu.jobs import GroupLoopJobs, LoopJob, Start, loop_address, run_all
from lpytorch.backends.cpu.map_loop import map_tiles
from lpytorch.backends.cpu.memory import allocate
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.compiler.gathers import split_gather
from lpytorch.compiler.graph import Tables
from lpytorch.pixel import Value
from lpytorch.plan.columns import SplitGroup
from lpytorch.plan.work import Work

__all__ = ["adds_in_order", "launch", "launch_all", "spread", "start"]

# Pixels in a tile. Sums are kept in float32 within one row of it, and in float64 beyond.
_TILE = 4096
# A warp may read a row from as many source rows as it has pixels. Nearly square tiles keep those cached.
_WARP_TILE = (64, 128)
_COPY_COST = 16  # A pixel that is copied alone takes as long as so many operations on a vector's pixel.


def start(device: torch.device) -> None:
    if device.type != "cpu":
        raise CannotRun(f"it takes CPU tensors, and these are on {device}")
    native.engine()


def adds_in_order() -> bool:
    return True


@functools.cache
def _tables() -> Tables:
    return Tables.OF_PIECES if permutes.available(native.HOST) else Tables.NONE


@functools.lru_cache(maxsize=1024)
def _map_start(spec: LaunchSpec, is_flat: bool, most_threads: int) -> Start:
    trace, images = spec.traces.main, spec.images
    rows, width = (1, spec.rows * spec.width) if is_flat else (spec.rows, spec.width)
    parts = split_gather(trace)
    if parts:
        tile_rows, tile_width = copies.TILE
    elif trace.scatters:  # Two threads must not add to one image.
        tile_rows, tile_width = rows, width
    elif trace.fetched and width > 2 * _WARP_TILE[1]:
        tile_rows, tile_width = _WARP_TILE
    else:
        tile_rows, tile_width = (_TILE // width, width) if width < _TILE else (1, _TILE)
    tiles = -(-rows // tile_rows) * -(-width // tile_width)
    # Long runs of tiles keep each thread on its own pages, and short ones even out the load.
    tiling = Tiling(images, rows, width, tile_rows, tile_width, images * tiles // 16 or 1, len(trace.sums), tiles)
    access = spec.access if spec.traces.placed else spec.access._replace(transposed=False)
    cost = len(trace.nodes) if parts is None else _COPY_COST + (len(parts[1].nodes) if parts[1] else 0)
    count = thread_count(images * rows * width * cost, most_threads)
    if parts:
        words = array("q", [*tiling, *copies.functions(*parts, access)])
        return loop_address(copies.copy_tiles), words, count, copies.SCRATCH_BYTES
    return loop_address(map_tiles), array("q", [*tiling, row_function(trace, access)]), count, 0


def _start(one: Launch, most_threads: int) -> Start:
    if one.spec.traces.before is None:
        return _map_start(one.spec, one.is_flat, most_threads)
    return filter_start(one, most_threads)


def launch(
    work: Work,
    images: Sequence[torch.Tensor],
    numbers: Sequence[Value],
    target: Target,
    out: torch.Tensor | None = None,
) -> Written:
    one = Launch(work, images, numbers, target, out, allocate, _tables())
    job = LoopJob(_start(one, threads()), one.words, one.numbers, one.spec.images)
    job.run()
    return one.outputs, job.totals


def launch_all(requests: Sequence[Request]) -> list[Written]:
    """With enough pictures, each thread takes whole ones. Otherwise all threads share each picture."""
    most, counts = threads(), [pictures_in(request) or 1 for request in requests]
    takes_turns = sum(counts) < 2 * most

    def prepare(request: Request) -> tuple[Launch, LoopJob | GroupLoopJobs]:
        pictures = pictures_in(request)
        if pictures and takes_turns:
            raise SplitGroup
        one = Launch(*request[:5], allocate, _tables())
        start = _start(one, most if takes_turns else 1)
        if pictures:
            return one, GroupLoopJobs(start, one.words, one.numbers, pictures, request[5])
        return one, LoopJob(start, one.words, one.numbers, one.spec.images, request[5])

    found = [for_like_parts(prepare, request) for request in requests]
    jobs = [job for parts in found for _, job in parts]
    if takes_turns:
        for job in jobs:
            cast(LoopJob, job).run()
    else:
        sizes = [one.spec.images * one.spec.rows * one.spec.width for (one, _), *_ in found]
        run_all(jobs, thread_count(100 * sum(map(operator.mul, sizes, counts)), most))
    return [(one.outputs, job.totals) for (one, job), *_ in found]
