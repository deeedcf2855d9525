"""Geometric warps in linear light."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch.backends.taps import FILTER_SHAPES
from lpytorch.backends.torch_state import abstraction
from lpytorch.compiler.program import unchanged
from lpytorch.functional._checks import numbers_in, per_image
from lpytorch.functional._interpolation import WARP_MODES, Interpolation, mode_name
from lpytorch.functional._light import begin_blend, decoder, end_blend, has_weights, prepare_blend, rings, with_codes
from lpytorch.functional._mappings import (
    affine_mapping,
    elastic_mapping,
    homography,
    perspective_mapping,
    quarter_turn_mapping,
    radial_mapping,
)
from lpytorch.functional._pictures import Fill, Picture, run_step, takes_samples
from lpytorch.passes.batches import tensors_in
from lpytorch.passes.sampling import Mapping, warped
from lpytorch.pixel import Traced, Value
from lpytorch.spaces.catalog import DATA, SpaceLike
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.spaces.space import ColorSpace


class Sampling(NamedTuple):
    """What all warps take beside their geometry."""

    interpolation: Interpolation
    fill: Fill
    space: SpaceLike
    alpha: str

    def check(self, picture: Picture) -> tuple[str, ColorSpace]:
        mode = "nearest" if picture.is_mask else mode_name(self.interpolation, WARP_MODES)
        return mode, picture.space_or_data(self.space, blends=mode != "nearest")


def _refuse_nan(tensors: list[torch.Tensor]) -> None:
    """Floats show a NaN setting as NaN. Integers cannot, so they get an error where reading the setting is free."""
    for tensor in tensors:
        if tensor.is_cpu and not abstraction([tensor]) and tensor.isnan().any():
            raise ValueError("Expected numbers in a warp's settings, got NaN. Check what computes them.")


def add_warp(picture: Picture, mapping: Mapping, options: Sampling) -> None:
    mode, space = options.check(picture)
    weighted, guarded = has_weights(picture, space, options.alpha), mode == "bicubic" and rings(space)
    fill, fields = picture.fill_values(options.fill), [] if mapping.field is None else [mapping.field]
    height, width = mapping.size or (picture.height, picture.width)
    if not picture.dtype.is_floating_point:
        _refuse_nan(tensors_in([*mapping.settings, *fields]))
    if not (picture.height and picture.width):
        return
    if mode == "nearest":
        picture.clip()
        picture.encode()
        sampler = warped(mapping.formula, mode, (1, 1), not picture.dtype.is_floating_point, len(fill), unchanged)
        picture.sample(sampler, [*mapping.settings, width, height], height, width, fill=fill, fields=fields)
        return

    if (space is DATA or isinstance(space, RGBSpace)) and all([value == 0 for value in fill]):  # noqa: C419
        fill = []
    elif space is not DATA:
        fill = fill * (picture.channels // len(fill))
    # Decoding each tap of a code is as fast as decoding a copy. For other values it took up to 2.7 times as long.
    reads_codes = picture.source.dtype == torch.uint8 and not picture.computes
    begin_blend(picture, prepare_blend(picture, space, weighted, guarded))
    picture.make_room(for_formulas=reads_codes)
    count = FILTER_SHAPES[mode, False][0]
    taps = (
        count if picture.height >= count else int(picture.height),
        count if picture.width >= count else int(picture.width),
    )
    decode = with_codes(space, weighted, False) if guarded else decoder(space, weighted)
    sampler = warped(mapping.formula, mode, taps, picture.finite, len(fill), decode)
    picture.sample(sampler, [*mapping.settings, width, height], height, width, fill=fill, fields=fields, blends=True)
    end_blend(picture, space, weighted, guarded, mode == "bicubic")


def _pair(values: Any, name: str, image: torch.Tensor) -> list[Value]:
    """An (x, y) pair of settings, from a sequence or from the last dimension of a tensor."""
    parts = values.unbind(-1) if isinstance(values, torch.Tensor) and values.ndim else numbers_in(values)
    if len(parts) != 2:
        raise ValueError(f"Expected {name} as an (x, y) pair or a tensor of shape [..., 2], got {values!r}.")
    return [per_image(part, name, image) for part in parts]


def _is(value: Value, number: float) -> bool:
    return not isinstance(value, (torch.Tensor, Traced)) and value == number


def add_affine(
    picture: Picture, angle: Any, translate: Any, scale: Any, shear: Any, center: Any, options: Sampling
) -> None:
    options.check(picture)
    pixels = picture.original
    if isinstance(shear, torch.Tensor):
        shear = shear if shear.ndim > len(picture.shape) - 3 and shear.shape[-1] == 2 else (shear, 0.0)
    elif isinstance(shear, numbers.Real):
        shear = (shear, 0.0)
    elif len(shear := numbers_in(shear)) == 1:
        shear = (shear[0], shear[0])
    angle, scale = per_image(angle, "angle", pixels), per_image(scale, "scale", pixels, low=1e-9)
    translate, shear = _pair(translate, "translate", pixels), _pair(shear, "shear", pixels)
    if not (_is(scale, 1) and all(_is(value, 0) for value in (angle, *translate, *shear))):
        center = None if center is None else _pair(center, "center", pixels)
        add_warp(picture, affine_mapping(picture, angle, translate, scale, shear, center), options)


@takes_samples(tv_functional.affine)
def affine(
    image: torch.Tensor,
    angle: Value,
    translate: Sequence[Value] | torch.Tensor,
    scale: Value,
    shear: Value | Sequence[Value],
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    fill: Fill = None,
    center: Sequence[Value] | torch.Tensor | None = None,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """torchvision's affine warp in linear light: clockwise degrees, pixels, a factor, and degrees of shear.

    Every setting may be a tensor with one value an image, and then has a gradient. `interpolation` is nearest, bilinear
    or bicubic. `fill` is in the picture's own units, so white is 255 for uint8.

    >>> LF.affine(torch.tensor([[[255, 0, 0]]], dtype=torch.uint8), 0, (0.5, 0), 1, 0)
    tensor([[[188, 188,   0]]], dtype=torch.uint8)
    """
    return run_step(
        image, add_affine, angle, translate, scale, shear, center, Sampling(interpolation, fill, space, alpha)
    )


def add_rotation(picture: Picture, angle: Any, expand: bool, center: Any, options: Sampling) -> None:
    options.check(picture)
    angle = per_image(angle, "angle", picture.original)
    center = None if center is None else _pair(center, "center", picture.original)
    if center is None and isinstance(angle, float) and angle % 90 == 0:
        quarters = int(angle // 90) % 4
        if quarters == 2:
            picture.flip(-2)
            picture.flip(-1)
        elif quarters and (expand or picture.height == picture.width):
            add_warp(picture, quarter_turn_mapping(picture, 2.0 - quarters), options._replace(interpolation="nearest"))
        if quarters % 2 == 0 or expand or picture.height == picture.width:
            return
    size = None
    if expand:
        if any(isinstance(value, (torch.Tensor, Traced)) for value in (angle, *(center or ()))):
            raise ValueError(
                "Expected numbers for angle and center with expand=True, since they set the output's size."
            )
        # Asking torchvision keeps the size equal to that of the masks which it rotates.
        nothing = torch.empty(0, 1, picture.height, picture.width, device="cpu", dtype=torch.float32)
        size = tv_functional.rotate(nothing, angle, expand=True, center=center).shape[-2:]
    add_warp(picture, affine_mapping(picture, -angle, center=center, size=size), options)


@takes_samples(tv_functional.rotate)
def rotate(
    image: torch.Tensor,
    angle: Value,
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    expand: bool = False,
    center: Sequence[Value] | torch.Tensor | None = None,
    fill: Fill = None,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Rotate counter-clockwise by `angle` degrees in linear light. See `affine` for the other arguments.

    >>> LF.rotate(torch.rand(3, 20, 40), 30, expand=True).shape
    torch.Size([3, 38, 46])
    """
    return run_step(image, add_rotation, angle, expand, center, Sampling(interpolation, fill, space, alpha))


def _corners(points: Any, name: str, image: torch.Tensor) -> list[list[Value]]:
    corners = points.unbind(-2) if isinstance(points, torch.Tensor) and points.ndim > 1 else numbers_in(points)
    if len(corners) != 4:
        raise ValueError(f"Expected {name} as four (x, y) corners or a tensor of shape [..., 4, 2], got {points!r}.")
    return [_pair(corner, name, image) for corner in corners]


def add_perspective(picture: Picture, start: Any, end: Any, coefficients: Any, options: Sampling) -> None:
    pixels = picture.original
    if coefficients is None:
        matrix = homography(_corners(start, "startpoints", pixels), _corners(end, "endpoints", pixels))
    else:
        parts = coefficients.unbind(-1) if isinstance(coefficients, torch.Tensor) else coefficients
        if len(parts) != 8 or start is not None or end is not None:
            raise ValueError("Expected either startpoints and endpoints, or eight coefficients with both set to None.")
        matrix = [*[per_image(part, "coefficients", pixels) for part in parts], 1.0]
    add_warp(picture, perspective_mapping(picture, matrix), options)


@takes_samples(tv_functional.perspective)
def perspective(
    image: torch.Tensor,
    startpoints: Sequence[Sequence[float]] | torch.Tensor | None,
    endpoints: Sequence[Sequence[float]] | torch.Tensor | None,
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    fill: Fill = None,
    coefficients: Sequence[float] | torch.Tensor | None = None,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Move four (x, y) start points to four end points in linear light, or apply torchvision's eight `coefficients`.

    Tensors of shape [..., 4, 2] or [..., 8] give each image its own, with gradients. See `affine` for the rest.

    >>> square, mirrored = [(0, 0), (2, 0), (2, 1), (0, 1)], [(2, 0), (0, 0), (0, 1), (2, 1)]
    >>> LF.perspective(torch.tensor([[[10, 200]]], dtype=torch.uint8), square, mirrored)
    tensor([[[200,  10]]], dtype=torch.uint8)
    """
    options = Sampling(interpolation, fill, space, alpha)
    return run_step(image, add_perspective, startpoints, endpoints, coefficients, options)


def add_elastic(picture: Picture, displacement: Any, options: Sampling) -> None:
    options.check(picture)
    count = picture.shape[0] if len(picture.shape) > 3 else 1
    shape = list(displacement.shape) if isinstance(displacement, torch.Tensor) else None
    if shape is None or shape[1:] != [picture.height, picture.width, 2] or (shape[0] != 1 and shape[0] != count):
        expected = f"[1 or {count}, {picture.height}, {picture.width}, 2]"
        raise ValueError(
            f"Expected displacement as a tensor of shape {expected}, got {shape or type(displacement).__name__}."
        )
    add_warp(picture, elastic_mapping(picture, displacement.squeeze(0)), options)


@takes_samples(tv_functional.elastic)
def elastic(
    image: torch.Tensor,
    displacement: torch.Tensor,
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    fill: Fill = None,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Read each pixel from a displaced position, in linear light. See `affine` for the other arguments.

    `displacement` is [1, H, W, 2], or [N, H, W, 2] for a batch, as (x, y) in half widths and half heights.

    >>> one_pixel_right = torch.tensor([0.5, 0.0]).expand(1, 1, 4, 2)
    >>> LF.elastic(torch.tensor([[[10, 20, 30, 40]]], dtype=torch.uint8), one_pixel_right)
    tensor([[[20, 30, 40,  0]]], dtype=torch.uint8)
    """
    return run_step(image, add_elastic, displacement, Sampling(interpolation, fill, space, alpha))


def _add_undistortion(picture: Picture, ks: Sequence[Value], center: Any, focal_length: Any, options: Sampling) -> None:
    options.check(picture)
    pixels = picture.original
    coefficients = [per_image(k, f"k{order}", pixels) for order, k in enumerate(ks, 1)]
    if not all(_is(k, 0) for k in coefficients):
        half_diagonal = (picture.height**2 + picture.width**2) ** 0.5 / 2
        focal = half_diagonal if focal_length is None else per_image(focal_length, "focal_length", pixels, low=1e-9)
        center = None if center is None else _pair(center, "center", pixels)
        add_warp(picture, radial_mapping(picture, coefficients, center, focal), options)


@takes_samples()
def undistort(
    image: torch.Tensor,
    k1: Value,
    k2: Value = 0.0,
    k3: Value = 0.0,
    *,
    center: Sequence[Value] | torch.Tensor | None = None,
    focal_length: Value | None = None,
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    fill: Fill = None,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Remove radial lens distortion in linear light: radius r is read from ``r (1 + k1 r² + k2 r⁴ + k3 r⁶)``.

    r is measured from `center` in units of `focal_length` pixels, by default half the diagonal. A negative `k1` undoes
    barrel distortion. The coefficients are OpenCV's; its principal point is `center` minus half a pixel.

    >>> ramp = torch.linspace(0, 1, 5).expand(1, 1, 5)
    >>> LF.undistort(ramp, -0.25, focal_length=2, space="linear_srgb")
    tensor([[[0.1250, 0.2656, 0.5000, 0.7344, 0.8750]]])
    """
    options = Sampling(interpolation, fill, space, alpha)
    return run_step(image, _add_undistortion, (k1, k2, k3), center, focal_length, options)
