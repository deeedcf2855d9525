"""Video frames: YCbCr in separate planes, whose chroma may have half the samples."""

from typing import Any, NamedTuple

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.backends.choice import Stage
from lpytorch.backends.plan import Target
from lpytorch.compiler.program import Fetch, Formula, Program, within
from lpytorch.functional._checks import check_dtype, check_image, check_tensor, plain
from lpytorch.functional._convert import add_conversion
from lpytorch.functional._light import split_alpha
from lpytorch.functional._pictures import Picture
from lpytorch.passes.pixelwise import run_map
from lpytorch.pixel import Channel, Color, clamp, floor, moderate
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.opponent import YCBCR_STANDARDS, ycbcr_name
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

# Down and across: whether a chroma sample lies on the first of its two pixels, or else between them.
_SITINGS = {"left": (False, True), "center": (False, False), "top_left": (True, True)}
_SPELLINGS = {"centre": "center", "top-left": "top_left", "topleft": "top_left"}
_SUBSAMPLINGS = {"4:4:4": (1, 1), "4:2:2": (1, 2), "4:2:0": (2, 2)}


def _siting(name: str) -> tuple[bool, bool]:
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
        space = color_space(ycbcr_name(choose(standard, YCBCR_STANDARDS, "YCbCr standard"), full_range))
        check_dtype(dtype, space)
        room = 16 if dtype == torch.uint16 else 8
        if bits is not None and not (isinstance(bits, int) and 8 <= bits <= room):
            raise ValueError(f"Expected 8 bits, or up to 16 in uint16; got bits={bits!r} with {dtype}.")
        high = choose(align, ("low", "high"), "alignment") == "high"
        return Coding(space, bool(full_range), dtype, bits or room, room - (bits or room) if high else 0)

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


class _Along(NamedTuple):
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
def _upsampler(coding: Coding, down: _Along, across: _Along) -> Formula:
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
        return tuple(map(moderate, color)) if coding.dtype == torch.uint8 else color

    return formula


def _rgb_space(rgb: SpaceLike) -> ColorSpace:
    found = color_space(rgb)
    if not isinstance(found, RGBSpace):
        raise ValueError(f"Expected rgb to be the RGB space that the YCbCr was made from, got {found.name!r}.")
    return found


def open_planes(luma: torch.Tensor, chroma: list[torch.Tensor], coding: Coding, siting: str, kind: type) -> Picture:
    """R'G'B' as floats, yet to be computed. The planes have a channel dimension, and `chroma` two channels in all."""
    axes = []
    for side, samples, cosited in zip(luma.shape[-2:], chroma[0].shape[-2:], _siting(siting), strict=True):
        if samples != side and samples != (side + 1) // 2:
            raise ValueError(
                f"Expected chroma of the luma's size, {list(luma.shape[-2:])}, or of half of it rounded up; "
                f"got {list(chroma[0].shape[-2:])}. Cut off any padding."
            )
        axes.append(_Along(1, False, 1) if samples == side or samples == 1 else _Along(2, cosited))
    picture = Picture(luma, kind)
    picture.apply(_upsampler(coding, *axes), chroma[0].shape[-2:], channels=3, images=chroma, grid=True, fetched=True)
    picture.dtype = luma.dtype if luma.dtype.is_floating_point else torch.float32
    return picture


def as_plane(values: Any, name: str) -> torch.Tensor:
    if not isinstance(values, torch.Tensor) or values.ndim < 2:
        found = list(values.shape) if isinstance(values, torch.Tensor) else type(values).__name__
        raise TypeError(f"Expected {name} as a tensor of shape [..., H, W], got {found}.")
    return check_tensor(plain(values).unsqueeze(-3))


def from_planes(
    y: torch.Tensor,
    cb: torch.Tensor,
    cr: torch.Tensor,
    standard: str = "bt709",
    full_range: bool = False,
    *,
    siting: str = "left",
    bits: int | None = None,
    align: str = "low",
    rgb: SpaceLike = "srgb",
    space: SpaceLike | None = None,
    dtype: torch.dtype | None = None,
) -> torch.Tensor:
    """A [..., 3, H, W] picture from [..., H, W] planes of any strides, in one pass. Their sizes tell the subsampling.

    Args:
        siting: Where a chroma sample lies: ``"left"`` (video), ``"center"`` (JPEG) or ``"top_left"`` (BT.2020).
        bits: Of the codes in uint16; 16 by default. With ``align="high"`` they fill the top of the word, as in P010.
        rgb: The RGB space that the YCbCr was made from.
        space: The space of the result; by default `rgb`.
        dtype: As in `convert`: integers become float32, and floats are never clipped.

    >>> y, cb, cr = torch.tensor([81, 90, 240], dtype=torch.uint8).view(3, 1, 1)
    >>> LF.from_planes(y, cb, cr, "bt601", dtype=torch.uint8).flatten()
    tensor([254,   0,   0], dtype=torch.uint8)
    """
    luma, *chroma = as_plane(y, "y"), as_plane(cb, "cb"), as_plane(cr, "cr")
    if (
        any(
            plane.dtype != luma.dtype or plane.device != luma.device or plane.shape[:-2] != luma.shape[:-2]
            for plane in chroma
        )
        or cb.shape != cr.shape
    ):
        forms = ", ".join(f"{list(plane.shape)} {plane.dtype} on {plane.device}" for plane in (y, cb, cr))
        raise ValueError(f"Expected planes of one dtype, device and batch, and cb and cr of one size; got {forms}.")
    picture = open_planes(luma, chroma, Coding.of(standard, full_range, luma.dtype, bits, align), siting, torch.Tensor)
    add_conversion(picture, _rgb_space(rgb), rgb if space is None else space, dtype, "degrees")
    return picture.result()


@memoize
def _splitter(
    coding: Coding, space: ColorSpace, rgb: ColorSpace, down: _Along, across: _Along
) -> tuple[Formula, Formula]:
    def ycbcr(pixel: Color) -> Color:
        return coding.space.from_base(*route(space, rgb)(*split_alpha(pixel)[0]))

    def chroma(fetch: Fetch, place: Color) -> Color:
        column, row = place[0] * across.factor, place[1] * down.factor
        parts = [
            [channel * (tall * wide) for channel in ycbcr(fetch(row + i, column + j, 1)[0])[1:]]
            for i, tall in down.taps()
            for j, wide in across.taps()
        ]
        return tuple([coding.write(sum(terms[1:], terms[0]), True) for terms in zip(*parts, strict=True)])

    return lambda pixel: (coding.write(ycbcr(pixel)[0], False),), chroma


def to_planes(
    image: torch.Tensor,
    standard: str = "bt709",
    full_range: bool = False,
    *,
    subsampling: str = "4:2:0",
    siting: str = "left",
    bits: int | None = None,
    align: str = "low",
    rgb: SpaceLike = "srgb",
    space: SpaceLike | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The planes (y, cb, cr) of a picture: the inverse of `from_planes`. Alpha is left out.

    `subsampling` is ``"4:4:4"``, ``"4:2:2"`` or ``"4:2:0"``. The planes have the picture's dtype, or with `bits` the
    integer that holds them. Floats hold an 8-bit code over 255, and have a gradient.

    >>> [plane.shape for plane in LF.to_planes(torch.rand(3, 5, 8), bits=10)]
    [torch.Size([5, 8]), torch.Size([3, 4]), torch.Size([3, 4])]
    """
    rgb = _rgb_space(rgb)
    space = rgb if space is None else color_space(space)
    pixels, name = check_image(image, space), str(subsampling)
    factors = _SUBSAMPLINGS[choose(name if ":" in name else ":".join(name), _SUBSAMPLINGS, "subsampling")]
    dtype = dtype or (pixels.dtype if bits is None else torch.uint8 if bits == 8 else torch.uint16)
    axes = [_Along(factor, cosited) for factor, cosited in zip(factors, _siting(siting), strict=True)]
    luma, chroma = _splitter(Coding.of(standard, full_range, dtype, bits, align), space, rgb, *axes)
    planar, (height, width) = tuple(range(pixels.ndim)), pixels.shape[-2:]
    size = (height + factors[0] - 1) // factors[0], (width + factors[1] - 1) // factors[1]
    y = run_map(Stage(Program(luma, dtype), [pixels], ()), Target(order=planar))[0]
    cb, cr = run_map(Stage(Program(chroma, dtype, fetched=(0,), grid=True), [pixels], ()), Target(size, planar))[
        0
    ].unbind(-3)
    return y.squeeze(-3), cb, cr
