"""The inner loops of a filter, on lines of float32. They run past `count` to a whole block, so lines have room."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from lpytorch.backends.cpu.builder import F32, FLOATS, I64, LANES, NARROW, Array, Function, Number, Variable
from lpytorch.backends.cpu.native import Processor
from lpytorch.backends.cpu.operands import write_in_quads

BLOCK = 4 * LANES  # Floats that `mix` handles at a time.
GROUP = 4  # Taps that `resample` handles at a time.
_BLOCK, _QUAD = ir.VectorType(F32, BLOCK), ir.VectorType(F32, GROUP)


def clear(f: Function, line: Number, count: Any) -> None:
    with f.loop(0, count, LANES) as x:
        Array(line, FLOATS)[x] = FLOATS(None)


def mix(f: Function, lines: Array, weights: Array, used: Number, shift: Any, target: Number, count: Any) -> None:
    """The weighted sum of some lines, each moved by `shift` floats.

    The lines are rows for a vertical filter, and shifted views of one row for a horizontal blur.
    """
    with f.loop(0, count, BLOCK) as x:
        total = Variable(f, _BLOCK(None))
        with f.loop(used) as tap:
            total.set(f.multiply_add(Array(lines[tap], _BLOCK)[x + shift], weights[tap].spread(BLOCK), total.get()))
        Array(target, _BLOCK)[x] = total.get()


def blur_twice(f: Function, lines: Array, weights: Array, used: Number, targets: Sequence[Number], count: Any) -> None:
    """As `mix` of the first `used` lines, and of those from the second on. Each line is read once for both."""
    part = ir.VectorType(F32, 4 * _lanes(f))
    with f.loop(0, count, part.count) as x:
        totals, earlier = [Variable(f, part(None)) for _ in targets], Variable(f, Array(lines[0], part)[x])
        with f.loop(used) as tap:
            weight = weights[tap].spread(part.count)
            totals[0].set(f.multiply_add(earlier.get(), weight, totals[0].get()))
            earlier.set(Array(lines[tap + 1], part)[x])
            totals[1].set(f.multiply_add(earlier.get(), weight, totals[1].get()))
        for target, total in zip(targets, totals, strict=True):
            Array(target, part)[x] = total.get()


def add_scaled(f: Function, target: Number, source: Number, weight: Number, count: Number) -> None:
    """Exactly `count` floats, since the target may be a row of a tensor."""
    whole = count & -LANES
    with f.loop(0, whole, LANES) as x:
        Array(target, FLOATS)[x] += Array(source, FLOATS)[x] * weight.spread()
    with f.loop(whole, count) as x:
        Array(target, F32)[x] += Array(source, F32)[x] * weight


def reverse(f: Function, source: Number, target: Number, count: Number, step: Number) -> None:
    """`count` pixels of `step` floats each. It reads up to a vector before `source`."""
    with f.if_else((step == 1).value) as (planar, interleaved):
        with planar, f.loop(0, count, LANES) as x:
            values = Array(source, FLOATS)[count - LANES - x].value
            Array(target, FLOATS)[x] = f.shuffle(values, values, range(LANES)[::-1])
        with interleaved, f.loop(count) as x:
            Array(target, _QUAD)[x * step] = Array(source, _QUAD)[(count - 1 - x) * step]


def _lanes(f: Function) -> int:
    """The floats in one register. With two for each of their sums, the loops here would run out of them."""
    return LANES if f.processor.has("avx512f") else NARROW


def _totals(f: Function, vectors: list[Any]) -> Any:
    """Lane 4q + i is the sum of group q of vector i.

    It stays within groups, where shuffles are cheap, and avoids adding neighbouring lanes, for which LLVM would choose
    the slow `vhaddps`.
    """
    n = _lanes(f)
    singles, doubles = ([0, n, 1, n + 1], [2, n + 2, 3, n + 3]), ([0, 1, n, n + 1], [2, 3, n + 2, n + 3])
    for picks in (singles, doubles):
        first, second = ([lane + quad for quad in range(0, n, 4) for lane in pick] for pick in picks)
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [f.fadd(f.shuffle(a, b, first), f.shuffle(a, b, second)) for a, b in pairs]
    return vectors[0]


class _Resampler:
    """(line, pitch, starts, weights, taps, target, target pitch, count): a dot product for each output and channel.

    The weights lie as `weight_index` says, padded with zeros to a multiple of GROUP taps. Unless the line is known to
    be `finite`, a tap of weight 0 is kept from its sample.
    """

    def __init__(self, processor: Processor, channels: int, finite: bool) -> None:
        f = self.f = Function(8, processor)
        self.line, self.pitch, self.starts, self.weights, self.taps, self.target, self.target_pitch, self.count = (
            f.arguments
        )
        self.channels, self.finite, self.lanes, self.padded = channels, finite, _lanes(f), self.taps.round_up(GROUP)
        self.floats = ir.VectorType(F32, self.lanes)

    def _factors(self, x: Number, tap: Any, i: int) -> Any:
        """One group of taps of the outputs x + i, x + i + 4 and so on."""
        return Array(self.weights, self.floats)[x * self.padded + (tap + i) * self.lanes].value

    def _firsts(self, x: Number, i: int) -> list[Number]:
        return [Array(self.starts, I64)[x + i + quad] for quad in range(0, self.lanes, 4)]

    def _add(self, total: Variable | None, start: Number, firsts: list[Number], factors: Any) -> Variable:
        """Add the products of the factors with four floats from each of these places."""
        f = self.f
        values = f.join([Array(start, _QUAD)[first].value for first in firsts])
        if not self.finite:
            values = f.select(f.fcmp_unordered("!=", factors, self.floats(None)), values, self.floats(None))
        if total is None:
            return Variable(f, f.fmul(values, factors))
        total.set(f.multiply_add(values, factors, total.get()))
        return total

    def planar(self) -> None:
        """Four floats are four taps of one channel."""
        f, planes = self.f, [self.line + 4 * channel * self.pitch for channel in range(self.channels)]
        with f.loop(0, self.count, self.lanes) as x:
            sums = []
            for i in range(4):
                firsts, factors = self._firsts(x, i), self._factors(x, 0, i)
                sums.append([self._add(None, plane, firsts, factors) for plane in planes])
            with f.loop(GROUP, self.padded, GROUP) as tap:
                for i, totals in enumerate(sums):
                    firsts, factors = self._firsts(x, i), self._factors(x, tap, i)
                    for total, plane in zip(totals, planes, strict=True):
                        # Left to itself, LLVM would keep a pointer for each output of each plane, and spill them all.
                        self._add(total, f.opaque(plane + 4 * tap), firsts, factors)
            for channel in range(self.channels):
                result = _totals(f, [totals[channel].get().value for totals in sums])
                Array(self.target, self.floats)[channel * self.target_pitch + x] = result

    def interleaved(self, taps: int) -> None:
        """Four floats are one pixel, and what follows it. Below GROUP, `taps` is all that there are."""
        f, lanes, step = self.f, self.lanes, self.channels

        def add_group(totals: list[Any], x: Number, first_tap: Any, line: Number) -> None:
            for i in range(4):
                firsts, factors = self._firsts(x, i), self._factors(x, first_tap, i)
                for tap in range(taps):
                    spread = f.shuffle(factors, factors, [lane - lane % 4 + tap for lane in range(lanes)])
                    totals[i] = self._add(totals[i], line + 4 * step * tap, firsts, spread)

        with f.loop(0, self.count, lanes) as x:
            totals: list[Any] = [None] * 4
            add_group(totals, x, 0, self.line)
            if taps == GROUP:
                with f.loop(GROUP, self.padded, GROUP) as tap:
                    add_group(totals, x, tap, f.opaque(self.line + 4 * step * tap))
            write_in_quads(f, self.target + 4 * step * x, [total.get().value for total in totals], step, by_pixel=True)


def resample(processor: Processor, channels: int, finite: bool, interleaved: bool) -> str:
    """The horizontal resampling of one line. `starts` counts floats."""
    resampler = _Resampler(processor, channels, finite)
    if not interleaved:
        resampler.planar()
        return resampler.f.source()
    for taps in range(2, GROUP + 1):
        with resampler.f.when(resampler.taps.clamp(2, GROUP) == taps):
            resampler.interleaved(taps)
    return resampler.f.source()


def weight_index(output: Number, tap: Number, taps: Number) -> Number:
    """Where `resample` finds a weight: each vector that it multiplies by lies in one piece."""
    lanes = _lanes(output.f)
    return (output & -lanes) * taps + ((tap & -GROUP) + (output & 3)) * lanes + (output & lanes - 4) + (tap & 3)
