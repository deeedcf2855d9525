"""Conversion between colour spaces."""

import math

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_dtype, check_image, wrap_like
from lpytorch.functional._light import split_alpha
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Channel, Color, where, with_gradient
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

# One turn in each unit, and the power of two below it, which sets the spacing of floats there.
HUE_UNITS = {"degrees": (360.0, 256.0), "radians": (2 * math.pi, 4.0), "turns": (1.0, 0.5)}


def _store_hue(degrees: Channel, unit: str, dtype: torch.dtype) -> Channel:
    """A hue that would round up to a whole turn in `dtype` becomes 0."""
    turn, binade = HUE_UNITS[unit]
    spacing = binade * torch.finfo(dtype).eps
    last = (math.ceil(turn / spacing) - 1) * spacing
    hue = degrees if unit == "degrees" else degrees * (turn / 360)
    return with_gradient(where(hue > last + 0.49 * spacing, 0.0, hue), hue)


@memoize
def _formula(source: ColorSpace, target: ColorSpace, unit: str, dtype: torch.dtype) -> Formula:
    steps = route(source, target)
    to_degrees = 360 / HUE_UNITS[unit][0]

    def formula(pixel: Color) -> Color:
        color, alpha = split_alpha(pixel)
        color = tuple([c * to_degrees if spec.is_angle else c for c, spec in zip(color, source.channels, strict=True)])
        result = [
            # A hue that was passed through may lie anywhere, so only one that the route computed is wrapped.
            (c / to_degrees if c is color[i] else _store_hue(c, unit, dtype)) if target.channels[i].is_angle else c
            for i, c in enumerate(steps(*color))
        ]
        stays_gray = len(pixel) < 3 and isinstance(target, RGBSpace)
        return (*result[: 1 if stays_gray else 3], *alpha)

    return formula


def convert(
    image: torch.Tensor,
    source: SpaceLike,
    target: SpaceLike,
    *,
    dtype: torch.dtype | None = None,
    hue_unit: str = "degrees",
) -> torch.Tensor:
    """Convert a picture of shape [..., C, H, W] between any two spaces, in one pass.

    Floats keep their dtype and integers become float32, unless `dtype` says otherwise. Floats are never clipped;
    integers are clipped and rounded. Alpha is passed on. Gray stays one channel between RGB spaces and otherwise
    becomes three. Hue is 0 for gray, and in `hue_unit`: ``"degrees"``, ``"radians"`` or ``"turns"``.

    >>> red = torch.tensor([255, 0, 0], dtype=torch.uint8).view(3, 1, 1)
    >>> LF.convert(red, "srgb", "lpy").flatten()
    tensor([0.2126, 0.6468, 0.7325])
    """
    source, target = color_space(source), color_space(target)
    pixels = check_image(image, source)
    if dtype is None:
        dtype = pixels.dtype if pixels.dtype.is_floating_point else torch.float32
    check_dtype(dtype, target)
    formula = _formula(source, target, choose(hue_unit, HUE_UNITS, "hue unit"), dtype)
    return wrap_like(map_pixels(formula, [pixels], (), dtype), image)
