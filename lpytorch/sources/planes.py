"""Video frames as they are stored: YCbCr in separate planes, whose chroma may have half the samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import IMAGE_DTYPES, TOP_CODES
from lpytorch.pixel import Channel, Color, clamp, code_of, floor, half_of, moderate
from lpytorch.spaces.catalog import color_space
from lpytorch.spaces.opponent import is_full_range, ycbcr_name, ycbcr_standard
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.steps import Chain, Matrix, Shift

# Down and across: whether a chroma sample lies on the first of its two pixels, or else between them.
_SITINGS = {"left": (False, True), "center": (False, False), "top_left": (True, True)}
_SPELLINGS = {"centre": "center", "top-left": "top_left", "topleft": "top_left"}


def siting_of(name: str) -> tuple[bool, bool]:
    return _SITINGS[choose(_SPELLINGS.get(name, name), _SITINGS, "siting")]


class Coding(NamedTuple):
    """How the planes hold a YCbCr space, whose own values are 8-bit codes over 255."""

    space: ColorSpace
    full_range: bool
    dtype: torch.dtype
    bits: int
    shift: int

    @staticmethod
    def of(standard: str, full_range: bool, dtype: torch.dtype, bits: int | None, align: str) -> "Coding":
        full_range = is_full_range(full_range)
        space = color_space(ycbcr_name(ycbcr_standard(standard), full_range))
        if dtype not in IMAGE_DTYPES:
            raise TypeError(f"Expected planes of uint8, uint16 or a float dtype, got {dtype}. Convert them with .to().")
        room = 16 if dtype == torch.uint16 else 8
        if bits is not None and not (isinstance(bits, int) and 8 <= bits <= room):
            raise ValueError(f"Expected 8 bits, or up to 16 in uint16; got bits={bits!r} with {dtype}.")
        high = choose(align, ("low", "high"), "alignment") == "high"
        return Coding(space, full_range, dtype, bits or room, room - (bits or room) if high else 0)

    def line(self, chroma: bool) -> tuple[float, float]:
        """The code for a value of the space is ``value * slope + offset``."""
        if not self.full_range:
            return 255 * 2.0 ** (self.bits - 8), 0.0
        top = 2.0**self.bits - 1
        return top, 2.0 ** (self.bits - 1) - top * 128 / 255 if chroma else 0.0

    def decoder(self, chroma_weight: int) -> Chain:
        """To R'G'B' from the stored codes, or floats, with chroma as a sum of this many samples."""
        shift, matrix = self.space.to_base.steps  # type: ignore[attr-defined]
        lines = [self.line(chroma) if self.dtype in TOP_CODES else (1.0, 0.0) for chroma in (False, True, True)]
        sizes = [2**self.shift * weight for weight in (1, chroma_weight, chroma_weight)]
        zeros = [
            (offset - move * slope) * size
            for move, (slope, offset), size in zip(shift.offsets, lines, sizes, strict=True)
        ]
        zeros = [round(zero) for zero in zeros] if self.dtype in TOP_CODES else zeros
        scales = [1 / (slope * size) for (slope, _), size in zip(lines, sizes, strict=True)]
        return Chain.of(Shift(tuple([-zero for zero in zeros])), Matrix.diagonal(scales), matrix)

    def read(self, value: Channel) -> Channel:
        """What `decoder` takes for a stored value."""
        return code_of(value, TOP_CODES[self.dtype]) if self.dtype in TOP_CODES else value

    def write(self, value: Channel, chroma: bool) -> Any:
        if self.dtype != torch.uint16:
            return value
        slope, offset = self.line(chroma)
        return clamp(floor(value * slope + (offset + 0.5)), 0.0, 2.0**self.bits - 1) * (2**self.shift / 65535)


class ChromaAxis(NamedTuple):
    """Chroma along one axis."""

    factor: int
    cosited: bool

    @property
    def weight(self) -> int:
        """How many samples `blend` adds up."""
        return 1 if self.factor == 1 else 2 if self.cosited else 4

    def blend(self, pixel: Channel, read: Callable[[Channel], Color]) -> Color:
        """Linear interpolation, times `weight`. Codes then stay whole numbers, and so exact."""
        if self.factor == 1:
            return read(pixel)
        pairs = zip(read(half_of(pixel, 0, 0)), read(half_of(pixel, 0 if self.cosited else -1, 1)), strict=True)
        return tuple([near + far if self.cosited else (near + near) + (near + far) for near, far in pairs])

    def taps(self) -> list[tuple[int, float]]:
        """The pixels that a chroma sample averages, from its first one."""
        return (
            [(0, 1.0)]
            if self.factor == 1
            else [(-1, 0.25), (0, 0.5), (1, 0.25)]
            if self.cosited
            else [(0, 0.5), (1, 0.5)]
        )


@memoize
def upsampler(coding: Coding, down: ChromaAxis, across: ChromaAxis) -> Formula:
    decode = coding.decoder(down.weight * across.weight)

    def formula(luma: Color, *rest: Any) -> Color:
        *planes, (x, y) = rest

        def sample(row: Channel, column: Channel) -> Color:
            return tuple([coding.read(channel) for fetch in planes for channel in fetch(row, column, 1)[0]])

        chroma = across.blend(x, lambda column: down.blend(y, lambda row: sample(row, column)))
        color = decode(coding.read(luma[0]), *chroma)
        # Codes that fill only the low bits of their words may have anything above them.
        is_bounded = not coding.dtype.is_floating_point and coding.bits + coding.shift == 8 * coding.dtype.itemsize
        return tuple(map(moderate, color)) if is_bounded else color

    return formula
