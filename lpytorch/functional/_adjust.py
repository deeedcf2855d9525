"""Colour adjustments. Each changes one attribute, and stays in gamut by giving up chroma."""

import math

import torch

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_image, per_image, wrap_like
from lpytorch.functional._light import from_linear, in_linear_light, split_alpha, to_linear
from lpytorch.functional._statistics import weighted_sums
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Channel, Color, Value, clamp, cos, maximum, power, ratio, sin
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.curves import SRGB_CURVE
from lpytorch.spaces.lpy import clip_color, fit_gamut, lpy_matrix
from lpytorch.spaces.rgb import SRGB, RGBSpace, working_space
from lpytorch.spaces.space import XYZ, ColorSpace
from lpytorch.spaces.steps import Chain, dot
from lpytorch.spaces.tree import route
from lpytorch.spaces.white import BRADFORD, D65_KELVIN, LOCUS_RANGES, light_xyz

# Darker pixels are scaled like this luminance, so that contrast has a finite slope at black.
_DARKEST = 1e-6


def _luma(color: Color, space: ColorSpace) -> Color:
    encoded = color if space is SRGB else tuple([SRGB_CURVE.encode(channel) for channel in to_linear(color, space)])
    return (dot(working_space(space).luminance, encoded),)


@memoize
def _adjuster(space: ColorSpace, names: tuple[str, ...]) -> Formula:
    to_lpy = lpy_matrix(working_space(space))
    to_rgb = to_lpy.inverse()

    def adjust(color: Color, *values: Channel) -> Color:
        given = dict(zip(names, values, strict=True))
        luminance, p, y = to_lpy(*color)
        scale = given.get("gain", 1.0)
        if "contrast" in given:
            pivot = maximum(SRGB_CURVE.decode(ratio(given["luma"], given["weight"])), _DARKEST)
            scale = scale * power(maximum(luminance, _DARKEST) * (1 / pivot), given["contrast"] - 1)
        if "hue" in given:
            radians = given["hue"] * (2 * math.pi)
            p, y = p * cos(radians) - y * sin(radians), p * sin(radians) + y * cos(radians)
        chroma = scale * given.get("saturation", 1.0)
        p, y = p * chroma, y * chroma
        return fit_gamut(luminance * scale, tuple([p * row[1] + y * row[2] for row in to_rgb.rows]))

    return in_linear_light(adjust, space)


def adjust_colors(image: torch.Tensor, space: SpaceLike, **settings: Value | None) -> torch.Tensor:
    """Apply any of `gain`, `contrast`, `saturation` and `hue` in one pass.

    The four commute, and the gamut is applied once at the end, so there is no order to choose.
    """
    space = color_space(space)
    pixels = check_image(image, space)
    given = {
        name: per_image(value, name, pixels, low=-math.inf if name == "hue" else 0)
        for name, value in settings.items()
        if value is not None
    }
    if "contrast" in given:
        given["luma"], given["weight"] = weighted_sums(_luma, [pixels], space).unbind(-1)
    return wrap_like(map_pixels(_adjuster(space, tuple(given)), [pixels], list(given.values()), pixels.dtype), image)


def adjust_exposure(image: torch.Tensor, stops: Value, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """Multiply the light by ``2 ** stops``. Like every adjustment, it takes a number or one value an image.

    >>> LF.adjust_exposure(torch.full((3, 1, 1), 128, dtype=torch.uint8), 1.0).flatten()
    tensor([176, 176, 176], dtype=torch.uint8)
    """
    stops = per_image(stops, "stops", check_image(image, color_space(space)), low=-100, high=100)
    return adjust_colors(image, space, gain=2.0**stops)


def adjust_contrast(image: torch.Tensor, contrast_factor: Value, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """Turn luminance L into ``P * (L / P) ** contrast_factor`` and keep chromaticity. Black stays black.

    The pivot P is the picture's mean luma, decoded, as in torchvision. A NaN pixel is left out of the mean.

    >>> LF.adjust_contrast(torch.tensor([[[100, 156]]], dtype=torch.uint8), 2.0)
    tensor([[[ 78, 190]]], dtype=torch.uint8)
    """
    return adjust_colors(image, space, contrast=contrast_factor)


def adjust_saturation(image: torch.Tensor, saturation_factor: Value, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """Scale p and y, keeping luminance and hue. 0 gives gray.

    >>> LF.adjust_saturation(torch.tensor([255, 0, 0], dtype=torch.uint8).view(3, 1, 1), 0.0).flatten()
    tensor([127, 127, 127], dtype=torch.uint8)
    """
    return adjust_colors(image, space, saturation=saturation_factor)


def adjust_hue(image: torch.Tensor, hue_factor: Value, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """Rotate the p-y plane by `hue_factor` turns, keeping luminance. Positive turns red toward yellow.

    >>> LF.adjust_hue(torch.tensor([200, 100, 100], dtype=torch.uint8).view(3, 1, 1), 0.5).flatten()
    tensor([  0, 145, 145], dtype=torch.uint8)
    """
    return adjust_colors(image, space, hue=hue_factor)


@memoize
def _relighter(space: ColorSpace, locus: str) -> Formula:
    linear = working_space(space)
    to_cones, from_cones = Chain.of(route(linear, XYZ), BRADFORD), Chain.of(BRADFORD.inverse(), route(XYZ, linear))

    def relight(color: Color, kelvin: Channel, tint: Channel) -> Color:
        kelvin = clamp(kelvin, *LOCUS_RANGES[locus])
        zero = kelvin * 0.0
        new, old = BRADFORD(*light_xyz(kelvin, tint, locus)), BRADFORD(*light_xyz(zero + D65_KELVIN, zero, locus))
        adapted = from_cones(*[cone * (to / start) for cone, to, start in zip(to_cones(*color), new, old, strict=True)])
        luminance, changed = dot(linear.luminance, color), dot(linear.luminance, adapted)
        scale = 1 + ratio(luminance - changed, changed)
        return fit_gamut(luminance, tuple([(channel - changed) * scale for channel in adapted]))

    return in_linear_light(relight, space)


def adjust_temperature(
    image: torch.Tensor, kelvin: Value, tint: Value = 0.0, *, locus: str = "planckian", space: SpaceLike = "srgb"
) -> torch.Tensor:
    """Show the scene as lit by a light of this temperature, by Bradford adaptation. Each pixel keeps its luminance.

    6504 K changes nothing, and less is warmer. `locus` is ``"planckian"`` (1000 to 25000 K) or ``"daylight"`` (4000 to
    25000 K); tensors are clamped to that range. `tint` is Duv, toward green if positive; 0.01 is clearly visible.

    >>> LF.adjust_temperature(torch.full((3, 1, 1), 128, dtype=torch.uint8), 3200).flatten()
    tensor([160, 121,  73], dtype=torch.uint8)
    """
    space, locus = color_space(space), choose(locus, LOCUS_RANGES, "locus")
    pixels = check_image(image, space)
    settings = [
        per_image(kelvin, "kelvin", pixels, *LOCUS_RANGES[locus]),
        per_image(tint, "tint (Duv)", pixels, -0.1, 0.1),
    ]
    return wrap_like(map_pixels(_relighter(space, locus), [pixels], settings, pixels.dtype), image)


@memoize
def _clipper(space: ColorSpace) -> Formula:
    linear = working_space(space)
    return in_linear_light(lambda color: clip_color(color, linear), space)


def clip_to_gamut(image: torch.Tensor, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """Bring colours into the RGB cube in closed form, keeping luminance (clamped to 0..1) and Lpy hue.

    The cube is that of `space` if it is RGB or based on RGB, and sRGB's otherwise.

    >>> LF.clip_to_gamut(torch.tensor([1.5, 0.2, 0.2]).view(3, 1, 1), space="linear_srgb").flatten()
    tensor([1.0000, 0.3350, 0.3350])
    """
    space = color_space(space)
    pixels = check_image(image, space)
    return wrap_like(map_pixels(_clipper(space), [pixels], (), pixels.dtype), image)


@memoize
def _grayer(space: ColorSpace, channels: int) -> Formula:
    def formula(pixel: Color) -> Color:
        luminance = dot(working_space(space).luminance, to_linear(pixel, space))
        return from_linear((luminance, luminance, luminance), split_alpha(pixel)[1], space, gray=channels == 1)

    return formula


def rgb_to_grayscale(image: torch.Tensor, num_output_channels: int = 1, *, space: SpaceLike = "srgb") -> torch.Tensor:
    """The gray of the same luminance, in 1 or 3 channels. Alpha is kept as one more.

    >>> LF.rgb_to_grayscale(torch.tensor([0, 0, 255], dtype=torch.uint8).view(3, 1, 1))
    tensor([[[76]]], dtype=torch.uint8)
    """
    space = color_space(space)
    pixels = check_image(image, space)
    if num_output_channels != 3 and not (num_output_channels == 1 and isinstance(space, RGBSpace)):
        raise ValueError(
            f"Expected num_output_channels=3, or 1 in an RGB space; got {num_output_channels} in {space.name!r}."
        )
    return wrap_like(map_pixels(_grayer(space, num_output_channels), [pixels], (), pixels.dtype), image)
