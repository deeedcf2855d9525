"""The inner loops of a filter, on lines of float32. They run past `count` to a whole block, so lines have room."""

from typing import Any

from llvmlite import ir

from lpytorch.backends.cpu.builder import F32, FLOATS, I64, LANES, NARROW, Array, Function, Number, Variable
from lpytorch.backends.cpu.native import Processor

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


def add_scaled(f: Function, target: Number, source: Number, weight: Number, count: Number) -> None:
    """Exactly `count` floats, since the target may be a row of a tensor."""
    whole = count & -LANES
    with f.loop(0, whole, LANES) as x:
        Array(target, FLOATS)[x] += Array(source, FLOATS)[x] * weight.spread()
    with f.loop(whole, count) as x:
        Array(target, F32)[x] += Array(source, F32)[x] * weight


def reverse(f: Function, source: Number, target: Number, count: Number) -> None:
    """It reads up to a vector before `source`."""
    with f.loop(0, count, LANES) as x:
        values = Array(source, FLOATS)[count - LANES - x].value
        Array(target, FLOATS)[x] = f.shuffle(values, values, range(LANES)[::-1])


def _lanes(f: Function) -> int:
    """Outputs that `resample` handles at a time. With two registers for each sum, it would run out of them."""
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


def resample(processor: Processor, channels: int, finite: bool) -> str:
    """(line, pitch, starts, weights, taps, target, target pitch, count): one dot product an output, for each channel.

    `taps` is a multiple of GROUP. The weights lie as `weight_index` says. Unless the line is known to be `finite`, a
    tap of weight 0 is kept from its sample.
    """
    f = Function(8, processor)
    line, pitch, starts, weights, taps, target, target_pitch, count = f.arguments
    lanes, floats = _lanes(f), ir.VectorType(F32, _lanes(f))
    planes = [line + 4 * channel * pitch for channel in range(channels)]

    def products(x: Number, tap: Any, i: int) -> list[tuple[Any, Any]]:
        """For each channel: one group of taps of the outputs i, i + 4 and so on."""
        factors = Array(weights, floats)[x * taps + (tap + i) * lanes].value
        firsts = [Array(starts, I64)[x + i + quad] for quad in range(0, lanes, 4)]
        # Left to itself, LLVM would keep a pointer for each output of each plane, and spill them all.
        moved = [f.opaque(plane + 4 * tap) if isinstance(tap, Number) else plane for plane in planes]
        found = [f.join([Array(plane, _QUAD)[first].value for first in firsts]) for plane in moved]
        if not finite:
            counts = f.fcmp_unordered("!=", factors, floats(None))
            found = [f.select(counts, values, floats(None)) for values in found]
        return [(values, factors) for values in found]

    with f.loop(0, count, lanes) as x:
        sums = [[Variable(f, f.fmul(*pair)) for pair in products(x, 0, i)] for i in range(4)]
        with f.loop(GROUP, taps, GROUP) as tap:
            for i, totals in enumerate(sums):
                for total, pair in zip(totals, products(x, tap, i), strict=True):
                    total.set(f.multiply_add(*pair, total.get()))
        for channel in range(channels):
            result = _totals(f, [totals[channel].get().value for totals in sums])
            Array(target, floats)[channel * target_pitch + x] = result
    return f.source()


def weight_index(output: Number, tap: Number, taps: Number) -> Number:
    """Where `resample` finds a weight: each vector that it multiplies by lies in one piece."""
    lanes = _lanes(output.f)
    return (output & -lanes) * taps + ((tap & -GROUP) + (output & 3)) * lanes + (output & lanes - 4) + (tap & 3)
