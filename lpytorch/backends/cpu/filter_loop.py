"""The loops of a separable filter and of its transpose. Neither makes a float copy of a picture."""

import enum
from typing import Any, NamedTuple

from lpytorch.backends.access import OPERAND_WORDS, Operand
from lpytorch.backends.cpu import lines
from lpytorch.backends.cpu.builder import F32, I64, LANES, Array, Function, Number, Variable
from lpytorch.backends.cpu.emit import Row
from lpytorch.backends.cpu.native import Processor
from lpytorch.backends.cpu.row_sums import Rows
from lpytorch.backends.cpu.tap_tables import AxisJob, Taps
from lpytorch.backends.cpu.tiles import Tile, Tiling, claimed_tiles, take_seat

CHUNK = 64  # Rows that are mixed at a time.
_NOTHING = -(2**40)  # As a row, it lies before every picture.


class Vertical(enum.IntEnum):
    """How the vertical filter holds its rows. The last two are for strong reductions of finite values."""

    RING = 0  # Each decoded row stays until its slot is taken.
    SUMS = 1  # `before` is a function of `row_sums`, which adds rows up as it decodes them.
    NEW_ROWS = 2  # The rows that are new to an output are decoded, and then added to the same two sums.


class Scratch(NamedTuple):
    """The buffers of one thread. As sizes they say how much room each needs, and in a job where each starts."""

    down_starts: Any
    down_weights: Any
    across_starts: Any
    across_weights: Any
    packed: Any  # The horizontal weights that matter, as the inner loop wants them.
    shifts: Any  # Where in `line` each of a blur's taps, or each output of a resampling, starts to read.
    held: Any  # The source row in each slot of the ring.
    chosen: Any  # The addresses of the rows to mix,
    factors: Any  # and their weights.
    finished: Any  # A line after both filters,
    mirrored: Any  # and the same in reverse.
    line: Any  # A line after the vertical filter.
    ring: Any  # Decoded source rows. With sums, it starts with the two lines that are carried over in turn.
    end: Any


class FilterJob(NamedTuple):
    """It follows a `Tiling`, and is followed by `Scratch`, the vertical and the horizontal `AxisJob`, and the operands.

    The transpose has no row functions. Its operands are the result, which stands for the source, and the gradient.
    """

    channels: Any
    columns: Any  # The most that a tile may read.
    step: Any = 1  # The floats from one pixel of a line to the next: 1 if it is planar, and `channels` if interleaved.
    slots: Any = 0
    before: Any = 0
    after: Any = 0
    resample: Any = 0
    before_numbers: Any = 0  # The places of their first numbers.
    after_numbers: Any = 0
    after_operands: Any = 0  # Bytes from the first operand to those of `after`.
    vertical: Any = 0
    pairs: Any = 0  # The table that `row_sums` may decode by.


class _Job:
    def __init__(self, processor: Processor) -> None:
        f = self.f = Function(1, processor)
        places = [f.arguments[0]]
        for kind in (Tiling, FilterJob, Scratch, AxisJob, AxisJob):
            places.append(places[-1] + 8 * len(kind._fields))
        self.address, self.operands = places[0], places[-1]
        self.down, self.across = f.record(AxisJob, places[3]), f.record(AxisJob, places[4])
        self.source = f.record(Operand, self.operands)
        self.tiling, self.job, offsets = (
            f.record(*pair) for pair in zip((Tiling, FilterJob, Scratch), places, strict=False)
        )
        self.scratch = self.tiling.scratch + take_seat(f, self.address, self.tiling) * offsets.end
        self.buffers = Scratch(*[self.scratch + offset for offset in offsets])

    def taps(self, image: Number, tile: Tile) -> tuple[Taps, Taps]:
        place = self.scratch, self.tiling.numbers_of(image)
        down = Taps(self.f, self.down, self.source.height, *place, tile.top, tile.bottom - tile.top)
        return down, Taps(self.f, self.across, self.source.width, *place, tile.left, tile.right - tile.left)


class _Strip:
    """A tile reads the columns from `first` to `last`. Of those, `low` to `high` exist."""

    def __init__(self, job: _Job, across: Taps, count: Number) -> None:
        f, self.count, self.taps = job.f, count, across.mirrored.choose(across.taps, across.taps.round_up(lines.GROUP))
        self.first = across.starts[0]
        latest = across.starts[count - 1].clamp(self.first, self.first + job.job.columns - self.taps)
        self.last = latest + self.taps
        self.low = self.first.at_least(0)
        self.high = self.last.clamp(self.low + 1, across.length)
        self.pitch = (self.high.at_least(self.last) - self.first).round_up(LANES)
        self.size = (job.job.channels * self.pitch).round_up(lines.BLOCK)
        self.skipped = 4 * job.job.step * (self.low - self.first)  # Bytes from the start of a line to `low`.
        with f.loop(count) as x:
            across.starts[x] = across.starts[x].clamp(self.first, latest)

    def margins(self, f: Function, across: Taps, plane: Number, step: Any, forward: bool) -> None:
        """Fill a plane's margins from the columns that they stand for, or add them to those columns."""
        values = Array(plane - 4 * step * self.first, F32)
        for start, stop in ((self.first, self.low), (self.high, self.last)):
            with f.loop(start, stop) as x:
                inner = across.sample(x).clamp(self.low, self.high - 1)
                with f.loop(step) as channel:
                    if forward:
                        values[x * step + channel] = values[inner * step + channel]
                    else:
                        values[inner * step + channel] += values[x * step + channel]


def _pack(job: _Job, across: Taps, strip: _Strip) -> Number:
    """Lay out the horizontal taps for the inner loops. For a blur, give the number of those that weigh anything."""
    f, used, step = job.f, Variable(job.f, 0), job.job.step
    packed, shifts = Array(job.buffers.packed, F32), Array(job.buffers.shifts, I64)
    with f.if_else(across.mirrored.value) as (blur, resampling):
        with blur, f.loop(across.taps) as tap, f.when(across.weights(0)[tap] != 0.0):
            packed[used.get()], shifts[used.get()] = across.weights(0)[tap], job.buffers.line + 4 * step * tap
            used.set(used.get() + 1)
        with resampling:
            lines.clear(f, packed.address, strip.count.round_up(LANES) * strip.taps)
            with f.loop(strip.count.round_up(LANES)) as x:
                output = across.reversed.choose(strip.count - 1 - x, x).clamp(0, strip.count - 1)
                shifts[x] = (across.starts[output] - strip.first) * step
                with f.loop(across.taps) as tap:
                    packed[lines.weight_index(x, tap, strip.taps)] = across.weights(output)[tap]
    return used.get()


def _slots(job: _Job, down: Taps) -> Number:
    """No more of the ring than this window needs, so that it stays in the first-level cache."""
    slots = Variable(job.f, job.job.slots)
    with job.f.loop(4):
        slots.set(((slots.get() > 2) & (slots.get() >= 2 * down.taps)).choose(slots.get() // 2, slots.get()))
    return slots.get()


def _source_row(job: _Job, image: Number, across: Taps, strip: _Strip) -> Row:
    numbers = job.tiling.numbers_of(image) + 4 * job.job.before_numbers
    return Row(job.operands, numbers, image, 0, across.offset + strip.low, strip.high - strip.low, pitch=strip.pitch)


def _mix_rows(job: _Job, image: Number, down: Taps, across: Taps, strip: _Strip, slots: Number, output: Number) -> None:
    """The vertical filter. A source row is decoded when it is first needed, and stays until its slot is taken."""
    f, buffers = job.f, job.buffers
    held, chosen, factors = Array(buffers.held, I64), Array(buffers.chosen, I64), Array(buffers.factors, F32)
    chunk = slots.at_most(CHUNK)
    with f.loop(0, down.taps, chunk) as begin:
        chosen[0], factors[0] = buffers.line, 1.0  # What the chunks before have summed.
        used = Variable(f, begin.at_most(1))
        with f.loop(begin, (begin + chunk).at_most(down.taps)) as tap, f.when(down.weights(output)[tap] != 0.0):
            row = down.sample(down.starts[output] + tap)
            slot = row & (slots - 1)
            decoded = buffers.ring + 4 * slot * strip.size
            with f.when(held[slot] != row):
                held[slot] = row
                place = _source_row(job, image, across, strip)._replace(y=down.offset + row)
                f.invoke_at(job.job.before, *place._replace(line_out=decoded + strip.skipped))
            chosen[used.get()], factors[used.get()] = decoded, down.weights(output)[tap]
            used.set(used.get() + 1)
        lines.mix(f, chosen, factors, used.get(), 0, buffers.line, strip.size)


def _sum_rows(
    job: _Job, image: Number, down: Taps, across: Taps, strip: _Strip, done: Variable, output: Number, last: Number
) -> None:
    """The vertical filter without a ring. The rows before `done` are in the sums that were carried over.

    If a row feeds more than two outputs, nothing can be carried, and it is decoded again for each.
    """
    f, buffers, later = job.f, job.buffers, (output + 1).at_most(last)
    numbers, weights, used = Array(buffers.chosen, I64), Array(buffers.factors, F32), Variable(f, 0)
    so_far, carried = [buffers.ring + 4 * ((output + turn) & 1) * strip.size for turn in range(2)]
    first, next_first, end = down.starts[output], down.starts[later], Variable(f, done.get())
    with f.when(done.get() == _NOTHING):
        lines.clear(f, so_far, strip.size)
    with f.loop(first.at_least(done.get()), first + down.taps) as row, f.when(down.weights(output)[row - first] != 0.0):
        end.set(row + 1)
    with f.loop(first.at_least(done.get()), end.get()) as row:
        tap = row - next_first
        inside = (tap >= 0) & (tap < down.taps)
        numbers[used.get()] = down.offset + down.sample(row)
        weights[2 * used.get()] = down.weights(output)[row - first]
        weights[2 * used.get() + 1] = inside.choose(down.weights(later)[tap.clamp(0, down.taps - 1)], F32(0.0))
        used.set(used.get() + 1)
    place = _source_row(job, image, across, strip)
    with f.if_else((job.job.vertical == int(Vertical.SUMS)).value) as (in_registers, in_lines):
        with in_registers:
            lines_of_sums = {"line_in": so_far + strip.skipped, "line_out": buffers.line + strip.skipped}
            rows = Rows(used.get(), buffers.chosen, buffers.factors, carried + strip.skipped, job.job.pairs)
            f.invoke_at(job.job.before, *place._replace(**lines_of_sums), *rows)
        with in_lines:
            with f.loop(used.get()) as i:
                decoded = buffers.ring + 4 * (2 + i) * strip.size
                f.invoke_at(job.job.before, *place._replace(y=numbers[i], line_out=decoded + strip.skipped))
                numbers[i] = decoded
            lines.mix_twice(f, numbers, weights, used.get(), (so_far, buffers.line, carried), strip.size)
    done.set((next_first >= first.at_least(done.get())).choose(end.get(), _NOTHING))


def _filter_line(job: _Job, across: Taps, strip: _Strip, used: Number, pitch: Number) -> Number:
    """The horizontal filter. It gives the line that holds the result."""
    f, buffers, step = job.f, job.buffers, job.job.step
    planes, reverses = job.job.channels // step, across.mirrored & across.reversed
    with f.loop(planes) as plane:
        strip.margins(f, across, buffers.line + 4 * plane * strip.pitch, step, forward=True)
    with f.if_else(across.mirrored.value) as (blur, resampling):
        with blur, f.loop(planes) as plane:
            shifts, weights = Array(buffers.shifts, I64), Array(buffers.packed, F32)
            finished = buffers.finished + 4 * plane * pitch
            lines.mix(f, shifts, weights, used, plane * strip.pitch, finished, strip.count * step)
            with f.when(reverses):
                lines.reverse(f, finished, buffers.mirrored + 4 * plane * pitch, strip.count, step)
        with resampling:
            taps = buffers.shifts, buffers.packed, across.taps
            f.invoke_at(job.job.resample, buffers.line, strip.pitch, *taps, buffers.finished, pitch, strip.count)
    return Number.choose(reverses, buffers.mirrored, buffers.finished)


def filter_tiles(processor: Processor) -> str:
    """Decode rows and filter them into one line, filter along it, and encode."""
    job = _Job(processor)
    f, tiling, buffers = job.f, job.tiling, job.buffers
    with claimed_tiles(f, job.address, tiling) as tile:
        (down, across), count = job.taps(tile.image, tile), tile.right - tile.left
        strip, pitch = _Strip(job, across, count), count.round_up(lines.BLOCK)
        used, slots, done = _pack(job, across, strip), _slots(job, down), Variable(f, _NOTHING)
        # What is left in the margins is never used, but subnormal numbers there would be slow.
        lines.clear(f, buffers.line, strip.size + 2 * lines.BLOCK)
        with f.loop((job.job.vertical == int(Vertical.RING)).choose(slots, job.job.slots)) as slot:
            Array(buffers.held, I64)[slot] = -1
            lines.clear(f, buffers.ring + 4 * slot * strip.size, strip.size)

        with f.loop(tile.top, tile.bottom) as y:
            with f.if_else((job.job.vertical != int(Vertical.RING)).value) as (summing, mixing):
                with summing:
                    _sum_rows(job, tile.image, down, across, strip, done, y - tile.top, tile.bottom - tile.top - 1)
                with mixing:
                    _mix_rows(job, tile.image, down, across, strip, slots, y - tile.top)
            finished = _filter_line(job, across, strip, used, pitch)
            part = tile.image * tiling.parts + tile.left // tiling.tile_width * tiling.rows + y
            row = Row(
                job.operands + job.job.after_operands,
                tiling.numbers_of(tile.image) + 4 * job.job.after_numbers,
                tile.image,
                down.reversed.choose(tiling.rows - 1 - y, y),
                across.reversed.choose(tiling.width - tile.right, tile.left),
                count,
                sums=tiling.partial_sums + 8 * part * tiling.sums,
                line_in=finished,
                pitch=pitch,
            )
            f.invoke_at(job.job.after, *row)
    return f.source()


def spread_tiles(processor: Processor) -> str:
    """The transpose walks the same taps, and adds where the filter reads. A tile is one whole plane."""
    job = _Job(processor)
    f, tiling, buffers = job.f, job.tiling, job.buffers
    height, width, gradient = job.source.height, job.source.width, Array(job.operands, I64)[OPERAND_WORDS]
    with claimed_tiles(f, job.address, tiling) as tile:
        (down, across), count = job.taps(tile.image // job.job.channels, tile), tiling.width
        strip, reversed_values = _Strip(job, across, count), Array(buffers.finished, F32)
        line = Array(buffers.line - 4 * strip.first, F32)
        with f.loop(tiling.rows) as y:
            row = tile.image * tiling.rows + down.reversed.choose(tiling.rows - 1 - y, y)
            given = Array(gradient + 4 * row * count, F32)
            with f.when(across.reversed), f.loop(count) as x:
                reversed_values[x] = given[count - 1 - x]
            values = Array(across.reversed.choose(buffers.finished, given.address), F32)
            lines.clear(f, buffers.line, strip.pitch)
            with f.if_else(across.mirrored.value) as (blur, resampling):
                with blur, f.loop(across.taps) as tap, f.when(across.weights(0)[tap] != 0.0):
                    lines.add_scaled(f, buffers.line + 4 * tap, values.address, across.weights(0)[tap], count)
                with resampling, f.loop(across.taps) as tap, f.loop(count) as x:
                    weight = across.weights(x)[tap]
                    line[across.starts[x] + tap] += (weight != 0.0).choose(values[x] * weight, F32(0.0))
            strip.margins(f, across, buffers.line, 1, forward=False)
            with f.loop(down.taps) as tap, f.when(down.weights(y)[tap] != 0.0):
                row = tile.image * height + down.offset + down.sample(down.starts[y] + tap)
                target = job.source.address + 4 * (row * width + across.offset + strip.low)
                lines.add_scaled(f, target, line.at(strip.low), down.weights(y)[tap], strip.high - strip.low)
    return f.source()
