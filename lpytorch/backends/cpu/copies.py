"""Print the copy that `split_gather` finds: pixels from whole rows and columns, as in a flip, a pad or a mask's resize.

Every row of a tile reads the same columns. So those are worked out once, and the stored bytes are moved as they are:
sixteen at a time by a shuffle if they lie close enough together, and otherwise pixel by pixel. If a formula follows,
a few rows at a time are copied to lines, which it reads as plain vectors.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from lpytorch.backends.access import OPERAND_WORDS, Access, Layout
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.builder import BYTE, CACHE_LINE, I32, I64, LANES, Array, Function, Number, Variable
from lpytorch.backends.cpu.emit import Row, RowPrinter, row_function
from lpytorch.backends.cpu.tiles import Tiling, claim_thread_index, claimed_tiles
from lpytorch.compiler.program import Trace

TILE = (128, 1024)
_ROWS = 4  # They share the loads that say where to read.
_CHUNK = 16  # The bytes that one shuffle makes.
_WINDOWS = (16, 48)  # The bytes that it picks from: enough for a flip or a pad, and for a reduction to a third.
_WIDEST_SHUFFLED = 4  # Bytes. Wider items are as quick one by one.
_BYTES = ir.VectorType(BYTE, _CHUNK)
# Scratch memory has tables of this size: the columns, each byte's offset, and the starts and picks for each window.
_TABLE_BYTES = 4 * _WIDEST_SHUFFLED * TILE[1]
_TABLES_BYTES = _TABLE_BYTES * (2 + 2 * len(_WINDOWS))
# The lines follow, with room for four channels of floats. The pitch keeps them from sharing the cache's sets.
_PITCH = TILE[1] + CACHE_LINE
_LINE_BYTES = 16 * _PITCH
SCRATCH_BYTES = _TABLES_BYTES + _ROWS * _LINE_BYTES


def _shuffled(f: Function, start: Number, window: int, picks: Any) -> Any:
    """The bytes at these places of the window that starts here."""
    parts = {skipped: f.read(start + skipped, _BYTES) for skipped in range(0, window, _CHUNK)}
    if not f.processor.is_x86:
        return f.call_llvm(f"aarch64.neon.tbl{len(parts)}.v16i8", _BYTES, [*parts.values(), picks])
    found = []
    for skipped, part in parts.items():  # A place outside the part gets its highest bit set, which picks zero.
        inside = f.call_llvm("uadd.sat.v16i8", _BYTES, [f.sub(picks, _BYTES(skipped)), _BYTES(0x70)])
        found.append(f.call_llvm("x86.ssse3.pshuf.b.128", _BYTES, [part, inside]))
    return functools.reduce(f.or_, found)


class _Shuffles(NamedTuple):
    """One way to make a row of the result in chunks. The last chunk overlaps the one before."""

    window: int
    starts: Array  # Where each chunk's window starts,
    picks: Array  # and the places of its bytes in that window.
    is_chosen: Number


class _CopyPrinter(RowPrinter):
    """The function takes a tile's first `Row`, its number of rows, and the row function that takes the lines if any.

    `line_in` is where the tables are.
    """

    def _index(self, number: int, pixel: Any, lanes: int) -> Any:
        """The source's row or column for these pixels of the current row."""
        arithmetic = [other for other, node in self.trace.nodes.items() if node.op != "fetch"]
        return self._values(pixel, ir.VectorType(I32, lanes)(list(range(lanes))), arithmetic, {})[number]

    def _items(self) -> tuple[int, Sequence[int]]:
        """The bytes of what is moved as one, and the source's channel at which each such item of a pixel starts."""
        source, result = self.images
        channels = [self.trace.nodes[read].value.channel for read in self.trace.stores[0]]
        if source.layout == result.layout == "interleaved" and channels == list(range(len(channels))):
            return source.dtype.itemsize * len(channels), [0]
        return source.dtype.itemsize, channels

    def _table(self, number: int, kind: Any) -> Array:
        return Array(self.row.line_in + number * _TABLE_BYTES, kind)

    def _shuffles(self, columns: Array, item: int) -> list[_Shuffles]:
        """The smallest window that holds the bytes of every chunk is chosen. None reaches beyond the source's row."""
        f, source, offsets, found = self.f, self.images[0], self._table(1, I32), []
        length, step = self.row.count * item, source.step * source.dtype.itemsize
        with f.loop(self.row.count) as x:
            for byte in range(item):
                offsets[x * item + byte] = columns[x] * step + byte
        is_open = length >= _CHUNK
        for number, window in enumerate(_WINDOWS, 1):
            starts, picks = self._table(2 * number, I64), self._table(2 * number + 1, _BYTES)
            last_start = (self.sides[0, 1] - 1) * step + item - window
            fits = Variable(f, is_open & (last_start >= 0))
            with f.loop(0, length, _CHUNK) as first, f.when(fits.get()):
                wanted = f.read(offsets.at(first.at_most(length - _CHUNK)), ir.VectorType(I32, _CHUNK))
                low, high = (f.call_llvm(f"vector.reduce.{end}.v16i32", I32, [wanted]) for end in ("smin", "smax"))
                starts[first // _CHUNK] = start = f.number(f.zext(low, I64)).at_most(last_start)
                picks[first] = f.trunc(f.sub(wanted, f.splat(f.trunc(start.value, I32), _CHUNK)), _BYTES)
                fits.set(f.number(f.zext(high, I64)) - start < window)
            found.append(_Shuffles(window, starts, picks, fits.get()))
            is_open = is_open & (fits.get() == 0)
        return found

    def _copy(self, rows: Sequence[tuple[Number, Number]], columns: Array, item: int, ways: list[_Shuffles]) -> None:
        """`rows` has the address of an item in the first column of the source and of the result."""
        f, (source, result), size = self.f, self.images, self.images[0].dtype.itemsize
        count, length = self.row.count, self.row.count * item
        for window, starts, picks, is_chosen in ways:
            with f.when(is_chosen), f.loop(0, length, _CHUNK) as first:
                start, places = starts[first // _CHUNK], picks[first].value
                for read, written in rows:
                    f.write(written + first.at_most(length - _CHUNK), _shuffled(f, read + start, window, places))
            count = is_chosen.choose(0, count)
        step = source.row_stride if self.access.transposed else source.step
        with f.loop(count) as x:
            offset = f.number(f.zext(columns[x].value, I64)) * (step * size)
            for read, written in rows:
                f.write(written + x * (result.step * size), f.read(read + offset, ir.IntType(8 * item)))

    def source(self) -> str:
        f, (source, result), first, (height, rest) = self.f, self.images, self.row, self.f.arguments[-2:]
        in_lines = self.access.layouts[-1].endswith("line")
        size, (item, channels), transposed = source.dtype.itemsize, self._items(), self.access.transposed
        down, along = self.trace.nodes[self.trace.stores[0][0]].args[:: -1 if transposed else 1]
        columns = self._table(0, I32)
        with f.loop(0, first.count, LANES) as x:
            f.write(columns.at(x), self._index(along, x, LANES))
        in_rows = not transposed and {source.layout, result.layout} <= {"planar", "interleaved"}
        has_shuffles = f.processor.has("avx2") or f.processor.triple.startswith(("aarch64", "arm64"))
        shuffles = in_rows and has_shuffles and result.step * size == item <= _WIDEST_SHUFFLED
        ways = self._shuffles(columns, item) if shuffles else []

        def row_offset(y: Number) -> Any:
            self.row = first._replace(y=first.y + y)
            return f.lane(self._index(down, 0, 1), 0) * (source.step if transposed else source.row_stride) * size

        ends = [f.number(f.zext(columns[x].value, I64)) * source.step * size for x in (0, first.count - 1)]
        low, high = ends[0].at_most(ends[1]), ends[0].at_least(ends[1]) + CACHE_LINE
        apart = ((high - low) // first.count).at_least(CACHE_LINE)  # No more hints than pixels.
        with f.loop(0, height, _ROWS) as top:
            ys = [(top + below).at_most(height - 1) for below in range(_ROWS)]
            reads, later = [row_offset(y) for y in ys], [row_offset(y + _ROWS) for y in ys]
            writes = [(y - top) * _LINE_BYTES if in_lines else y * result.row_stride * size for y in ys]
            for place, channel in enumerate(channels):
                if in_rows:  # Rows are too short for the processor to see the next ones coming.
                    with f.loop(low, high, apart) as byte:
                        for start in later:
                            f.prefetch(source.at(0, channel) + start + byte)
                starts = source.at(0, channel), result.at(0, place)
                rows = [(starts[0] + read, starts[1] + write) for read, write in zip(reads, writes, strict=True)]
                self._copy(rows, columns, item, ways)
            if in_lines:
                with f.loop(top, ys[-1] + 1) as y:
                    line, operands = first.line_out + (y - top) * _LINE_BYTES, first.operands + 8 * OPERAND_WORDS
                    f.invoke_at(rest, *first._replace(operands=operands, y=first.y + y, line_in=line))
        return f.source()


def copy_tiles(processor: native.Processor) -> str:
    """The loop that calls a `copy_function` on each tile. The job is a `Tiling`, `functions`, and the operands."""
    f = Function(1, processor)
    (job,) = f.arguments
    tiling, rest = f.record(Tiling, job), Array(job + 8 * len(Tiling._fields), I64)
    scratch = tiling.scratch + claim_thread_index(f, job, tiling) * SCRATCH_BYTES
    with claimed_tiles(f, job, tiling) as tile:
        place = tile.image, tile.top, tile.left, tile.right - tile.left
        sums = tiling.partial_sums + 8 * tile.number * tiling.sums
        first = Row(rest.at(2), tiling.numbers_of(tile.image), *place, sums, scratch, scratch + _TABLES_BYTES, _PITCH)
        f.invoke_at(rest[0], *first, tile.bottom - tile.top, rest[1])
    return f.source()


def copy_source(trace: Trace, access: Access, processor: native.Processor) -> str:
    return _CopyPrinter(trace, access, processor, more_arguments=2).source()


@functools.lru_cache(maxsize=1024)
def copy_function(trace: Trace, access: Access) -> int:
    """The address of the compiled function, for tiles no wider than `TILE`."""
    return native.address_of(copy_source, trace, access, native.HOST)


def functions(copy: Trace, rest: Trace | None, access: Access) -> tuple[int, int]:
    """The addresses for the two parts of a trace. `access` is that of the whole."""
    if rest is None:
        return copy_function(copy, access), 0
    source, *others = access.layouts
    channels = [copy.nodes[read].value.channel for read in copy.stores[0]]
    keeps_pixels = source == "interleaved" and len(channels) == channels[-1] + 1 > 1
    line: Layout = "interleaved line" if keeps_pixels else "line"
    writing = Access((line, *others), access.transposed and rest.is_placed, access.wide)
    return copy_function(copy, access._replace(layouts=(source, line))), row_function(rest, writing)
