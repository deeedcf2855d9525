"""Print a trace as a function that decodes several rows and adds them up, with no decoded row in memory.

In a bilinear reduction each source row feeds two output rows. So this function keeps two sums: it finishes one line,
and carries the start of the next one over. It adds in the same order as `lines.mix`, and gives the same bits.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from lpytorch.backends.access import Access
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.builder import F32, F64, I32, I64, Array, Number, Variable
from lpytorch.backends.cpu.emit import RowPrinter
from lpytorch.backends.cpu.filter.code_tables import is_curve_of_codes, values_of_codes
from lpytorch.compiler.program import Trace

_IN_ONE_PIECE = (("planar", "line"), ("interleaved", "interleaved line"))
_AHEAD = 64  # Pixels to prefetch. Many rows are read side by side, and more would crowd the cache.


class Rows(NamedTuple):
    """The arguments that follow a `Row`, whose `line_in` holds the sums that were carried over."""

    count: Any
    numbers: Any  # Points to the number of each row,
    weights: Any  # and to its two weights.
    carried: Any  # The line for the second sums.
    pairs: Any  # The address of `pair_table`.


def looks_up(trace: Trace, access: Access, processor: native.Processor) -> bool:
    """Whether codes are decoded by `pair_table`. On AVX2 that took photographs two thirds of the formula's time.

    Neighbouring pixels are alike, so little of the table is in use at a time. Pure noise takes a fifth longer.
    """
    is_quick = processor.has("avx2") and not processor.has("avx512f")
    return is_quick and access.layouts in _IN_ONE_PIECE and is_curve_of_codes(trace)


@functools.cache
def pair_table(trace: Trace) -> np.ndarray:
    """The decoded values of any two bytes."""
    values = values_of_codes(trace)
    return np.stack(np.meshgrid(values, values), -1)


class _Printer(RowPrinter):
    def _decoded(self, pixel: Number, lanes: int, table: Number) -> list[Any]:
        f, source = self.f, self.images[0]
        if lanes == 1 or not looks_up(self.trace, self.access, f.processor):
            values = self._values(pixel, ir.VectorType(I32, lanes)(list(range(lanes))), self.trace.nodes, {})
            return [values[number] for number in self.trace.stores[0]]
        vectors = []
        for channel in range(source.channels):
            codes = Array(source.vector_at(pixel, channel, lanes), ir.IntType(16))
            pairs = [Array(table, F64)[f.number(f.zext(codes[i].value, I64))].value for i in range(lanes // 2)]
            vectors.append(f.bitcast(f.gather(pairs), ir.VectorType(F32, lanes)))
        return vectors

    def _loop(self, start: Any, stop: Number, lanes: int) -> None:
        f, rows, (source, line) = self.f, Rows(*self.f.arguments[-len(Rows._fields) :]), self.images
        floats = ir.VectorType(F32, lanes)
        with f.loop(start, stop, lanes) as index:
            pixel, so_far = index.at_most(stop - lanes), line._replace(start=self.row.line_in)
            first = [Variable(f, so_far.load(pixel, channel, lanes)) for channel in range(line.channels)]
            second = [Variable(f, floats(None)) for _ in first]
            with f.loop(rows.count) as i:
                moved = Array(rows.numbers, I64)[i] * source.row_stride * source.dtype.itemsize
                self.images = [source._replace(start=source.start + moved), line]
                self.images[0].prefetch(pixel, lanes, _AHEAD)
                values = self._decoded(pixel, lanes, rows.pairs)
                for side, totals in enumerate((first, second)):
                    weight = Array(rows.weights, F32)[2 * i + side].spread(lanes)
                    for total, value in zip(totals, values, strict=True):
                        total.set(f.multiply_add(value, weight, total.get()))
            for target, totals in ((line, first), (line._replace(start=rows.carried), second)):
                target.store(pixel, [total.get().value for total in totals])
        self.images = [source, line]


def row_sums_source(trace: Trace, access: Access, processor: native.Processor) -> str:
    """The trace has one input, whose values are finite, and does not depend on where a pixel is."""
    return _Printer(trace, access, processor, len(Rows._fields)).source()


@functools.lru_cache(maxsize=256)
def row_sums_function(trace: Trace, access: Access) -> int:
    return native.address_of(row_sums_source, trace, access, native.HOST)
