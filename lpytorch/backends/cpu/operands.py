"""Vector loads and stores for each dtype and memory layout."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir

from lpytorch.backends.cpu.native import FEATURES
from lpytorch.backends.cpu.vectors import BYTE, F32, I32, I64, Function, vector_of
from lpytorch.backends.plan import Layout

_I16 = ir.IntType(16)
_CACHE_LINE = 64
# Pixels. On a Skylake Xeon, asking for them made the shortest formulas a sixth faster.
_AHEAD = 256
# Only AVX-512 moves floats across a whole vector as cheaply as within groups of four.
_IN_QUADS = "+avx512f" not in FEATURES
_LITTLE_ENDIAN = sys.byteorder == "little"
_STORED = {
    torch.bool: BYTE,
    torch.uint8: BYTE,
    torch.uint16: _I16,
    torch.bfloat16: _I16,
    torch.float16: ir.HalfType(),
    torch.float32: F32,
}


def _widen(f: Function, stored: Any, dtype: torch.dtype) -> Any:
    if dtype == torch.float32:
        return stored
    if dtype == torch.float16:
        return f.fpext(stored, vector_of(F32, stored))
    whole = f.zext(stored, vector_of(I32, stored))
    if dtype == torch.bfloat16:
        return f.bitcast(f.shl(whole, whole.type(16)), vector_of(F32, stored))
    return f.sitofp(whole, vector_of(F32, stored))


def _narrow(f: Function, value: Any, dtype: torch.dtype) -> Any:
    stored, whole = vector_of(_STORED[dtype], value), vector_of(I32, value)
    if dtype == torch.float32:
        return value
    if dtype == torch.float16:
        return f.fptrunc(value, stored)
    if dtype == torch.bfloat16:  # Already its bits.
        return f.trunc(value, stored)
    return f.trunc(f.fptosi(value, whole), stored)


class Operand(NamedTuple):
    """Loads and stores for one operand."""

    f: Function
    dtype: torch.dtype
    channels: int
    layout: Layout
    start: Any
    channel_stride: Any
    pixel_stride: Any

    def at(self, pixel: Any, channel: int, lane: int = 0) -> Any:
        size = self.dtype.itemsize
        across = {"planar": size, "interleaved": size * self.channels, "repeated": 0}.get(
            self.layout, self.pixel_stride
        )
        plane = self.f.offset(self.start, channel, size if self.layout == "interleaved" else self.channel_stride)
        return self.f.offset(self.f.offset(plane, pixel, across), lane, across)

    def prefetch(self, pixel: Any, lanes: int) -> None:
        """Ask for each cache line of a later vector."""
        if self.layout == "planar":
            for channel in range(self.channels):
                self.f.prefetch(self.at(pixel, channel, _AHEAD))
        elif self.layout == "interleaved":
            for moved in range(0, lanes * self.channels * self.dtype.itemsize, _CACHE_LINE):
                self.f.prefetch(self.f.offset(self.at(pixel, 0, _AHEAD), moved))

    def scalars(self, pixel: Any, channel: int, lanes: int, offsets: Any = None) -> list[Any]:
        """`offsets` moves each lane by a number of elements."""
        f, places = self.f, [self.at(pixel, channel, lane) for lane in range(lanes)]
        if offsets is None and self.layout == "planar" and lanes > 1 and self.dtype == torch.uint8 and _LITTLE_ENDIAN:
            # Loads limit a lookup. Taking codes in pairs made a resize 6% faster, and gained nothing when interleaved.
            pairs = [f.read(place, _I16) for place in places[::2]]
            return [f.trunc(f.lshr(pair, _I16(shift)), BYTE) for pair in pairs for shift in (0, 8)]
        if offsets is not None:
            moves = [f.zext(f.extract_element(offsets, I32(lane)), I64) for lane in range(lanes)]
            places = [f.offset(place, move, self.dtype.itemsize) for place, move in zip(places, moves, strict=True)]
        return [f.read(place, _STORED[self.dtype]) for place in places]

    def _quad(self, pixel: Any, lane: int, part: int) -> Any:
        """Four interleaved pixels fill one group of four floats for each channel. This points to one of the groups."""
        return self.f.offset(self.at(pixel, 0, lane), part, 16)

    def load(self, pixel: Any, channel: int, lanes: int, offsets: Any = None) -> Any:
        f, kind, count = self.f, _STORED[self.dtype], self.channels
        if offsets is not None or self.layout not in ("planar", "interleaved"):
            stored = f.gather(self.scalars(pixel, channel, lanes, offsets))
        elif self.layout == "planar":
            stored = f.read(self.at(pixel, channel), ir.VectorType(kind, lanes))
        elif kind == F32 and lanes > 1 and _IN_QUADS:
            quads = [[self._quad(pixel, lane, part) for lane in range(0, lanes, 4)] for part in range(count)]
            parts = [f.join([f.read(quad, ir.VectorType(F32, 4)) for quad in part]) for part in quads]
            stored = _pick_in_quads(f, parts, [divmod(lane * count + channel, 4) for lane in range(4)])
        else:
            block = f.read(self.at(pixel, 0), ir.VectorType(kind, lanes * count))
            stored = f.shuffle(block, block, range(channel, lanes * count, count))
        return _widen(f, stored, self.dtype)

    def store(self, pixel: Any, values: Sequence[Any]) -> None:
        f, lanes, count = self.f, values[0].type.count, self.channels
        planes = [_narrow(f, value, self.dtype) for value in values]
        if self.layout == "planar":
            for channel, plane in enumerate(planes):
                f.write(self.at(pixel, channel), plane)
        elif self.layout == "interleaved" and self.dtype == torch.float32 and lanes > 1 and _IN_QUADS:
            picks = [[divmod(4 * part + lane, count)[::-1] for lane in range(4)] for part in range(count)]
            parts = [_pick_in_quads(f, planes, pick) for pick in picks]
            for lane in range(0, lanes, 4):  # In the order of their addresses, so that the stores combine.
                for part, mixed in enumerate(parts):
                    f.write(self._quad(pixel, lane, part), f.shuffle(mixed, mixed, range(lane, lane + 4)))
        elif self.layout == "interleaved":
            joined = f.join([*planes, *[planes[0].type(ir.Undefined)] * 2][:4])
            order = [channel * lanes + lane for lane in range(lanes) for channel in range(count)]
            f.write(self.at(pixel, 0), f.shuffle(joined, joined, order))
        else:
            for channel, plane in enumerate(planes):
                for lane in range(lanes):
                    f.write(self.at(pixel, channel, lane), f.extract_element(plane, I32(lane)))


def _pick_in_quads(f: Function, vectors: Sequence[Any], picks: Sequence[Sequence[int]]) -> Any:
    """Fill each group of four lanes from the same group of `vectors`, by (vector, lane). Crossing groups is slow."""
    lanes = vectors[0].type.count
    result = vectors[0].type(ir.Undefined)
    for number, vector in enumerate(vectors):
        sources = [picks[lane % 4] for lane in range(lanes)]
        order = [
            lanes + lane - lane % 4 + place if source == number else lane
            for lane, (source, place) in enumerate(sources)
        ]
        result = f.shuffle(result, vector, order)
    return result
