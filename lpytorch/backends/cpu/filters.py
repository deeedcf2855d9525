"""Filling in the job for a separable filter or its transpose, and running it."""

import functools
import itertools
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import HEIGHT_WORD, OPERAND_WORDS, Access, Launch, Layout, Lineup, Operand, axis_trace
from lpytorch.backends.addresses import readable
from lpytorch.backends.cpu import lines, native, permutes
from lpytorch.backends.cpu.builder import LANES
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filter_job import FilterJob, Scratch, Vertical
from lpytorch.backends.cpu.filter_loop import filter_tiles, spread_tiles
from lpytorch.backends.cpu.jobs import Job, Start, loop_address
from lpytorch.backends.cpu.row_sums import looks_up, pair_table, row_sums_function
from lpytorch.backends.cpu.tap_tables import AxisJob, table_bytes
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.backends.cpu.vertical import CHUNK
from lpytorch.backends.tensor_lists import TensorList
from lpytorch.backends.torch_state import CPU
from lpytorch.compiler.channels import counterparts
from lpytorch.plan.columns import Column, largest
from lpytorch.plan.taps import Axis, swells
from lpytorch.plan.work import LENGTH, TAPS, AxisKind, unbind

# A wide picture is cut into strips to keep the ring of rows below this many bytes. Strips narrow enough for the
# first-level cache were slower, since they break up the reading of the source.
_RING_BYTES = 2**20
# Where strips cannot do that, the ring stops growing here, and a row that has lost its slot is decoded again.
_MOST_RING_BYTES = 2**24
_MANY_TAPS = 9  # With fewer, the ring stays in the cache, and is as quick as summing rows without one.
_LONGEST_STEP = 8  # Samples from one output to the next. Beyond, too few outputs make a bundle.


class _Shape(NamedTuple):
    """What a job's layout needs to know of an `Axis`. The source has at most `source` samples."""

    kind: AxisKind
    taps: int
    size: int
    source: int

    @property
    def mirrored(self) -> bool:
        return self.kind.mirrored

    @property
    def span(self) -> int:
        """The most samples that one output reads, once a blur has been folded."""
        return min(self.taps, 2 * self.source + 1) if self.mirrored else _round_up(self.taps, lines.GROUP)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _rows_held(down: _Shape, vertical: Vertical) -> int:
    return {Vertical.RING: min(down.taps, down.source), Vertical.SUMS: 2, Vertical.NEW_ROWS: 2 + down.taps}[vertical]


def _lay_out(
    down: _Shape,
    across: _Shape,
    channels: int,
    rows: int,
    width: int,
    vertical: Vertical = Vertical.RING,
    bundles: bool = False,
) -> tuple[Scratch, int, int]:
    """Where the buffers for tiles of this size start, the slots of the ring, and the most columns that a tile reads."""
    # A resampling moves on by less than its taps for each output, unless it skips samples.
    room = across.source
    advance = width if across.mirrored else room + across.span
    if not across.mirrored and width < across.size:
        advance = min(advance, width * max(across.taps, -(-room // across.size)))
    columns = advance + across.span
    line = 4 * _round_up(channels * _round_up(columns + 1, LANES), lines.BLOCK)
    slots, sums_rows = 1 << (min(down.taps, down.source) - 1).bit_length(), vertical != Vertical.RING
    while slots > 2 and slots * line > _MOST_RING_BYTES:
        slots //= 2
    slots = _rows_held(down, vertical) if sums_rows else slots
    outputs, finished = _round_up(width, LANES), 4 * channels * _round_up(width + LANES, lines.BLOCK)
    packed, shifts = (4 * across.span, 8 * across.span) if across.mirrored else (4 * across.span * outputs, 8 * outputs)
    if bundles:
        packed, shifts = permutes.table_bytes(across.taps, width, columns)
    sizes = Scratch(
        *table_bytes(down.taps, down.mirrored, rows),
        *table_bytes(across.taps, across.mirrored, width),
        packed=packed,
        shifts=shifts,
        held=8 * slots,
        chosen=8 * (down.taps if sums_rows else CHUNK + 1),
        factors=8 * (down.taps if sums_rows else CHUNK + 1),
        finished=finished,
        mirrored=finished,
        line=line + 8 * lines.BLOCK,
        next_line=line + 8 * lines.BLOCK,
        ring=slots * line,
        end=0,
    )
    # The spare room holds the starts that fill up the last vector, and keeps each buffer aligned.
    starts = itertools.accumulate([_round_up(size, 64) + 8 * LANES for size in sizes[:-1]], initial=0)
    return Scratch(*starts), slots, columns


def _words(tiling: Tiling, header: FilterJob, buffers: Scratch, down: _Shape, across: _Shape) -> list[int]:
    words = [*tiling, *header, *buffers]
    for axis, first, room in ((down, 0, buffers[:2]), (across, down.kind.numbers, buffers[2:4])):
        function = row_function(axis_trace(axis.kind), Access(("line", "line"), False, False))
        words += AxisJob(first, function, axis.taps, axis.mirrored, *room)
    return words


@functools.lru_cache(maxsize=1024)
def _job_start(
    lineup: Lineup, taps: tuple[int, int], source: tuple[int, int], reduces: bool, is_close: bool, threads: int
) -> Start:
    """`source` has at least the height and width of the source."""
    (layouts, transposed, wide), (after, before, _), filtering = lineup.access, lineup.traces, lineup.work.filter
    assert before is not None
    assert filtering is not None
    down, across = (
        _Shape(filtering.down, taps[0], lineup.rows, source[0]),
        _Shape(filtering.across, taps[1], lineup.width, source[1]),
    )
    count, images = len(before.inputs), lineup.images
    channels = before.outputs[0].channels
    finite = not any(form.dtype.is_floating_point for form in before.inputs) and not before.parameters
    vertical = Vertical.RING
    if reduces and finite and count == 1 and not (before.is_placed or before.fetched):
        vertical = Vertical.SUMS
    elif reduces and finite and down.taps <= CHUNK and across.taps <= CHUNK:  # More rows could fill the memory.
        vertical = Vertical.NEW_ROWS
    sums_rows = vertical == Vertical.SUMS
    # Interleaved pixels stay so if decoding them needs no planes. Bundles need planes, and are worth making them unless
    # decoding is nearly all of the work.
    interleaved = layouts[:count] == ("interleaved",) and channels > 2 and counterparts(before) is not None
    bundles = is_close and not (interleaved and sums_rows)
    interleaved = interleaved and not bundles
    line: Layout = "interleaved line" if interleaved else "line"
    reading, writing = (
        Access(found, transposed and trace.is_placed, wide and bool(trace.fetched))
        for trace, found in ((before, (*layouts[:count], line)), (after, (line, *layouts[count:])))
    )
    reader, writer = (row_sums_function if sums_rows else row_function)(before, reading), row_function(after, writing)
    held = _rows_held(down, vertical)
    strips = max(1, across.source // max(_RING_BYTES // (4 * channels * held), 8 * across.span))
    tile_width = min(across.size, _round_up(-(-across.size // strips), LANES))
    strips = -(-across.size // tile_width)
    # A band decodes a few rows that its neighbour decodes too, so there are only as many as the threads need.
    bands = 1 if threads == 1 else -(-2 * threads // (images * strips))
    tile_rows = -(-down.size // bands)
    buffers, slots, columns = _lay_out(down, across, channels, tile_rows, tile_width, vertical, bundles)
    if bundles:
        resample = loop_address(permutes.resample, channels, finite)
    else:
        resample = 0 if across.mirrored else loop_address(lines.resample, channels, finite, interleaved)
    tiling = Tiling(
        images, down.size, across.size, tile_rows, tile_width, sums=len(after.sums), parts=strips * down.size
    )
    first = down.kind.numbers + across.kind.numbers
    places = first, first + before.parameters, 8 * OPERAND_WORDS * count
    pairs = pair_table(before).ctypes.data if sums_rows and looks_up(before, reading, native.HOST) else 0
    step = channels if interleaved else 1
    header = FilterJob(channels, columns, step, slots, reader, writer, resample, *places, vertical, pairs, bundles)
    return loop_address(filter_tiles), array("q", _words(tiling, header, buffers, down, across)), threads, buffers.end


def _room_for(side: int) -> int:
    """Pictures of about one size share the layout of their scratch memory."""
    return 1 << (side - 1).bit_length() if side <= 2048 else side


def _reduces_strongly(taps: int, length: Any, size: int) -> bool:
    """Whether `row_sums` pays for a resampling from `length` rows to `size`: no row may feed more than two others."""
    return taps >= _MANY_TAPS and type(length) in (int, Column) and bool((taps - 1) * size < 2 * length)


def _reads_closely(taps: Any, length: Any, size: Any) -> bool:
    """Whether `permutes` pays for a resampling from `length` samples to `size`."""
    is_dense = type(length) not in (int, Column) or bool(length <= _LONGEST_STEP * size)
    return is_dense and bool(taps <= permutes.MOST_TAPS)


def filter_start(launch: Launch, threads: int) -> Start:
    lineup, numbers, words = launch.lineup, launch.numbers, launch.words
    down, across = lineup.work.filter[:2]  # type: ignore[index]
    taps, height, width = (numbers[TAPS], numbers[down.numbers + TAPS]), words[HEIGHT_WORD], words[HEIGHT_WORD + 1]
    reduces = not down.mirrored and _reduces_strongly(taps[0], numbers[LENGTH], numbers[LENGTH + 1])
    is_close, place = not across.mirrored and permutes.available(native.HOST), down.numbers + LENGTH
    is_close = is_close and _reads_closely(taps[1], numbers[place], numbers[place + 1])
    if type(launch.tensors[0]) is TensorList:  # A resampling leaves out the taps that a picture does not need.
        taps = taps if down.mirrored else (largest(taps[0]), largest(taps[1]))
        height, width = largest(height), largest(width)
    if threads > 1:
        threads = thread_count(60 * lineup.images * (height * width + lineup.rows * lineup.width), threads)
    return _job_start(lineup, taps, (_room_for(height), _room_for(width)), reduces, is_close, threads)


def spread(gradient: torch.Tensor, down: Axis, across: Axis, size: Sequence[int]) -> torch.Tensor:
    if swells(down.size, across.size, *size):
        return spread(gradient.mT, across, down, size[::-1]).mT
    gradient = readable(gradient, CPU).contiguous()
    result = torch.zeros(*gradient.shape[:-2], *size, dtype=torch.float32, device=CPU)
    planes, channels = gradient.shape[:-2].numel(), gradient.shape[-3]
    count = thread_count(20 * (gradient.numel() + result.numel()), min(planes, threads()))
    (vertical, first), (horizontal, second) = unbind(down), unbind(across)
    shapes = _Shape(vertical, down.taps, down.size, size[0]), _Shape(horizontal, across.taps, across.size, size[1])
    buffers, _, columns = _lay_out(*shapes, 1, down.size, across.size)
    tiling = Tiling(planes, down.size, across.size, down.size, across.size)
    start = loop_address(spread_tiles), array("q", _words(tiling, FilterJob(channels, columns), buffers, *shapes))
    operands = [*Operand(result.data_ptr(), 0, 0, 0, 0, *size), gradient.data_ptr()]
    Job((*start, count, buffers.end), operands, first + second, planes // channels).run()
    return result
