"""Formulas between stored pixels and linear light. The one place that knows about gray and alpha channels."""

import math
from collections.abc import Callable

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import working_dtype
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Channel, Color, where
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.steps import dot
from lpytorch.spaces.tree import route

# Below this coverage a filtered pixel has no colour worth dividing out.
_TRANSPARENT = 1e-7


def split_alpha(pixel: Color) -> tuple[Color, Color]:
    """Three colour channels, with gray repeated, and the alpha channel if there is one."""
    if len(pixel) < 3:
        return (pixel[0], pixel[0], pixel[0]), pixel[1:]
    return pixel[:3], pixel[3:]


def all_finite(first: Channel, *others: Channel) -> Channel:
    return abs(sum(others, first)) < math.inf


def to_linear(pixel: Color, space: ColorSpace) -> Color:
    """A pixel's colour in its working space."""
    return route(space, working_space(space))(*split_alpha(pixel)[0])


def from_linear(color: Color, alpha: Color, space: ColorSpace, gray: bool) -> Color:
    """The pixel for a colour in the working space; with `gray`, one channel of the same luminance."""
    linear = working_space(space)
    if gray:
        luminance = dot(linear.luminance, color)
        return (route(linear, space)(luminance, luminance, luminance)[0], *alpha)
    return (*route(linear, space)(*color), *alpha)


def in_linear_light(operation: Callable[..., Color], space: ColorSpace) -> Formula:
    """The formula that runs ``operation(linear colour, *parameters)`` on a stored pixel and passes alpha on."""

    def formula(pixel: Color, *parameters: Channel) -> Color:
        color = operation(to_linear(pixel, space), *parameters)
        return from_linear(color, split_alpha(pixel)[1], space, gray=len(pixel) < 3)

    return formula


def weights_by_alpha(alpha: str) -> bool:
    return choose(alpha, ("straight", "data"), "alpha mode") == "straight"


@memoize
def decoder(space: ColorSpace, weighted: bool) -> Formula:
    """Stored pixel to values that can be averaged: linear, and multiplied by alpha if `weighted`."""

    def decode(pixel: Color) -> Color:
        color, alpha = to_linear(pixel, space)[: 1 if len(pixel) < 3 else 3], split_alpha(pixel)[1]
        if alpha and weighted:
            color = tuple([channel * alpha[0] for channel in color])
        return (*color, *alpha)

    return decode


@memoize
def encoder(space: ColorSpace, weighted: bool) -> Formula:
    """The inverse of `decoder`."""

    def encode(pixel: Color) -> Color:
        color, alpha = split_alpha(pixel)
        if alpha and weighted:
            coverage = where(alpha[0] < _TRANSPARENT, math.inf, alpha[0])
            color = tuple([channel / coverage for channel in color])
        return (*route(working_space(space), space)(*color)[: 1 if len(pixel) < 3 else 3], *alpha)

    return encode


def decode_image(image: torch.Tensor, space: ColorSpace, weighted: bool) -> torch.Tensor:
    return map_pixels(decoder(space, weighted), [image], (), working_dtype(image.dtype))


def encode_image(linear: torch.Tensor, space: ColorSpace, weighted: bool, dtype: torch.dtype) -> torch.Tensor:
    return map_pixels(encoder(space, weighted), [linear], (), dtype)
