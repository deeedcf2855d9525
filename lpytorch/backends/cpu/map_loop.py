"""The loop that calls a row function on every row of every tile."""

from lpytorch.backends.cpu.builder import I64, Array, Function
from lpytorch.backends.cpu.emit import Row
from lpytorch.backends.cpu.native import Processor
from lpytorch.backends.cpu.tiles import Tiling, claimed_tiles, take_seat


def map_tiles(processor: Processor) -> str:
    """The job is a `Tiling`, the row function's address, and its record."""
    f = Function(1, processor)
    (job,) = f.arguments
    tiling, rest = f.record(Tiling, job), Array(job + 8 * len(Tiling._fields), I64)
    take_seat(f, job, tiling)
    with claimed_tiles(f, job, tiling) as tile, f.loop(tile.top, tile.bottom) as y:
        sums = tiling.partial_sums + 8 * tile.number * tiling.sums
        f.invoke_at(rest[0], *Row(rest.at(1), tile.image, y, tile.left, tile.right - tile.left, sums))
    return f.source()
