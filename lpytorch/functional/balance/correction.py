"""Removing a colour cast.

After T. A. Kolesnikova, K. Y. Zhuk and A. M. Sinotin, "Research correction color balance of digital images in Lab color
space".
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torchvision import tv_tensors

from lpytorch._memo import memoize
from lpytorch._names import choose
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_mask, check_peak, per_image
from lpytorch.functional._light import add_in_light, in_linear_light, space_now, to_linear
from lpytorch.functional._pictures import Picture, open_colors, run_step, takes_samples
from lpytorch.functional.balance import estimators
from lpytorch.functional.balance.auto import auto
from lpytorch.functional.balance.camera import camera
from lpytorch.functional.balance.estimators import Scene, unit_light
from lpytorch.pixel import Channel, Color, Value, clamp, maximum, minimum, power, ratio
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.spaces.cie import LAB
from lpytorch.spaces.lpy import clip_color, fit_gamut, split_luminance
from lpytorch.spaces.rgb import LinearRGBSpace, working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

# As a pixel's darkest channel rises from this share of the peak, its gains fade out, so blown highlights stay white.
_HIGHLIGHT = 0.9


def _midtone(lightness: Channel) -> Channel:
    """0 at black and white, and greatest halfway."""
    share = clamp(lightness / 100, 0.0, 1.0)
    return share * (1 - share)


def _lab_features(color: Color, space: ColorSpace) -> Color:
    lab = route(space, LAB)(*color)
    return (*lab, _midtone(lab[0]))


def _mean_lab_color(scene: Scene) -> torch.Tensor:
    return torch.stack(route(LAB, working_space(scene.space))(*scene.means(_lab_features).unbind(-1)[:3]), -1)


METHODS: dict[str, Callable[[Scene], torch.Tensor]] = {
    "lpy": estimators.gray_world,
    "lab": _mean_lab_color,
    "gray_world": estimators.gray_world,
    "shades_of_gray": estimators.shades_of_gray,
    "white_patch": estimators.white_patch,
    "gray_edge": estimators.gray_edge,
    "gray_pixel": estimators.gray_pixel,
    "auto": auto,
    "camera": camera,
}


def _shift_lpy(rgb: LinearRGBSpace, peak: float, color: Color, strength: Channel, *light: Channel) -> Color:
    luminance, chroma = split_luminance(color, rgb)
    cast = [(channel - 1) * strength for channel in unit_light(light, rgb)]
    return fit_gamut(
        luminance, tuple([offset - luminance * part for offset, part in zip(chroma, cast, strict=True)]), peak
    )


def _shift_lab(rgb: LinearRGBSpace, peak: float, color: Color, strength: Channel, *sums: Channel) -> Color:
    _, total_a, total_b, total_midtone, _ = sums
    lightness, a, b = route(rgb, LAB)(*color)
    pull = _midtone(lightness) * ratio(strength, total_midtone)
    return clip_color(route(LAB, rgb)(lightness, a - pull * total_a, b - pull * total_b), rgb, peak)


def _scale_channels(rgb: LinearRGBSpace, peak: float, color: Color, strength: Channel, *light: Channel) -> Color:
    light = tuple([maximum(channel, 1e-4) for channel in unit_light(light, rgb)])
    average = (light[0] + light[1] + light[2]) / 3
    fade = clamp((1 - minimum(minimum(color[0], color[1]), color[2]) * (1 / peak)) / (1 - _HIGHLIGHT), 0.0, 1.0)
    extra = [power(average / channel, strength) - 1 for channel in light]
    scaled = [channel + channel * fade * more for channel, more in zip(color, extra, strict=True)]
    # A clipped channel was really brighter. Scaling it below the others would turn a warm highlight green.
    highest = maximum(maximum(scaled[0], scaled[1]), scaled[2])
    for place, channel in enumerate(color):
        clipped = clamp((channel * (1 / peak) - _HIGHLIGHT) / (0.98 - _HIGHLIGHT), 0.0, 1.0)
        scaled[place] = scaled[place] + clipped * maximum(minimum(channel, highest) - scaled[place], 0.0)
    return clip_color(tuple(scaled), rgb, peak)


@memoize
def _corrector(correct: Callable[..., Color], rgb: LinearRGBSpace, peak: float) -> Formula:
    return in_linear_light(lambda color, *settings: correct(rgb, peak, color, *settings), rgb)


def _scene(picture: Picture, mask: torch.Tensor | None, space: ColorSpace, peak: float) -> Scene:
    now = space_now(picture, space)
    masks = [] if mask is None else [check_mask(mask, picture.current("a mask is read beside the picture"))]
    is_clip = issubclass(picture.kind, tv_tensors.Video) and len(picture.shape) > 3
    return Scene(picture, masks, now, is_clip, check_peak(peak, space))


def estimate_illuminant(
    image: torch.Tensor,
    method: str = "lpy",
    *,
    mask: torch.Tensor | None = None,
    space: SpaceLike = "srgb",
    peak: float = 1.0,
) -> torch.Tensor:
    """The colour of the light in each picture, as linear RGB of luminance 1, [..., 3].

    See `gray_balance` for the methods. A `Video` gets one estimate for all its frames. Without any evidence, as in
    a black picture, the light is (1, 1, 1).

    >>> warm = torch.tensor([0.6, 0.5, 0.3]).view(3, 1, 1)
    >>> LF.estimate_illuminant(warm, "gray_world", space="linear_srgb")
    tensor([1.1839, 0.9865, 0.5919])
    """
    picture = open_colors(image)
    scene = _scene(picture, mask, picture.color_space(space), peak)
    light = METHODS[choose(method, METHODS, "method")](scene)
    return torch.cat(unit_light(light.split(1, -1), working_space(scene.space)), -1)


def known_light(illuminant: Any) -> Sequence[Any]:
    """The three channels of a light that the caller gave."""
    if isinstance(illuminant, torch.Tensor):
        if illuminant.ndim and illuminant.shape[-1] == 3:
            return illuminant.unbind(-1)
    elif hasattr(illuminant, "__len__") and len(illuminant) == 3 and all(channel > 0 for channel in illuminant):
        return list(illuminant)
    raise ValueError(
        f"Expected illuminant as three positive numbers in linear RGB, or a [..., 3] tensor; got {illuminant!r}."
    )


def add_balance(
    picture: Picture, method: str, strength: Value, mask: Any, illuminant: Any, space: SpaceLike, peak: float
) -> None:
    method, space = choose(method, METHODS, "method"), picture.color_space(space)
    scene = _scene(picture, mask, space, peak)
    correct: Callable[..., Color] = _scale_channels
    settings: Sequence[Value]
    if illuminant is not None:
        if mask is not None:
            raise ValueError("Expected a mask to estimate the light from, or a known illuminant; got both. Drop one.")
        settings = [per_image(channel, "illuminant", picture.original) for channel in known_light(illuminant)]
    else:
        features = _lab_features if method == "lab" else to_linear if method in ("lpy", "gray_world") else None
        found = METHODS[method](scene) if features is None else scene.sums(features, for_kernels=True)
        settings = list((found.unsqueeze(-2) if scene.is_clip else found).unbind(-1))[: 5 if method == "lab" else 3]
        correct = _shift_lab if method == "lab" else _shift_lpy if method == "lpy" else correct
    strength = per_image(strength, "strength", picture.original, low=0)
    add_in_light(picture, space, _corrector(correct, working_space(space), scene.peak), [strength, *settings])


@takes_samples()
def gray_balance(
    image: torch.Tensor,
    method: str = "lpy",
    strength: Value = 1.0,
    *,
    mask: torch.Tensor | None = None,
    illuminant: Sequence[float] | torch.Tensor | None = None,
    space: SpaceLike = "srgb",
    peak: float = 1.0,
) -> torch.Tensor:
    """Remove the colour cast of each picture. The result is in gamut, and black and white stay as they are.

    ``"lpy"`` and ``"lab"`` move the mean chroma to 0 and keep each pixel's L. The others estimate the light and divide
    linear RGB by it: ``"gray_world"``, ``"shades_of_gray"``, ``"white_patch"``, ``"gray_edge"``, ``"gray_pixel"``,
    ``"auto"`` for finished photographs, and ``"camera"`` for raw frames, with ``space="linear_srgb"``.
    A `Video` gets one estimate for all its frames.

    Args:
        strength: 0 changes nothing, and 1 removes the whole cast.
        mask: Weights [..., H, W] for the pixels to estimate from, such as those of a gray card.
        illuminant: A known light in linear RGB, to divide by in place of any estimate.

    >>> LF.gray_balance(torch.tensor([150, 128, 90], dtype=torch.uint8).view(3, 1, 1)).flatten()
    tensor([131, 131, 131], dtype=torch.uint8)
    """
    return run_step(image, add_balance, method, strength, mask, illuminant, space, peak)
