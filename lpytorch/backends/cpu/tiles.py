"""How a job's work is shared out. Every field of a job is a 64-bit integer.

Each thread runs the same loop and claims tiles from a counter. Sums are kept for each tile or row and added up in a
fixed order, so results do not depend on the number of threads.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from lpytorch.backends.cpu.builder import F32, F64, Array, Function, Number, Variable


class Tiling(NamedTuple):
    """The start of every job."""

    images: Any
    rows: Any
    width: Any
    tile_rows: Any
    tile_width: Any
    claim: Any = 1  # Tiles that a thread takes at a time.
    sums: Any = 0
    parts: Any = 0  # Partial sums an image.
    # The rest is filled in for each call.
    table: Any = 0  # The numbers, as float32.
    table_step: Any = 0  # Bytes from one image's numbers to the next one's; 0 if all share them.
    threads: Any = 1  # Threads beyond this number return at once.
    partial_sums: Any = 0  # Zeroed float64, as [images, parts, sums].
    totals: Any = 0  # float32, as [images, sums].
    scratch: Any = 0
    next_thread: Any = 0
    next_tile: Any = 0
    finished: Any = 0

    def numbers_of(self, image: Number) -> Number:
        return self.table + image * self.table_step  # type: ignore[no-any-return]


class Tile(NamedTuple):
    number: Number
    image: Number
    top: Number
    bottom: Number
    left: Number
    right: Number


def field(job: Number, name: str) -> Number:
    return job + 8 * Tiling._fields.index(name)


def claim_thread_index(f: Function, job: Number, tiling: Tiling) -> Number:
    thread = f.take(field(job, "next_thread"))
    f.leave_if(thread >= tiling.threads)
    return thread


@contextlib.contextmanager
def claimed_tiles(f: Function, job: Number, tiling: Tiling) -> Iterator[Tile]:
    """Loop over the tiles that this thread gets. The one that finishes last adds up the sums."""
    columns = (tiling.width + tiling.tile_width - 1) // tiling.tile_width
    bands = (tiling.rows + tiling.tile_rows - 1) // tiling.tile_rows
    count = tiling.images * bands * columns
    with f.loop(count):
        first = f.take(field(job, "next_tile"), tiling.claim)
        f.leave_if(first >= count)
        last = (first + tiling.claim).at_most(count)
        with f.loop(first, last) as number:
            top, left = number // columns % bands * tiling.tile_rows, number % columns * tiling.tile_width
            bottom, right = (
                (top + tiling.tile_rows).at_most(tiling.rows),
                (left + tiling.tile_width).at_most(tiling.width),
            )
            yield Tile(number, number // (columns * bands), top, bottom, left, right)
        with f.when(f.take(field(job, "finished"), last - first) + (last - first) == count):
            _add_up(f, tiling)


def _add_up(f: Function, tiling: Tiling) -> None:
    with f.loop(tiling.sums) as column, f.loop(tiling.images) as image:
        total = Variable(f, F64(0.0))
        with f.loop(image * tiling.parts, (image + 1) * tiling.parts) as part:
            total.set(total.get() + Array(tiling.partial_sums, F64)[part * tiling.sums + column])
        Array(tiling.totals, F32)[image * tiling.sums + column] = f.fptrunc(total.get().value, F32)
