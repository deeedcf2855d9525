"""The loop that calls a row function on every row of every tile, and the one that shares whole jobs out."""

from lpytorch.backends.cpu.builder import I64, Array, Function
from lpytorch.backends.cpu.emit import Row
from lpytorch.backends.cpu.native import Processor
from lpytorch.backends.cpu.tiles import Tiling, claim_thread_index, claimed_tiles, field


def map_tiles(processor: Processor) -> str:
    """The job is a `Tiling`, the row function's address, and the operands."""
    f = Function(1, processor)
    (job,) = f.arguments
    tiling, rest = f.record(Tiling, job), Array(job + 8 * len(Tiling._fields), I64)
    claim_thread_index(f, job, tiling)
    with claimed_tiles(f, job, tiling) as tile, f.loop(tile.top, tile.bottom) as y:
        sums = tiling.partial_sums + 8 * tile.number * tiling.sums
        f.invoke_at(
            rest[0],
            *Row(rest.at(1), tiling.numbers_of(tile.image), tile.image, y, tile.left, tile.right - tile.left, sums),
        )
    return f.source()


def each_job(processor: Processor) -> str:
    """It takes (next thread, next job, threads, jobs, scratch, scratch a thread), then each job's loop and address."""
    f = Function(1, processor)
    words = Array(f.arguments[0], I64)
    thread = f.take(words.at(0))
    f.leave_if(thread >= words[2])
    with f.loop(words[3]):
        number = f.take(words.at(1))
        f.leave_if(number >= words[3])
        job = words[7 + 2 * number]
        Array(field(job, "scratch"), I64)[0] = words[4] + thread * words[5]
        f.invoke_at(words[6 + 2 * number], job)
    return f.source()
