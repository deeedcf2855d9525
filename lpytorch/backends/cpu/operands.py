"""Vector loads and stores for each dtype and memory layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir

from lpytorch.backends.access import Layout
from lpytorch.backends.cpu.builder import BYTE, CACHE_LINE, F32, I32, Function, Number, vector_of

_I16 = ir.IntType(16)
# Pixels. On a Skylake Xeon, asking for them made the shortest formulas a sixth faster.
_AHEAD = 256
_STORED = {
    torch.bool: BYTE,
    torch.uint8: BYTE,
    torch.uint16: _I16,
    torch.bfloat16: _I16,
    torch.float16: ir.HalfType(),
    torch.float32: F32,
}


def widen(f: Function, stored: Any, dtype: torch.dtype) -> Any:
    if dtype == torch.float32:
        return stored
    if dtype == torch.float16:
        return f.fpext(stored, vector_of(F32, stored))
    return from_words(f, f.zext(stored, vector_of(I32, stored)), dtype)


def from_words(f: Function, words: Any, dtype: torch.dtype) -> Any:
    """From 32-bit lanes that each hold an item's bits, padded with zeros. It does not take float16."""
    if dtype.is_floating_point:
        return f.bitcast(f.shl(words, words.type(32 - 8 * dtype.itemsize)), vector_of(F32, words))
    value = f.sitofp(words, vector_of(F32, words))
    # Without the fence, LLVM would compare codes as bytes, and take four instructions of AVX2 for it.
    value = f.intrinsic("arithmetic.fence", value) if f.processor.has("avx2") and value.type.count > 1 else value
    f.codes[value] = words
    return value


def item_at(f: Function, words: Any, byte: int, dtype: torch.dtype) -> Any:
    """The stored item that starts at this byte of each word."""
    item = f.trunc(f.lshr(words, words.type(8 * byte)), vector_of(ir.IntType(8 * dtype.itemsize), words))
    return f.bitcast(item, vector_of(_STORED[dtype], words))


def _narrow(f: Function, value: Any, dtype: torch.dtype) -> Any:
    stored, whole = vector_of(_STORED[dtype], value), vector_of(I32, value)
    if dtype == torch.float32:
        return value
    if dtype == torch.float16:
        return f.fptrunc(value, stored)
    if dtype == torch.bfloat16:  # Already its bits.
        return f.trunc(value, stored)
    return f.trunc(f.codes[value] if value in f.codes else f.fptosi(value, whole), stored)


class VectorAccess(NamedTuple):
    """Loads and stores for one operand. Strides are in elements. A fetched one starts at its image's first pixel."""

    f: Function
    dtype: torch.dtype
    channels: int
    layout: Layout
    start: Number
    channel_stride: Any
    row_stride: Any
    pixel_stride: Any

    @property
    def step(self) -> Any:
        steps = {"planar": 1, "interleaved": self.channels, "flat": self.channels, "repeated": 0}
        return steps.get(self.layout, self.pixel_stride)

    @property
    def _in_quads(self) -> bool:
        """Only AVX-512 moves floats across a whole vector as cheaply as within groups of four."""
        return self.dtype == torch.float32 and not self.f.processor.has("avx512f")

    def at(self, pixel: Any, channel: int, lane: int = 0) -> Any:
        plane = channel if self.layout in ("interleaved", "flat") else self.channel_stride * channel
        size = self.dtype.itemsize
        return self.start + plane * size + pixel * self.step * size + lane * size * self.step

    def vector_at(self, pixel: Number, channel: int, lanes: int) -> Any:
        """For the layouts in which a vector lies in one piece: planar and flat."""
        return self.at(pixel, channel * lanes if self.layout == "flat" else channel)

    def prefetch(self, pixel: Number, lanes: int, ahead: int = _AHEAD, below: int = 0) -> None:
        """Ask for each cache line of the vector that lies so many pixels ahead and rows below."""
        if self.layout in ("planar", "interleaved", "flat"):
            size = self.dtype.itemsize
            for channel in range(self.channels // self.step):
                for moved in range(0, lanes * self.step * size, CACHE_LINE):
                    self.f.prefetch(self.at(pixel, channel, ahead) + self.row_stride * (below * size) + moved)

    def _quad(self, pixel: Number, lane: int, part: int) -> Any:
        """Four interleaved pixels fill one group of four floats for each channel. This points to one of the groups."""
        return self.at(pixel, 0, lane) + 16 * part

    def load(self, pixel: Number, channel: int, lanes: int) -> Any:
        f, kind, count = self.f, _STORED[self.dtype], self.channels
        if self.layout in ("planar", "flat"):
            stored = f.read(self.vector_at(pixel, channel, lanes), ir.VectorType(kind, lanes))
        elif self.layout != "interleaved" or lanes == 1:
            stored = f.gather([f.read(self.at(pixel, channel, lane), kind) for lane in range(lanes)])
        elif self._in_quads:
            quads = [[self._quad(pixel, lane, part) for lane in range(0, lanes, 4)] for part in range(count)]
            parts = [f.join([f.read(quad, ir.VectorType(F32, 4)) for quad in part]) for part in quads]
            stored = _pick_in_quads(f, parts, [divmod(lane * count + channel, 4) for lane in range(4)])
        elif kind == BYTE and count > 2:
            stored = item_at(f, self._pixel_words(pixel, lanes), channel, self.dtype)
        else:
            block = f.read(self.at(pixel, 0), ir.VectorType(kind, lanes * count))
            stored = f.shuffle(block, block, range(channel, lanes * count, count))
        return widen(f, stored, self.dtype)

    def _pixel_words(self, pixel: Number, lanes: int) -> Any:
        """Pixels of three or four bytes, each in a 32-bit lane. One shuffle then serves every channel."""
        f, quad = self.f, ir.VectorType(BYTE, 16)
        if self.channels == 4:
            return f.read(self.at(pixel, 0), ir.VectorType(I32, lanes))
        # The last 16 bytes are read from 4 bytes early, so that they end with the last pixel.
        early = [4 * (lane == lanes - 4) for lane in range(0, lanes, 4)]
        block = f.join([f.read(self.at(pixel, 0, 4 * i) - back, quad) for i, back in enumerate(early)])
        order = [lane // 4 * 16 + early[lane // 4] + lane % 4 * 3 + c for lane in range(lanes) for c in (0, 1, 2, 2)]
        return f.bitcast(f.shuffle(block, block, order), ir.VectorType(I32, lanes))

    def store(self, pixel: Number, values: Sequence[Any]) -> None:
        f, lanes, count = self.f, values[0].type.count, self.channels
        planes = [_narrow(f, value, self.dtype) for value in values]
        if self.layout in ("planar", "flat"):
            for channel, plane in enumerate(planes):
                f.write(self.vector_at(pixel, channel, lanes), plane)
        elif self.layout == "interleaved" and lanes > 1 and self._in_quads:
            write_in_quads(f, self.at(pixel, 0), planes, count, by_pixel=False)
        elif self.layout == "interleaved" and lanes > 1:
            joined = f.join([*planes, *[planes[0].type(ir.Undefined)] * 2][:4])
            order = [channel * lanes + lane for lane in range(lanes) for channel in range(count)]
            f.write(self.at(pixel, 0), f.shuffle(joined, joined, order))
        else:
            for channel, plane in enumerate(planes):
                for lane in range(lanes):
                    f.write(self.at(pixel, channel, lane), f.extract_element(plane, I32(lane)))


def write_in_quads(f: Function, address: Number, vectors: Sequence[Any], channels: int, by_pixel: bool) -> None:
    """Interleaved floats. Each group of four lanes holds four pixels of one channel, or `by_pixel` one whole pixel."""
    picks = [
        [divmod(4 * part + lane, channels)[:: 1 if by_pixel else -1] for lane in range(4)] for part in range(channels)
    ]
    parts = [_pick_in_quads(f, vectors, pick) for pick in picks]
    for lane in range(0, vectors[0].type.count, 4):  # In the order of their addresses, so that the stores combine.
        for part, mixed in enumerate(parts):
            f.write(address + 4 * (channels * lane + 4 * part), f.shuffle(mixed, mixed, range(lane, lane + 4)))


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
