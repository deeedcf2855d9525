"""Blurring and sharpening in linear light."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch._memo import memoize
from lpytorch.backends.taps import blur
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_peak, numbers_in, per_image
from lpytorch.functional._light import (
    begin_blend,
    encoder,
    end_blend,
    has_weights,
    hold,
    prepare_blend,
    rings,
    without_rings,
)
from lpytorch.functional._pictures import Picture, run_step, takes_samples
from lpytorch.functional._resize import whole_numbers
from lpytorch.passes.pipeline import Pipeline, check_size
from lpytorch.pixel import Channel, Color, Value, clamp, where
from lpytorch.spaces.catalog import DATA, SpaceLike
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace


def add_plain_blur(pipe: Pipeline, counts: Sequence[int], sigmas: Sequence[Value]) -> None:
    """Of the values as they stand. The pairs are (down, across)."""
    dtype = pipe.source.dtype
    pipe.filter(lambda span, dim: blur(counts[dim], sigmas[dim], span.low, span.size, dtype), pipe.height, pipe.width)


def add_blur(picture: Picture, kernel_size: Any, sigma: Any, space: SpaceLike, alpha: str) -> None:
    space, counts = picture.space_or_data(space), whole_numbers(kernel_size, "kernel_size")
    weighted = has_weights(picture, space, alpha)
    if counts[0] % 2 == 0 or counts[-1] % 2 == 0:
        raise ValueError(f"Expected odd kernel sizes, so that the kernel has a centre; got {kernel_size}.")
    if sigma is None:
        sigma = [count * 0.15 + 0.35 for count in counts]
        check_size(counts[0], counts[-1])
    sigmas = [sigma] if isinstance(sigma, torch.Tensor) else numbers_in(sigma)
    if not 1 <= len(sigmas) <= 2:
        raise ValueError(f"Expected one sigma or an (x, y) pair, got {len(sigmas)}. For one an image, pass a tensor.")
    sigmas = [per_image(value, "sigma", picture.original) for value in (sigmas[-1], sigmas[0])]
    for value in sigmas:
        if isinstance(value, float) and value <= 0:
            raise ValueError(f"Expected a positive sigma, got {value}.")
    if picture.height and picture.width:
        picture.make_room(for_filter=True)
        begin_blend(picture, prepare_blend(picture, space, weighted, False))
        add_plain_blur(picture, (counts[-1], counts[0]), sigmas)
        end_blend(picture, space, weighted, False, False)


@takes_samples(tv_functional.gaussian_blur)
def gaussian_blur(
    image: torch.Tensor,
    kernel_size: int | Sequence[int],
    sigma: Value | Sequence[Value] | None = None,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Gaussian blur in linear light, with torchvision's arguments: pairs are (x, y), and the edges are mirrored.

    `sigma` is in pixels, and is ``0.15 * kernel_size + 0.35`` by default. A tensor holds one value an image and gets a
    gradient. Time is linear in the kernel size.

    >>> stripes = torch.tensor([0, 255], dtype=torch.uint8).repeat(1, 1, 3)
    >>> LF.gaussian_blur(stripes, 13, sigma=1.5)
    tensor([[[188, 188, 188, 188, 188, 188]]], dtype=torch.uint8)
    """
    return run_step(image, add_blur, kernel_size, sigma, space, alpha)


@memoize
def _sharpener(decode: Formula, space: ColorSpace, weighted: bool, peak: float) -> Formula:
    """It gives the colours without their weights, since alpha stays as it was."""

    def formula(box: Color, pixel: Color, place: Color, factor: Channel, width: Channel, height: Channel) -> Color:
        (x, y), own = place, decode(pixel)
        # torchvision's kernel, eight ones around a five over 13, is 9/13 of a box and 4/13 of the pixel.
        amount = where((x > 0) & (y > 0) & (x < width - 1) & (y < height - 1), (1 - factor) * (9 / 13), 0.0)
        mixed = tuple([value + (around - value) * amount for value, around in zip(own, box, strict=True)])
        if rings(space):
            mixed = without_rings(space, weighted)(mixed)
        if weighted:
            mixed = encoder(working_space(space), True)(mixed)
        colors = len(pixel) - (space is not DATA and len(pixel) % 2 == 0)
        return (*[clamp(channel, 0.0, peak) for channel in mixed[:colors]], *pixel[colors:])

    return formula


def add_sharpness(picture: Picture, factor: Value, space: SpaceLike, alpha: str, peak: float) -> None:
    space, factor = picture.space_or_data(space), per_image(factor, "sharpness_factor", picture.original, low=0)
    weighted, peak = has_weights(picture, space, alpha), check_peak(peak, space)
    if picture.height <= 2 or picture.width <= 2 or (isinstance(factor, float) and factor == 1):
        return
    decode = prepare_blend(picture, space, weighted, rings(space))
    own = picture.current("sharpening reads each pixel beside the mean of its neighbours")
    begin_blend(picture, decode)
    add_plain_blur(picture, (3, 3), (math.inf, math.inf))
    settings = [factor, picture.width, picture.height]
    picture.apply(_sharpener(decode, space, weighted, peak), settings, images=[own], grid=True)
    hold(picture, space, False)


@takes_samples(tv_functional.adjust_sharpness)
def adjust_sharpness(
    image: torch.Tensor,
    sharpness_factor: Value,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
    peak: float = 1.0,
) -> torch.Tensor:
    """torchvision's sharpening in linear light: 0 blurs, 1 changes nothing and 2 sharpens.

    The result is clipped to 0..`peak`. The outermost pixels and alpha stay as they are.

    >>> spot = torch.nn.functional.pad(torch.ones(1, 1, 1), (1, 1, 1, 1))
    >>> LF.adjust_sharpness(spot, 0.0, space="linear_srgb")[0, 1]
    tensor([0.0000, 0.3846, 0.0000])
    """
    return run_step(image, add_sharpness, sharpness_factor, space, alpha, peak)
