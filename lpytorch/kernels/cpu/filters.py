"""The two inner loops of a separable filter, on float32 lines. Both run past `count` to a whole block."""

import functools

from llvmlite import ir

from lpytorch.kernels.cpu.jobs import BLOCK, GROUP
from lpytorch.kernels.cpu.vectors import F32, I64, Function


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


@functools.cache
def resample_line() -> int:
    """(line, starts, weights, taps, target, count): one dot product an output. `taps` is a multiple of GROUP."""
    f = Function(6)
    line, starts, weights, taps, target, count = f.function.args
    group = ir.VectorType(F32, GROUP)
    with f.loop(I64(0), count, GROUP) as x:
        outputs = [f.add(x, I64(lane)) for lane in range(GROUP)]
        sources = [f.offset(f.pointer(line), f.read(f.offset(f.pointer(starts), i, 8), I64), 4) for i in outputs]
        rows = [f.offset(f.pointer(weights), f.mul(i, taps), 4) for i in outputs]

        def operands(tap: object) -> list[list[object]]:
            return [[f.read(f.offset(p, tap, 4), group) for p in pair] for pair in zip(sources, rows, strict=True)]

        totals = [f.variable(f.fmul(*pair)) for pair in operands(0)]
        with f.loop(I64(GROUP), taps, GROUP) as tap:
            for total, (values, factors) in zip(totals, operands(tap), strict=True):
                f.store(f.multiply_add(values, factors, f.load(total)), total)
        # Each round halves the number of vectors. The first two stay within 128 bits, where shuffles are cheap.
        sums = [f.load(total) for total in totals]
        neighbours = ([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
        halves = ([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])
        for first, second in (neighbours, neighbours, halves):
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [f.fadd(f.shuffle(a, b, first), f.shuffle(a, b, second)) for a, b in pairs]
        f.write(f.offset(f.pointer(target), x, 4), sums[0])
    return f.finish()
