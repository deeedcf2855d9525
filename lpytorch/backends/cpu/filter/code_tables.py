"""Decoding 8-bit codes by a table, where that is quicker than the formula. Both give the same bits.

With AVX-512 VBMI, the whole table stays in sixteen registers: four for each byte of its floats. Eight permutes then
look up 64 codes. On Zen 5 that takes a seventh off the time of a mild resize.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from llvmlite import ir

from lpytorch.backends.access import Access, Operand
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.builder import BYTE, FLOATS, LANES, Function
from lpytorch.backends.cpu.emit import Row, RowPrinter, row_function
from lpytorch.compiler.channels import counterparts
from lpytorch.compiler.program import Trace

_SHORT = 24  # Nodes. A formula that only scales its codes is quicker than any table.
_RUN = 64  # The bytes in a register.
_BYTES, _WORDS = ir.VectorType(BYTE, _RUN), ir.VectorType(ir.IntType(16), _RUN // 2)
# Joining bytes into floats is cheap only within each quarter of a register. Codes in this order come out in a row.
_ORDER = [LANES * vector + 4 * quarter + i for quarter in range(4) for vector in range(4) for i in range(4)]


def is_curve_of_codes(trace: Trace) -> bool:
    """Whether it does the same long arithmetic on each code of one image, so that 256 values say it all."""
    is_plain = [form.dtype for form in trace.inputs] == [torch.uint8] and not trace.parameters
    return is_plain and len(trace.nodes) > _SHORT and counterparts(trace) is not None


def values_of_codes(trace: Trace) -> np.ndarray:
    """The kernel's own formula fills the table."""
    codes, values = np.arange(256, dtype=np.uint8), np.empty(256, np.float32)
    operand = np.array(Operand(codes.ctypes.data, 0, 0, 0, 1, 1, 256), np.int64)
    decode = row_function(trace, Access(("planar", "line"), False, False))
    row = Row(operand.ctypes.data, 0, 0, 0, 0, 256, line_out=values.ctypes.data)
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(row))(decode)(*row)
    return values


def fits_in_registers(trace: Trace, access: Access, processor: native.Processor) -> bool:
    """Only on AMD's processors. Intel lists a permute of 128 bytes at half the rate of the formula's permutes."""
    is_quick = processor.has("avx512vbmi") and processor.name.startswith("znver")
    return is_quick and access.layouts[0] in ("planar", "interleaved") and is_curve_of_codes(trace)


def _look_up(f: Function, table: Sequence[int], codes: Any) -> Any:
    """A permute picks from 128 bytes, so the highest bit chooses between two."""
    parts = [_BYTES(table[place : place + _RUN]) for place in range(0, 256, _RUN)]
    low, high = [f.call_llvm("x86.avx512.vpermi2var.qi.512", _BYTES, [parts[i], codes, parts[i + 1]]) for i in (0, 2)]
    return f.select(f.icmp_signed("<", codes, _BYTES(None)), high, low)


def _zipped(f: Function, pair: Sequence[Any], kind: Any) -> list[Any]:
    """Join low and high items: those from the first half of each quarter of the registers, and from the second."""
    (low, high), count = pair, pair[0].type.count
    quarters, half = range(0, count, count // 4), count // 8
    orders = [[q + side + i + k for q in quarters for i in range(half) for k in (0, count)] for side in (0, half)]
    return [f.bitcast(f.shuffle(low, high, order), kind) for order in orders]


class _Printer(RowPrinter):
    table: bytes  # The 256 floats.

    def _codes(self, pixel: Any, channel: int) -> Any:
        f, source = self.f, self.images[0]
        if source.layout != "interleaved":
            block, order = f.read(source.vector_at(pixel, channel, _RUN), _BYTES), _ORDER
        else:
            block = f.read(source.at(pixel, 0), ir.VectorType(BYTE, _RUN * source.channels))
            order = [place * source.channels + channel for place in _ORDER]
        return f.shuffle(block, block, order)

    def _loops(self, start: Any, stop: Any, lanes: int) -> None:
        """Rows that are shorter than a register take the formula."""
        f, (source, line), end = self.f, self.images, (stop < _RUN).choose(start, stop)
        with f.loop(start, end, _RUN) as index:
            pixel = index.at_most(stop - _RUN)
            source.prefetch(pixel, _RUN, *self._ahead)
            for channel, codes in enumerate([self._codes(pixel, channel) for channel in range(source.channels)]):
                found = [_look_up(f, [*self.table[byte::4]], codes) for byte in range(4)]
                lows, highs = _zipped(f, found[:2], _WORDS), _zipped(f, found[2:], _WORDS)
                vectors = [vector for pair in zip(lows, highs, strict=True) for vector in _zipped(f, pair, FLOATS)]
                f.write(line.vector_at(pixel, channel, _RUN), f.join(vectors))
        super()._loops(end, stop, lanes)


def table_row_source(trace: Trace, access: Access, table: bytes, processor: native.Processor) -> str:
    printer = _Printer(trace, access, processor)
    printer.table = table
    return printer.source()


@functools.lru_cache(maxsize=256)
def decoding_function(trace: Trace, access: Access) -> int:
    """As `row_function`, for a trace that writes a filter's line."""
    if fits_in_registers(trace, access, native.HOST):
        return native.address_of(table_row_source, trace, access, values_of_codes(trace).tobytes(), native.HOST)
    return row_function(trace, access)
