"""Resampling along a planar line with AVX-512, which picks any 16 of 32 floats in one instruction.

Neighbouring outputs read neighbouring samples. So a *bundle* of up to 16 outputs loads one stretch of the line into two
registers, and each of its taps is a permute and a multiply-add. On Zen 5 that takes a third of the time of
`lines.resample`, which loads each output's samples by themselves.
"""

import functools

from llvmlite import ir

from lpytorch.backends.cpu.builder import F32, FLOATS, I32, I64, LANES, Array, Function, Number, Variable
from lpytorch.backends.cpu.filter.tap_tables import Taps
from lpytorch.backends.cpu.native import Processor

STRETCH = 2 * LANES
MOST_TAPS = LANES
_INDICES = ir.VectorType(I32, LANES)


@functools.cache
def available(processor: Processor) -> bool:
    return processor.has("avx512f")


def table_bytes(taps: int, outputs: int, columns: int) -> tuple[int, int]:
    """The room for the `tables` and the `places` of `pack`. A bundle is full, or spans more than half a stretch."""
    bundles = (outputs + columns) // LANES + 2
    return 4 * LANES * (taps + 1) * bundles, 16 * bundles


def pack(f: Function, across: Taps, first: Number, count: Number, tables: Number, places: Number) -> Number:
    """Cut `count` outputs into bundles, and give how many there are. The line starts at the sample `first`.

    A bundle has two `places`: where it reads and where it writes. Its table has a vector that says where in the
    stretch each output starts, and then a vector of weights for each tap.
    """

    def output(x: Number) -> Number:
        return Number.choose(across.reversed, count - 1 - x, x)

    bundles, done = Variable(f, 0), Variable(f, 0)
    with f.loop(count) as x, f.when(x == done.get()):
        start = across.starts[output(x)]
        with f.loop(x, (x + LANES).at_most(count)) as later:
            distance = across.starts[output(later)] - start
            fits = distance.at_least(0 - distance) + across.taps <= STRETCH
            done.set(fits.choose(later + 1, done.get()))
        low = start.at_most(across.starts[output(done.get() - 1)])
        Array(places, I64)[2 * bundles.get()], Array(places, I64)[2 * bundles.get() + 1] = low - first, x
        table = tables + 4 * LANES * (across.taps + 1) * bundles.get()
        with f.loop(LANES) as lane:
            mine = output((x + lane).at_most(done.get() - 1))
            Array(table, I32)[lane] = f.trunc((across.starts[mine] - low).value, I32)
            with f.loop(across.taps) as tap:
                Array(table, F32)[LANES * (tap + 1) + lane] = across.weights(mine)[tap]
        bundles.set(bundles.get() + 1)
    return bundles.get()


def resample(processor: Processor, channels: int, finite: bool) -> str:
    """(line, pitch, places, tables, taps, target, target pitch, bundles). Each bundle writes a whole vector.

    Unless the line is known to be `finite`, a tap of weight 0 is kept from its sample.
    """
    f = Function(8, processor)
    line, pitch, places, tables, taps, target, target_pitch, bundles = f.arguments

    def loop(count: Number | int) -> None:
        with f.loop(bundles) as bundle:
            source, goal = (Array(places, I64)[2 * bundle + side] for side in range(2))
            table = tables + 4 * LANES * (count + 1) * bundle
            planes = [Array(line, FLOATS).at(channel * pitch + source) for channel in range(channels)]
            stretches = [[f.read(plane + 4 * half, FLOATS) for half in (0, LANES)] for plane in planes]
            indices, totals = Variable(f, f.read(table, _INDICES)), [Variable(f, FLOATS(-0.0)) for _ in planes]

            def add(tap: Number | int) -> None:
                weights = Array(table, FLOATS)[LANES * (tap + 1)].value
                for total, stretch in zip(totals, stretches, strict=True):
                    values = f.permute(stretch, indices.get().value)
                    if not finite:
                        values = f.select(f.fcmp_unordered("!=", weights, FLOATS(None)), values, FLOATS(None))
                    total.set(f.multiply_add(values, weights, total.get()))
                indices.set(f.add(indices.get().value, _INDICES(1)))

            if isinstance(count, int):
                for tap in range(count):
                    add(tap)
            else:
                with f.loop(count) as later:
                    add(later)
            for channel, total in enumerate(totals):
                Array(target, FLOATS)[channel * target_pitch + goal] = total.get()

    for few in (2, 3, 4):  # Most resamplings have so few taps, and they run a fifth faster without a loop.
        with f.when(taps == few):
            loop(few)
            f.ret_void()
    loop(taps)
    return f.source()
