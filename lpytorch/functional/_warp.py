"""Geometric warps in linear light."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch.backends.layout import keep_layout
from lpytorch.compiler.storage import from_storage, rearrange, working_dtype
from lpytorch.functional._checks import check_image, check_number, per_image, wrap_like
from lpytorch.functional._interpolation import WARP_MODES, Interpolation, mode_name
from lpytorch.functional._light import decode_image, decoder, encoder, weights_by_alpha
from lpytorch.functional._mappings import (
    affine_mapping,
    elastic_mapping,
    homography,
    perspective_mapping,
    radial_mapping,
)
from lpytorch.passes.sampling import Frame, Mapping, sample, warp_image
from lpytorch.pixel import Value
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.rgb import RGBSpace

Fill: TypeAlias = float | Sequence[float] | None


def frame_of(image: torch.Tensor) -> Frame:
    """Positions are never computed in half precision, which could not tell neighbouring pixels apart."""
    return Frame(image.shape[-2], image.shape[-1], image.device, working_dtype(image.dtype))


def _fill_values(fill: Fill, channels: int) -> list[float]:
    values = list(fill) if isinstance(fill, Sequence) else [0.0 if fill is None else fill]
    if len(values) != 1 and len(values) != channels:
        raise ValueError(f"Expected one fill value, or one for each of {channels} channels; got {fill!r}.")
    return [check_number(value, "fill") for value in values] * (channels // len(values))


def _fill_pixel(values: list[float], frame: Frame) -> torch.Tensor:
    one = torch.ones(1, 1, device=frame.device, dtype=frame.dtype)
    return torch.stack([one * value for value in values])


def warp(
    image: torch.Tensor, mapping: Mapping, interpolation: Interpolation, fill: Fill, space: SpaceLike, alpha: str
) -> torch.Tensor:
    space, mode, weighted = color_space(space), mode_name(interpolation, WARP_MODES), weights_by_alpha(alpha)
    pixels = check_image(image, space)
    stored, background = _fill_values(fill, pixels.shape[-3]), None
    if any(value != 0 for value in stored) or not isinstance(space, RGBSpace):
        background = decode_image(from_storage(_fill_pixel(stored, frame_of(pixels)), pixels.dtype), space, weighted)
    warped = warp_image(pixels, mapping, mode, background, decoder(space, weighted), encoder(space, weighted))
    return wrap_like(warped, image)


def warp_labels(labels: torch.Tensor, mapping: Mapping, fill: Fill) -> torch.Tensor:
    """Read [N, C, H, W] labels at the nearest pixel."""
    frame = frame_of(labels)
    covered = sample(torch.ones_like(labels[:, :1], dtype=frame.dtype), mapping, "nearest") > 0
    background = _fill_pixel(_fill_values(fill, labels.shape[-3]), frame)
    return torch.where(covered, sample(labels.to(frame.dtype), mapping, "nearest"), background).to(labels.dtype)


def _pair(values: Any, name: str, image: torch.Tensor) -> list[Value]:
    """An (x, y) pair of settings, from a sequence or from the last dimension of a tensor."""
    parts = values.unbind(-1) if isinstance(values, torch.Tensor) and values.ndim else values
    if not isinstance(parts, Sequence) or len(parts) != 2:
        raise ValueError(f"Expected {name} as an (x, y) pair or a tensor of shape [..., 2], got {values!r}.")
    return [per_image(part, name, image) for part in parts]


def _is(value: Value, number: float) -> bool:
    return not isinstance(value, torch.Tensor) and value == number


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
    pixels = check_image(image, color_space(space))
    if isinstance(shear, Sequence) and len(shear) == 1:
        shear = (shear[0], shear[0])
    elif not isinstance(shear, Sequence) and not (
        isinstance(shear, torch.Tensor) and shear.ndim > pixels.ndim - 3 and shear.shape[-1] == 2
    ):
        shear = (shear, 0.0)
    angle, scale = per_image(angle, "angle", pixels), per_image(scale, "scale", pixels, low=1e-9)
    translate, shear = _pair(translate, "translate", pixels), _pair(shear, "shear", pixels)
    if _is(scale, 1) and all(_is(value, 0) for value in (angle, *translate, *shear)):
        return image.clone()
    center = None if center is None else _pair(center, "center", pixels)
    return warp(
        image,
        affine_mapping(frame_of(pixels), angle, translate, scale, shear, center),
        interpolation,
        fill,
        space,
        alpha,
    )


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
    pixels = check_image(image, color_space(space))
    frame, angle = frame_of(pixels), per_image(angle, "angle", pixels)
    center = None if center is None else _pair(center, "center", pixels)
    if center is None and not isinstance(angle, torch.Tensor) and angle % 90 == 0:
        quarters = int(angle // 90) % 4
        if quarters % 2 == 0 or expand or frame.height == frame.width:
            turned = rearrange(lambda values: values.rot90(quarters, (-2, -1)), pixels)
            return wrap_like(keep_layout(turned, pixels), image)
    size = None
    if expand:
        if any(isinstance(value, torch.Tensor) for value in (angle, *(center or ()))):
            raise ValueError(
                "Expected numbers for angle and center with expand=True, since they set the output's size."
            )
        # Asking torchvision keeps the size equal to that of the masks which it rotates.
        nothing = torch.empty(0, 1, frame.height, frame.width, device="cpu", dtype=torch.float32)
        size = tv_functional.rotate(nothing, angle, expand=True, center=center).shape[-2:]
    return warp(image, affine_mapping(frame, -angle, center=center, size=size), interpolation, fill, space, alpha)


def _corners(points: Any, name: str, image: torch.Tensor) -> list[list[Value]]:
    corners = points.unbind(-2) if isinstance(points, torch.Tensor) and points.ndim > 1 else points
    if not isinstance(corners, Sequence) or len(corners) != 4:
        raise ValueError(f"Expected {name} as four (x, y) corners or a tensor of shape [..., 4, 2], got {points!r}.")
    return [_pair(corner, name, image) for corner in corners]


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
    pixels = check_image(image, color_space(space))
    if coefficients is None:
        matrix = homography(_corners(startpoints, "startpoints", pixels), _corners(endpoints, "endpoints", pixels))
    else:
        parts = coefficients.unbind(-1) if isinstance(coefficients, torch.Tensor) else coefficients
        if len(parts) != 8 or startpoints is not None or endpoints is not None:
            raise ValueError("Expected either startpoints and endpoints, or eight coefficients with both set to None.")
        matrix = [*[per_image(part, "coefficients", pixels) for part in parts], 1.0]
    return warp(image, perspective_mapping(frame_of(pixels), matrix), interpolation, fill, space, alpha)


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
    pixels = check_image(image, color_space(space))
    frame, count = frame_of(pixels), pixels.shape[0] if pixels.ndim > 3 else 1
    shape = list(displacement.shape) if isinstance(displacement, torch.Tensor) else None
    if shape is None or shape[1:] != [frame.height, frame.width, 2] or (shape[0] != 1 and shape[0] != count):
        expected = f"[1 or {count}, {frame.height}, {frame.width}, 2]"
        raise ValueError(
            f"Expected displacement as a tensor of shape {expected}, got {shape or type(displacement).__name__}."
        )
    return warp(image, elastic_mapping(frame, displacement.squeeze(0)), interpolation, fill, space, alpha)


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
    pixels = check_image(image, color_space(space))
    frame = frame_of(pixels)
    coefficients = [per_image(k, name, pixels) for k, name in ((k1, "k1"), (k2, "k2"), (k3, "k3"))]
    if all(_is(k, 0) for k in coefficients):
        return image.clone()
    half_diagonal = (frame.height**2 + frame.width**2) ** 0.5 / 2
    focal = half_diagonal if focal_length is None else per_image(focal_length, "focal_length", pixels, low=1e-9)
    center = None if center is None else _pair(center, "center", pixels)
    return warp(image, radial_mapping(frame, coefficients, center, focal), interpolation, fill, space, alpha)
