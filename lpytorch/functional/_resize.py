"""Resizing in linear light."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms import InterpolationMode

from lpytorch.backends.layout import keep_layout
from lpytorch.backends.taps import Resampling
from lpytorch.compiler.storage import rearrange
from lpytorch.functional._checks import check_image, per_image, wrap_like
from lpytorch.functional._interpolation import RESIZE_MODES, Interpolation, mode_name
from lpytorch.functional._light import decoder, encoder, weights_by_alpha
from lpytorch.passes.bands import in_bands
from lpytorch.passes.separable import filter_image
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.space import ColorSpace

Window = tuple[torch.Tensor, torch.Tensor] | None
_SEQUENCES = (list, tuple)
_INTEGERS: tuple[Any, ...] = (int, torch.SymInt, numbers.Integral)


def whole_numbers(values: Any, name: str) -> list[int]:
    """One or two positive integers, as a list."""
    found: list[Any] = list(values) if isinstance(values, _SEQUENCES) else [values]
    if not (1 <= len(found) <= 2 and all(isinstance(value, _INTEGERS) and value > 0 for value in found)):
        raise ValueError(f"Expected {name} as one or two positive integers, got {values!r}.")
    return [value if isinstance(value, _INTEGERS[:2]) else int(value) for value in found]


def output_size(height: int, width: int, size: int | Sequence[int] | None, max_size: int | None) -> tuple[int, int]:
    """torchvision's rules, except that a very thin picture keeps one pixel."""
    if height == 0 or width == 0:
        raise ValueError(f"Expected a picture with pixels to resize, got height {height} and width {width}.")
    sides = None if size is None else whole_numbers(size, "size")
    if sides is not None and len(sides) == 2:
        if max_size is not None:
            raise ValueError(f"Expected max_size only with a single size, the shorter side; got size={size}. Drop one.")
        return sides[0], sides[1]
    short, long = (width, height) if width <= height else (height, width)
    if sides is None:
        if max_size is None:
            raise ValueError("Expected size, max_size or both; got neither.")
        short, long = max_size * short // long, whole_numbers(max_size, "max_size")[0]
    else:
        short, long = sides[0], sides[0] * long // short
        if max_size is not None and max_size <= short:
            raise ValueError(f"Expected max_size to be greater than size={short}, got {max_size}.")
        if max_size is not None and long > max_size:
            short, long = max_size * short // long, max_size
    short = short if short > 0 else 1
    return (long, short) if width <= height else (short, long)


def _nearest_indices(values: torch.Tensor, dim: int, count: int, mode: str, window: Window) -> torch.Tensor:
    if window is None:
        offset = torch.zeros(1, dtype=torch.int64, device=values.device)
        length = offset + values.shape[dim]
    else:
        offset, length = (part.view(*values.shape[:-3], 1, 1) for part in window)
    outputs = torch.arange(count, device=values.device, dtype=torch.float32) + (0.5 if mode == "nearest-exact" else 0.0)
    # Dividing by a tensor rounds as torch's kernel does. By a number, CUDA would multiply by its reciprocal.
    scale = length.float() / torch.full_like(length, count).float()
    return offset + torch.minimum((outputs * scale).long(), length - 1)


def pick_nearest(values: torch.Tensor, size: Sequence[int], mode: str, windows: Sequence[Window]) -> torch.Tensor:
    """Nearest-neighbour resizing of [..., C, H, W] in any dtype, picking the pixels that torch picks."""
    down = _nearest_indices(values, -2, size[0], mode, windows[0])[..., None]
    across = _nearest_indices(values, -1, size[1], mode, windows[1])[..., None, :]

    def pick(source: torch.Tensor, rows: slice) -> torch.Tensor:
        lines = source.gather(-2, down[..., rows, :].expand(*source.shape[:-2], -1, source.shape[-1]))
        return lines.gather(-1, across.expand(*lines.shape[:-1], -1))

    def band(rows: slice) -> torch.Tensor:
        return keep_layout(rearrange(lambda source: pick(source, rows), values), values)

    return in_bands(band, values, size)


def _resample(
    image: torch.Tensor,
    size: tuple[int, int],
    interpolation: Interpolation,
    antialias: bool | None,
    space: ColorSpace,
    alpha: str,
    windows: tuple[Window, Window] = (None, None),
) -> torch.Tensor:
    mode, weighted = mode_name(interpolation, RESIZE_MODES), weights_by_alpha(alpha)
    if mode == "lanczos" and not antialias:
        raise ValueError("Expected antialias=True with Lanczos interpolation. Set it, or choose bicubic.")
    height, width = image.shape[-2:]
    if windows[0] is None and size[0] == height and size[1] == width:
        return image.clone()
    if mode in ("nearest", "nearest-exact"):
        return pick_nearest(image, size, mode, windows)
    down = Resampling(height, size[0], mode, bool(antialias), windows[0])
    across = Resampling(width, size[1], mode, bool(antialias), windows[1])
    return filter_image(image, down, across, decoder(space, weighted), encoder(space, weighted))


def resize(
    image: torch.Tensor,
    size: int | Sequence[int] | None,
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    max_size: int | None = None,
    antialias: bool | None = True,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Resize in linear light, with torchvision's arguments: `size` is (height, width) or the shorter side.

    `interpolation` is nearest, nearest-exact, bilinear, bicubic or Lanczos. The last two overshoot at edges: floats
    keep that, and integers clip. Colours are weighted by alpha, unless ``alpha="data"``.

    >>> checkerboard = torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8)
    >>> LF.resize(checkerboard, 1)
    tensor([[[188]]], dtype=torch.uint8)
    """
    space = color_space(space)
    pixels = check_image(image, space)
    target = output_size(pixels.shape[-2], pixels.shape[-1], size, max_size)
    return wrap_like(_resample(pixels, target, interpolation, antialias, space, alpha), image)


def crop_windows(image: torch.Tensor, top: Any, left: Any, height: Any, width: Any) -> tuple[Window, Window]:
    """Each image's (offset, length) down and across, moved inside the picture."""

    def whole(value: Any, name: str) -> torch.Tensor:
        spread = torch.zeros(image.shape[:-3], device=image.device) + per_image(value, name, image)
        return spread.detach().round().long().reshape(-1)

    def window(offset: torch.Tensor, length: torch.Tensor, limit: int) -> Window:
        offset = offset.clamp(0, limit - 1)
        return offset, torch.minimum(length.clamp(min=1), limit - offset)

    return (
        window(whole(top, "top"), whole(height, "height"), image.shape[-2]),
        window(whole(left, "left"), whole(width, "width"), image.shape[-1]),
    )


def resized_crop(
    image: torch.Tensor,
    top: int | torch.Tensor,
    left: int | torch.Tensor,
    height: int | torch.Tensor,
    width: int | torch.Tensor,
    size: int | Sequence[int],
    interpolation: Interpolation = InterpolationMode.BILINEAR,
    antialias: bool | None = True,
    *,
    space: SpaceLike = "srgb",
    alpha: str = "straight",
) -> torch.Tensor:
    """Crop and `resize` in one pass. What lies outside the picture counts as 0, as in torchvision.

    The box may be tensors with one whole number an image. Such boxes are cut to the picture, have no gradient, and need
    `size` as (height, width).

    >>> LF.resized_crop(torch.rand(2, 3, 64, 64), torch.tensor([0, 20]), 8, 32, 32, (16, 16)).shape
    torch.Size([2, 3, 16, 16])
    """
    space = color_space(space)
    pixels = check_image(image, space)
    if (
        isinstance(top, torch.Tensor)
        or isinstance(left, torch.Tensor)
        or isinstance(height, torch.Tensor)
        or isinstance(width, torch.Tensor)
    ):
        sides = whole_numbers(size, "size")
        if len(sides) != 2:
            raise ValueError(f"Expected size as (height, width) when each image has its own box, got {size!r}.")
        windows = crop_windows(pixels, top, left, height, width)
        return wrap_like(
            _resample(pixels, (sides[0], sides[1]), interpolation, antialias, space, alpha, windows), image
        )

    whole_numbers((height, width), "the crop's height and width")
    rows, columns = pixels.shape[-2:]
    if top < 0 or left < 0 or top + height > rows or left + width > columns:
        before = max(-left, 0), max(-top, 0)
        margins = (before[0], max(left + width - columns, 0), before[1], max(top + height - rows, 0))
        pixels = keep_layout(torch.nn.functional.pad(pixels, margins), pixels)
        left, top = left + before[0], top + before[1]
    cropped = pixels[..., top : top + height, left : left + width]
    target = output_size(height, width, size, None)
    return wrap_like(_resample(cropped, target, interpolation, antialias, space, alpha), image)
