"""Filling in the job for a separable filter or its transpose, and running it."""

import functools
import itertools
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import HEIGHT_WORD, OPERAND_WORDS, Access, Launch, Layout, Operand, axis_trace
from lpytorch.backends.addresses import readable
from lpytorch.backends.cpu import lines
from lpytorch.backends.cpu.builder import LANES
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filter_loop import CHUNK, FilterJob, Scratch, filter_tiles, spread_tiles
from lpytorch.backends.cpu.jobs import CPU, Job, loop_address
from lpytorch.backends.cpu.tap_tables import AxisJob, table_bytes
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.compiler.program import Trace
from lpytorch.plan.taps import Axis, across_first
from lpytorch.plan.work import TAPS, AxisKind, unbind

# A wide picture is cut into strips to keep the ring of rows below this many bytes. Strips narrow enough for the
# first-level cache were slower, since they break up the reading of the source.
_RING_BYTES = 2**20
# Where strips cannot do that, the ring stops growing here, and a row that has lost its slot is decoded again.
_MOST_RING_BYTES = 2**24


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


def _lay_out(down: _Shape, across: _Shape, channels: int, rows: int, width: int) -> tuple[Scratch, int, int]:
    """Where the buffers for tiles of this size start, the slots of the ring, and the most columns that a tile reads."""
    # A resampling moves on by less than its taps for each output, unless it skips samples.
    room = across.source
    advance = width if across.mirrored else room + across.span
    if not across.mirrored and width < across.size:
        advance = min(advance, width * max(across.taps, -(-room // across.size)))
    columns = advance + across.span
    line = 4 * _round_up(channels * _round_up(columns + 1, LANES), lines.BLOCK)
    slots = 1 << (min(down.taps, down.source) - 1).bit_length()
    while slots > 2 and slots * line > _MOST_RING_BYTES:
        slots //= 2
    outputs, finished = _round_up(width, LANES), 4 * channels * _round_up(width, lines.BLOCK)
    sizes = Scratch(
        *table_bytes(down.taps, down.mirrored, rows),
        *table_bytes(across.taps, across.mirrored, width),
        packed=4 * across.span * (1 if across.mirrored else outputs),
        shifts=8 * across.span,
        held=8 * slots,
        chosen=8 * (CHUNK + 1),
        factors=4 * (CHUNK + 1),
        finished=finished,
        mirrored=finished,
        line=line + 8 * lines.BLOCK,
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
    before: Trace, after: Trace, access: tuple[tuple[Layout, ...], bool, bool], shapes: Any, images: int, threads: int
) -> tuple["array[int]", int]:
    """A job's words up to its operands, and the scratch bytes that each thread needs."""
    (layouts, transposed, wide), (down, across), count = (
        access,
        [_Shape(*shape) for shape in shapes],
        len(before.inputs),
    )
    reader, writer = (
        row_function(trace, Access(found, transposed and trace.is_placed, wide and bool(trace.fetched)))
        for trace, found in ((before, (*layouts[:count], "line")), (after, ("line", *layouts[count:])))
    )
    channels = before.outputs[0].channels
    strips = max(1, across.source // max(_RING_BYTES // (4 * channels * min(down.taps, down.source)), 8 * across.span))
    tile_width = min(across.size, _round_up(-(-across.size // strips), LANES))
    strips = -(-across.size // tile_width)
    # A band decodes a few rows that its neighbour decodes too, so there are only as many as the threads need.
    bands = 1 if threads == 1 else -(-2 * threads // (images * strips))
    tile_rows = -(-down.size // bands)
    buffers, slots, columns = _lay_out(down, across, channels, tile_rows, tile_width)
    finite = not any(form.dtype.is_floating_point for form in before.inputs) and not before.parameters
    resample = 0 if across.mirrored else loop_address(lines.resample, channels, finite)
    tiling = Tiling(
        images, down.size, across.size, tile_rows, tile_width, sums=len(after.sums), parts=strips * down.size
    )
    first = down.kind.numbers + across.kind.numbers
    places = first, first + before.parameters, 8 * OPERAND_WORDS * count
    header = FilterJob(reader, writer, *places, resample, channels, slots, columns)
    return array("q", _words(tiling, header, buffers, down, across)), buffers.end


def _room_for(side: int) -> int:
    """Pictures of about one size share the layout of their scratch memory."""
    return 1 << (side - 1).bit_length() if side <= 2048 else side


def filter_job(launch: Launch, most_threads: int) -> Job:
    filtering, numbers, (height, width) = (
        launch.work.filter,
        launch.numbers,
        launch.words[HEIGHT_WORD : HEIGHT_WORD + 2],
    )
    assert filtering is not None
    shapes = (
        (filtering.down, numbers[TAPS], launch.rows, _room_for(height)),
        (filtering.across, numbers[filtering.down.numbers + TAPS], launch.width, _room_for(width)),
    )
    count = most_threads
    if count > 1:
        count = thread_count(60 * launch.images * (height * width + launch.rows * launch.width), count)
    access = launch.layouts, launch.transposed, launch.wide
    start, scratch_bytes = _job_start(launch.traces.before, launch.traces.main, access, shapes, launch.images, count)
    return Job(
        loop_address(filter_tiles), start + array("q", launch.words), numbers, launch.images, count, scratch_bytes
    )


def spread(gradient: torch.Tensor, down: Axis, across: Axis, size: Sequence[int]) -> torch.Tensor:
    if across_first(down, across, *size):
        return spread(gradient.mT, across, down, size[::-1]).mT
    gradient = readable(gradient, CPU).contiguous()
    result = torch.zeros(*gradient.shape[:-2], *size, dtype=torch.float32, device=CPU)
    planes, channels = gradient.shape[:-2].numel(), gradient.shape[-3]
    count = thread_count(20 * (gradient.numel() + result.numel()), min(planes, threads()))
    (vertical, first), (horizontal, second) = unbind(down), unbind(across)
    shapes = _Shape(vertical, down.taps, down.size, size[0]), _Shape(horizontal, across.taps, across.size, size[1])
    buffers, _, columns = _lay_out(*shapes, 1, down.size, across.size)
    tiling = Tiling(planes, down.size, across.size, down.size, across.size)
    words = _words(tiling, FilterJob(0, 0, 0, 0, 0, 0, channels, 0, columns), buffers, *shapes)
    words += [*Operand(result.data_ptr(), 0, 0, 0, 0, *size), gradient.data_ptr()]
    Job(loop_address(spread_tiles), array("q", words), first + second, planes // channels, count, buffers.end).run()
    return result
