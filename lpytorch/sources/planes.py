"""Video frames as they are stored: YCbCr in separate planes, whose chroma may have half the samples."""

from typing import Any, NamedTuple

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula, within
from lpytorch.compiler.storage import IMAGE_DTYPES
from lpytorch.pixel import Channel, Color, clamp, floor, moderate
from lpytorch.spaces.catalog import color_space
from lpytorch.spaces.opponent import is_full_range, ycbcr_name, ycbcr_standard
from lpytorch.spaces.space import ColorSpace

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

    def read(self, stored: Channel, chroma: bool) -> Any:
        if self.dtype != torch.uint16:
            return stored
        slope, offset = self.line(chroma)
        return (stored * (65535 / 2**self.shift) - offset) / slope

    def write(self, value: Channel, chroma: bool) -> Any:
        if self.dtype != torch.uint16:
            return value
        slope, offset = self.line(chroma)
        return clamp(floor(value * slope + (offset + 0.5)), 0.0, 2.0**self.bits - 1) * (2**self.shift / 65535)


class ChromaAxis(NamedTuple):
    """Chroma along one axis."""

    factor: int
    cosited: bool
    reads: int = 2  # Samples to interpolate between.

    def between(self, pixel: Channel, samples: Channel) -> tuple[Channel, Any]:
        """The first chroma sample that a pixel reads, and the share of the second."""
        if self.reads == 1:
            return pixel, None
        position = pixel * 0.5 if self.cosited else pixel * 0.5 - 0.25
        first = within(floor(position), samples - 2)
        return first, clamp(position - first, 0.0, 1.0)

    def taps(self) -> list[tuple[int, float]]:
        """The pixels that a chroma sample averages, from its first one."""
        return (
            [(0, 1.0)]
            if self.factor == 1
            else [(-1, 0.25), (0, 0.5), (1, 0.25)]
            if self.cosited
            else [(0, 0.5), (1, 0.5)]
        )


def _between(pixels: list[Color], share: Any) -> Color:
    return pixels[0] if share is None else tuple([a + (b - a) * share for a, b in zip(*pixels, strict=True)])


@memoize
def upsampler(coding: Coding, down: ChromaAxis, across: ChromaAxis) -> Formula:
    def formula(luma: Color, *rest: Any) -> Color:
        *planes, (x, y), rows, columns = rest
        (top, below), (left, right) = down.between(y, rows), across.between(x, columns)
        chroma = [
            channel
            for fetch in planes
            for channel in _between(
                [_between(fetch(top + i, left, across.reads), right) for i in range(down.reads)], below
            )
        ]
        color = coding.space.to_base(coding.read(luma[0], False), *[coding.read(channel, True) for channel in chroma])
        # Codes that fill only the low bits of their words may have anything above them.
        is_bounded = not coding.dtype.is_floating_point and coding.bits + coding.shift == 8 * coding.dtype.itemsize
        return tuple(map(moderate, color)) if is_bounded else color

    return formula
