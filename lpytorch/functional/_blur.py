"""Blurring and sharpening in linear light."""

import math
from collections.abc import Sequence

import torch

from lpytorch._memo import memoize
from lpytorch.backends.taps import Blur
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_image, per_image, wrap_like
from lpytorch.functional._light import decode_image, decoder, encoder, split_alpha, weights_by_alpha
from lpytorch.functional._resize import whole_numbers
from lpytorch.passes.bands import in_bands
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.passes.separable import filter_image
from lpytorch.pixel import Channel, Color, Value, clamp, where
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.space import ColorSpace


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
    space, weighted = color_space(space), weights_by_alpha(alpha)
    pixels = check_image(image, space)
    counts = whole_numbers(kernel_size, "kernel_size")
    if counts[0] % 2 == 0 or counts[-1] % 2 == 0:
        raise ValueError(f"Expected odd kernel sizes, so that the kernel has a centre; got {kernel_size}.")
    if sigma is None:
        sigma = [count * 0.15 + 0.35 for count in counts]
    sigmas = list(sigma) if isinstance(sigma, Sequence) else [sigma]
    if not 1 <= len(sigmas) <= 2:
        raise ValueError(f"Expected one sigma or an (x, y) pair, got {len(sigmas)}. For one an image, pass a tensor.")

    def axis(size: int, count: int, given: Value) -> Blur:
        value = per_image(given, "sigma", pixels)
        if isinstance(value, torch.Tensor):
            return Blur(size, count, value.expand(pixels.shape[:-3]).reshape(-1))
        if value <= 0:
            raise ValueError(f"Expected a positive sigma, got {value}.")
        return Blur(size, count, max(value, 1e-3))

    down, across = axis(pixels.shape[-2], counts[-1], sigmas[-1]), axis(pixels.shape[-1], counts[0], sigmas[0])
    if pixels.shape[-2] == 0 or pixels.shape[-1] == 0:
        return wrap_like(pixels.clone(), image)
    return wrap_like(filter_image(pixels, down, across, decoder(space, weighted), encoder(space, weighted)), image)


@memoize
def _sharpener(space: ColorSpace, weighted: bool) -> Formula:
    encode = encoder(space, weighted)

    def formula(linear: Color, box: Color, interior: Color, factor: Channel) -> Color:
        # torchvision's kernel, eight ones around a five over 13, is 9/13 of a box and 4/13 of the pixel.
        amount = where(interior[0] > 0, (1 - factor) * (9 / 13), 0.0)
        mixed = [own + (around - own) * amount for own, around in zip(linear, box, strict=True)]
        alpha = split_alpha(tuple(mixed))[1]
        if not alpha:
            return encode(tuple([clamp(channel, 0.0, 1.0) for channel in mixed]))
        ceiling = abs(alpha[0]) if weighted else 1.0
        return (*encode((*[clamp(channel, 0.0, ceiling) for channel in mixed[:-1]], *alpha))[:-1], linear[-1])

    return formula


def _sharpen(pixels: torch.Tensor, factor: Value, space: ColorSpace, weighted: bool) -> torch.Tensor:
    height, width = pixels.shape[-2:]
    linear = decode_image(pixels, space, weighted)
    box = filter_image(linear, Blur(height, 3, math.inf), Blur(width, 3, math.inf))
    inner = torch.ones(height - 2, width - 2, dtype=torch.bool, device=pixels.device)
    interior = torch.nn.functional.pad(inner, (1, 1, 1, 1)).expand(*pixels.shape[:-3], 1, height, width)
    return map_pixels(_sharpener(space, weighted), [linear, box, interior], [factor], pixels.dtype)


def adjust_sharpness(
    image: torch.Tensor, sharpness_factor: Value, *, space: SpaceLike = "srgb", alpha: str = "straight"
) -> torch.Tensor:
    """torchvision's sharpening in linear light: 0 blurs, 1 changes nothing and 2 sharpens.

    The result is clipped to the RGB cube. The outermost pixels and alpha stay as they are.

    >>> spot = torch.nn.functional.pad(torch.ones(1, 1, 1), (1, 1, 1, 1))
    >>> LF.adjust_sharpness(spot, 0.0, space="linear_srgb")[0, 1]
    tensor([0.0000, 0.3846, 0.0000])
    """
    space, weighted = color_space(space), weights_by_alpha(alpha)
    pixels = check_image(image, space)
    factor = per_image(sharpness_factor, "sharpness_factor", pixels, low=0)
    height, width = pixels.shape[-2:]
    if height <= 2 or width <= 2 or (isinstance(factor, float) and factor == 1):
        return wrap_like(pixels.clone(), image)

    def band(rows: slice) -> torch.Tensor:
        if rows.start is None:
            return _sharpen(pixels, factor, space, weighted)
        start = max(rows.start - 2, 0)  # Even a last band of one row then has an interior.
        sharp = _sharpen(pixels[..., start : rows.stop + 1, :], factor, space, weighted)
        return sharp[..., rows.start - start : rows.stop - start, :]

    return wrap_like(in_bands(band, pixels, (height, width), factor), image)
