"""The CPU back end's entry points, and the job for a per-pixel program."""

from array import array
from collections.abc import Sequence

import torch

from lpytorch.backends.access import Access, Launch, Target
from lpytorch.backends.choice import CannotRun, Request, Written
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filters import filter_job, spread
from lpytorch.backends.cpu.jobs import Job, loop_address, run_all
from lpytorch.backends.cpu.map_loop import map_tiles
from lpytorch.backends.cpu.memory import allocate
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.pixel import Value
from lpytorch.plan.work import Work

__all__ = ["adds_in_order", "launch", "launch_all", "spread", "start"]

# Pixels in a tile. Sums are kept in float32 within one row of it, and in float64 beyond.
_TILE = 4096
# A warp may read a row from as many source rows as it has pixels. Nearly square tiles keep those cached.
_WARP_TILE = (64, 128)


def start(device: torch.device) -> None:
    if device.type != "cpu":
        raise CannotRun(f"it takes CPU tensors, and these are on {device}")
    native.engine()


def adds_in_order() -> bool:
    return True


def _map_job(launch: Launch, most_threads: int) -> Job:
    trace, images, rows, width = launch.traces.main, launch.images, launch.rows, launch.width
    if trace.scatters:  # Two threads must not add to one image.
        tile_rows, tile_width = rows, width
    elif trace.fetched and width > 2 * _WARP_TILE[1]:
        tile_rows, tile_width = _WARP_TILE
    else:
        tile_rows, tile_width = (_TILE // width, width) if width < _TILE else (1, _TILE)
    tiles = -(-rows // tile_rows) * -(-width // tile_width)
    # Long runs of tiles keep each thread on its own pages, and short ones even out the load.
    tiling = Tiling(images, rows, width, tile_rows, tile_width, images * tiles // 16 or 1, len(trace.sums), tiles)
    access = Access(launch.layouts, launch.transposed and launch.traces.placed, launch.wide)
    words = array("q", [*tiling, row_function(trace, access), *launch.words])
    count = 1 if most_threads == 1 else thread_count(images * rows * width * len(trace.nodes), most_threads)
    return Job(loop_address(map_tiles), words, launch.numbers, images, count, 0)


def launch(
    work: Work,
    images: Sequence[torch.Tensor],
    numbers: Sequence[Value],
    target: Target,
    out: torch.Tensor | None = None,
) -> Written:
    lined_up = Launch(work, images, numbers, target, out, allocate)
    job = (_map_job if work.filter is None else filter_job)(lined_up, threads())
    job.run()
    return lined_up.outputs, job.totals


def launch_all(requests: Sequence[Request]) -> list[Written]:
    """With enough pictures, each thread takes whole ones. Otherwise all threads share each picture."""
    most = threads()
    if len(requests) < 2 * most:
        return [launch(*request) for request in requests]
    launches = [Launch(*request, allocate) for request in requests]
    jobs = [(_map_job if one.work.filter is None else filter_job)(one, 1) for one in launches]
    run_all(jobs, thread_count(100 * sum([one.images * one.rows * one.width for one in launches]), most))
    return [(one.outputs, job.totals) for one, job in zip(launches, jobs, strict=True)]
