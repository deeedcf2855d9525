"""Working out an axis's taps in a thread's scratch memory, for a filter and for its transpose."""

from typing import Any, NamedTuple

from lpytorch.backends.cpu.builder import F32, F64, I64, Array, Function, Number, Variable
from lpytorch.backends.cpu.emit import Row
from lpytorch.plan.work import LENGTH, LOW, OFFSET, STEP


class AxisJob(NamedTuple):
    """`first` is the place of the axis's numbers among the job's. `starts` and `weights` are scratch offsets."""

    first: Any
    function: Any
    taps: Any
    mirrored: Any
    starts: Any
    weights: Any


def table_bytes(taps: int, mirrored: bool, outputs: int) -> tuple[int, int]:
    """The room for `starts` and for `weights`, which holds two lines of the formula's arguments and two of results."""
    return 8 * outputs, 16 * taps * (1 if mirrored else outputs)


class Taps:
    """The taps of `count` outputs from `first` on. Whatever the values are, `sample` stays inside the source."""

    def __init__(
        self, f: Function, axis: AxisJob, source: Number, scratch: Number, numbers: Number, first: Any, count: Any
    ) -> None:
        values = Array(numbers + 4 * axis.first, F32)
        self.f, self.mirrored, self.reversed = f, axis.mirrored != 0, values[STEP] < 0.0
        self.offset = values[OFFSET].to_integer().clamp(0, source - 1)
        self.length = values[LENGTH].to_integer().clamp(1, source - self.offset)
        self.period = (2 * self.length - 2).at_least(1)
        self.starts = Array(scratch + axis.starts, I64)

        rows, low = self.mirrored.choose(1, count), values[LOW].to_integer() + first
        total, room = rows * axis.taps, Array(scratch + axis.weights, F32)
        with f.loop(rows) as output, f.loop(axis.taps) as tap:
            room[output * axis.taps + tap] = (low + output).to_float()
            room[total + output * axis.taps + tap] = tap.to_float()
        row = Row(0, values.at(LENGTH), 0, 0, 0, total, line_in=room.at(0), line_out=room.at(2 * total), pitch=total)
        f.invoke_at(axis.function, *row)
        starts, raw = Array(room.at(2 * total), F32), Array(room.at(3 * total), F32)

        # Taps that lie a period apart read the same sample, so a blur wider than the picture is folded.
        folds = self.mirrored & (axis.taps > self.period + 1)
        self._weights, self._row_step = room, self.mirrored.choose(0, axis.taps)
        self._used = Variable(f, 1)  # The job allows for the longest window, and this one may need fewer taps.
        with f.loop(rows) as output:
            self._normalise(Array(raw.at(output * axis.taps), F32), Array(room.at(output * axis.taps), F32), axis.taps)
        self.taps = self.mirrored.choose(folds.choose(self.period + 1, axis.taps), self._used.get())
        moved = folds.choose(axis.taps // 2 - (self.length - 1), 0)
        with f.when(folds):
            with f.loop(axis.taps) as tap:
                raw[tap], room[tap] = room[tap], 0.0
            with f.loop(axis.taps) as tap:
                room[(tap - moved % self.period + self.period) % self.period] += raw[tap]
        with f.loop(count) as output:
            start = starts[output * self._row_step].to_integer() + self.mirrored.choose(output + moved, 0)
            self.starts[output] = start.clamp(0 - self.taps, self.length - 1)

    def _normalise(self, raw: Array, weights: Array, taps: Number) -> None:
        f, total = self.f, Variable(self.f, F64(0.0))
        with f.loop(taps) as tap:
            total.set(total.get() + f.fpext(raw[tap].value, F64))
        scale = f.fdiv(F32(1.0), f.fptrunc(total.get().value, F32))
        with f.loop(taps) as tap:
            weights[tap] = raw[tap] * scale
            self._used.set((raw[tap] != 0.0).choose(self._used.get().at_least(tap + 1), self._used.get()))

    def weights(self, output: Any) -> Array:
        return Array(self._weights.at(output * self._row_step), F32)

    def sample(self, position: Number) -> Number:
        """The sample that a position reads, counted from `offset`."""
        found = Variable(self.f, position.clamp(0, self.length - 1))
        with self.f.when(self.mirrored & (found.get() != position)):
            folded = position.at_least(0 - position) % self.period
            found.set(folded.at_most(self.period - folded))
        return found.get()
