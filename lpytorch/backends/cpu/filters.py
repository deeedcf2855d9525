"""The two inner loops of a separable filter, on float32 lines. Both run past `count` to a whole block."""

import functools
from typing import Any

from llvmlite import ir

from lpytorch.backends.cpu.jobs import BLOCK, GROUP
from lpytorch.backends.cpu.vectors import F32, I64, Function


@functools.cache
def mix_lines() -> int:
    """(addresses, weights, lines, target, count): the weighted sum of some lines.

    The lines are rows for a vertical filter, and shifted views of one row for a horizontal blur.
    """
    f = Function(5)
    addresses, weights, lines, target, count = f.function.args
    block = ir.VectorType(F32, BLOCK)
    with f.loop(I64(0), count, BLOCK) as x:
        total = f.variable(block(None))
        with f.loop(I64(0), lines, 1) as tap:
            line = f.pointer(f.read(f.offset(f.pointer(addresses), tap, 8), I64))
            weight = f.splat(f.read(f.offset(f.pointer(weights), tap, 4), F32), BLOCK)
            f.store(f.multiply_add(f.read(f.offset(line, x, 4), block), weight, f.load(total)), total)
        f.write(f.offset(f.pointer(target), x, 4), f.load(total))
    return f.finish()


def _totals(f: Function, vectors: list[Any]) -> Any:
    """The vector of eight vectors' sums."""
    # Each round halves the number of vectors. The first two stay within 128 bits, where shuffles are cheap, and avoid
    # adding neighbouring lanes, for which LLVM would choose the slow `vhaddps`.
    singles = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    doubles = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    halves = ([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])
    for first, second in (singles, doubles, halves):
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [f.fadd(f.shuffle(a, b, first), f.shuffle(a, b, second)) for a, b in pairs]
    return vectors[0]


@functools.cache
def resample_lines(channels: int, one_group: bool) -> int:
    """(lines, pitch, starts, weights, taps, target, target pitch, count): one dot product an output, for each channel.

    `taps` is a multiple of GROUP; with `one_group` it is GROUP, which saves a loop.
    """
    f = Function(8)
    lines, pitch, starts, weights, taps, target, target_pitch, count = f.function.args
    group, taps = ir.VectorType(F32, GROUP), I64(GROUP) if one_group else taps
    with f.loop(I64(0), count, GROUP) as x:
        outputs = [f.add(x, I64(lane)) for lane in range(GROUP)]
        firsts = [f.read(f.offset(f.pointer(starts), i, 8), I64) for i in outputs]
        rows = [f.offset(f.pointer(weights), f.mul(i, taps), 4) for i in outputs]
        for channel in range(channels):
            line = f.offset(f.pointer(lines), pitch, 4 * channel)
            pairs = [(f.offset(line, first, 4), row) for first, row in zip(firsts, rows, strict=True)]
            sums = [f.variable(f.fmul(*(f.read(pointer, group) for pointer in pair))) for pair in pairs]
            with f.loop(I64(GROUP), taps, GROUP) as tap:
                for total, pair in zip(sums, pairs, strict=True):
                    values, factors = (f.read(f.offset(pointer, tap, 4), group) for pointer in pair)
                    f.store(f.multiply_add(values, factors, f.load(total)), total)
            place = f.offset(f.offset(f.pointer(target), target_pitch, 4 * channel), x, 4)
            f.write(place, _totals(f, [f.load(total) for total in sums]))
    return f.finish()
