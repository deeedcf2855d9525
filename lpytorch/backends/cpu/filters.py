"""Filling in the job for a separable filter or its transpose, and running it."""

import functools
import itertools
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import Access, Steps, Target, formats, is_wide, output_view, traced, views_of
from lpytorch.backends.addresses import View, readable
from lpytorch.backends.choice import Stage, Written
from lpytorch.backends.cpu import lines
from lpytorch.backends.cpu.builder import LANES
from lpytorch.backends.cpu.emit import row_function
from lpytorch.backends.cpu.filter_loop import CHUNK, FilterJob, Scratch, filter_tiles, spread_tiles
from lpytorch.backends.cpu.jobs import CPU, Job, add_record, loop_address, output_for, run_job
from lpytorch.backends.cpu.tap_tables import LEADING_VALUES, AxisJob, table_bytes
from lpytorch.backends.cpu.threads import thread_count, threads
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.compiler.program import Format, Formula, Program
from lpytorch.plan.layout import dim_order, is_transposed
from lpytorch.plan.taps import Axis, across_first

# A wide picture is cut into strips to keep the ring of rows below this many bytes. Strips narrow enough for the
# first-level cache were slower, since they break up the reading of the source.
_RING_BYTES = 2**20
# Where strips cannot do that, the ring stops growing here, and a row that has lost its slot is decoded again.
_MOST_RING_BYTES = 2**24
_AXES = len(Tiling._fields) + len(FilterJob._fields) + len(Scratch._fields)


class _Shape(NamedTuple):
    """What a job's layout needs to know of an `Axis`."""

    formula: Formula
    taps: int
    mirrored: bool
    size: int
    settings: int
    source: int

    @property
    def values(self) -> int:
        return LEADING_VALUES + 1 + self.settings

    @property
    def span(self) -> int:
        """The most samples that one output reads, once a blur has been folded."""
        return min(self.taps, 2 * self.source + 1) if self.mirrored else _round_up(self.taps, lines.GROUP)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _axis_job(axis: _Shape, starts: int, weights: int) -> AxisJob:
    formula = traced(Program(axis.formula, torch.float32), (Format(torch.float32, 2),), 1 + axis.settings)
    function = row_function(formula, Access(("line", "line"), False, False))
    return AxisJob(0, 0, function, axis.taps, axis.mirrored, axis.source, axis.size, starts, weights)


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


def _words(tiling: Tiling, header: FilterJob, buffers: Scratch, down: _Shape, across: _Shape) -> "array[int]":
    axes = _axis_job(down, buffers.down_starts, buffers.down_weights)
    return array(
        "q", [*tiling, *header, *buffers, *axes, *_axis_job(across, buffers.across_starts, buffers.across_weights)]
    )


def _axis_tables(down: _Shape, across: _Shape, transposed: bool) -> list[tuple[int, int]]:
    """A call's values start with those of the picture's vertical axis, then those of its horizontal one."""
    words = [_AXES, _AXES + len(AxisJob._fields)][:: -1 if transposed else 1]
    return [(words[0], LEADING_VALUES), (words[1], (across if transposed else down).values + LEADING_VALUES)]


@functools.lru_cache(maxsize=1024)
def _prepare(stages: Any, down: Any, across: Any, tall: bool, target: Target, threads: int) -> tuple[Job, View]:
    """`stages` holds the program, the views and the number of parameters of the stages before and after."""
    (before, sources, before_count), (after, others, after_count) = stages
    source, down, across = View(*sources[0]), _Shape(*down), _Shape(*across)
    decode = traced(before, formats(sources), before_count)
    encode = traced(after, (decode.outputs[0], *formats(others)), after_count)
    channels, images = decode.outputs[0].channels, source.shape[0] if len(source.shape) > 3 else 1
    output = output_view(encode.outputs[0], source, (down.size, across.size), target)
    # The loop filters down its columns first. They are the picture's rows if those are far cheaper to start with.
    wide = across_first(across, down, across.source, down.source)
    transposed = tall or (is_transposed(dim_order(source.shape, source.strides)) and not wide)
    if transposed:
        down, across = across, down

    def reach(program: Program, views: Sequence[Any], first: int) -> tuple[list[Steps], tuple[Any, ...], bool]:
        steps = [Steps.of(View(*view), transposed and i not in program.fetched) for i, view in enumerate(views, first)]
        layouts = tuple([step.layout(view[1][-3]) for step, view in zip(steps, views, strict=True)])
        return steps, layouts, bool(program.fetched) and is_wide(*[View(*view) for view in views])

    before_steps, layouts, far = reach(before, sources, 0)
    reader = row_function(decode, Access((*layouts, "line"), transposed and before.grid, far))
    after_steps, layouts, far = reach(after, (*others, output), 1)
    writer = row_function(encode, Access(("line", *layouts), transposed and after.grid, far))

    strips = max(1, across.source // max(_RING_BYTES // (4 * channels * min(down.taps, down.source)), 8 * across.span))
    tile_width = min(across.size, _round_up(-(-across.size // strips), LANES))
    strips = -(-across.size // tile_width)
    # A band decodes a few rows that its neighbour decodes too, so there are only as many as the threads need.
    bands = 1 if threads == 1 else -(-2 * threads // (images * strips))
    tile_rows = -(-down.size // bands)
    buffers, slots, columns = _lay_out(down, across, channels, tile_rows, tile_width)
    finite = not any(form.dtype.is_floating_point for form in decode.inputs) and not before_count
    resample = 0 if across.mirrored else loop_address(lines.resample, channels, finite)
    record = 8 * (2 + len(sources) * (len(Steps._fields) + 1))
    tiling = Tiling(
        images, down.size, across.size, tile_rows, tile_width, sums=len(encode.sums), parts=strips * down.size
    )
    words = _words(tiling, FilterJob(reader, writer, record, resample, channels, slots, columns), buffers, down, across)
    (first, inputs), (second, outputs) = add_record(words, before_steps), add_record(words, after_steps)
    values = down.values + across.values
    tables = [*_axis_tables(down, across, transposed), (first, values), (second, values + before_count)]
    job = Job(loop_address(filter_tiles), words, threads, threads * buffers.end, inputs + outputs, tables)
    return job, output


def _shape(axis: Axis, source: int) -> tuple[Any, ...]:
    return (*axis[:4], len(axis.settings), source)


def filter_image(
    before: Stage, down: Axis, across: Axis, after: Stage, target: Target, out: torch.Tensor | None = None
) -> Written:
    sources, others = (
        [readable(image, CPU) for image in before.images],
        [readable(image, CPU) for image in after.images],
    )
    *leading, channels, height, width = sources[0].shape
    images = leading[0] if leading else 1
    count = thread_count(20 * images * channels * (height * width + down.size * across.size), threads())
    stages = (
        (before.program, views_of(sources), len(before.parameters)),
        (after.program, views_of(others), len(after.parameters)),
    )
    tall = across_first(down, across, height, width)
    job, output = _prepare(stages, _shape(down, height), _shape(across, width), tall, target, count)
    result, values = output_for(output, out), [*down.values(), *across.values(), *before.parameters, *after.parameters]
    return [result], run_job(job, [*sources, *others, result], values, images)


def spread(gradient: torch.Tensor, down: Axis, across: Axis, size: Sequence[int]) -> torch.Tensor:
    if across_first(down, across, *size):
        return spread(gradient.mT, across, down, size[::-1]).mT
    gradient = readable(gradient, CPU).contiguous()
    result = torch.zeros(*gradient.shape[:-2], *size, dtype=torch.float32, device=CPU)
    planes, channels = gradient.shape[:-2].numel(), gradient.shape[-3]
    count = thread_count(20 * (gradient.numel() + result.numel()), min(planes, threads()))
    vertical, horizontal = _Shape(*_shape(down, size[0])), _Shape(*_shape(across, size[1]))
    buffers, _, columns = _lay_out(vertical, horizontal, 1, down.size, across.size)
    tiling = Tiling(planes, down.size, across.size, down.size, across.size)
    words = _words(tiling, FilterJob(0, 0, 0, 0, channels, 0, columns), buffers, vertical, horizontal)
    tensors, tables = [len(tiling), len(tiling) + 1], _axis_tables(vertical, horizontal, False)
    job = Job(loop_address(spread_tiles), words, count, count * buffers.end, tensors, tables)
    run_job(job, [gradient, result], down.values() + across.values(), planes // channels)
    return result
