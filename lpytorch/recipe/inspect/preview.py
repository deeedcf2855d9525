"""A sheet that shows a sample, and what a recipe makes of it."""

import colorsys
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import PIL.Image
import PIL.ImageDraw
import torch
from torch.utils._pytree import tree_leaves, tree_map
from torchvision import tv_tensors, utils
from torchvision.transforms import v2

from lpytorch.functional.color.convert import convert
from lpytorch.functional.geometry.resize import resize
from lpytorch.image.checks import plain
from lpytorch.image.files import is_file
from lpytorch.image.opening import open_colors
from lpytorch.recipe.coordinates import AROUND
from lpytorch.recipe.inspect.random_state import random_state_kept
from lpytorch.recipe.inspect.record import Taken, record
from lpytorch.recipe.items import like, picture_places
from lpytorch.sources.pil import to_pil

_SIDE, _GAP, _BACKGROUND = 256, 6, (60, 60, 60)
_MOST_MASKS = 256


def _color(number: int) -> tuple[int, ...]:
    """Steps of the golden angle keep neighbouring labels apart."""
    return tuple([round(255 * value) for value in colorsys.hsv_to_rgb((0.15 + number * 0.382) % 1, 0.9, 1.0)])


def _as_codes(item: Any, steps: Sequence[Taken]) -> torch.Tensor:
    """The first picture of a batch or a clip as 8-bit sRGB, with normalisation and conversions undone."""
    pixels = (plain(item) if isinstance(item, torch.Tensor) else open_colors(item).pixels()).detach().cpu()
    pixels = pixels.reshape(-1, *(pixels.shape[-3:] if pixels.ndim > 2 else (1, *pixels.shape)))[0]
    space, unit = "srgb", "degrees"
    for member in [taken.member for taken in steps[::-1] if taken.when is not False]:
        if type(member).__name__.endswith(("Normalize", "Denormalize")):
            mean, std = [torch.as_tensor(values, device="cpu").view(-1, 1, 1) for values in (member.mean, member.std)]
            pixels = (pixels - mean) / std if type(member).__name__ == "Denormalize" else pixels * std + mean
        elif isinstance(member, v2.ToDtype) and not member.scale and pixels.is_floating_point() and pixels.max() > 8:
            pixels = pixels / 255
        elif hasattr(member, "source") and hasattr(member, "target"):
            space, unit = member.target, getattr(member, "hue_unit", unit)
            break
    if space == "srgb" and pixels.is_floating_point():
        pixels = pixels.clamp(0, 1)
    pixels = convert(pixels[:4], space, "srgb", dtype=torch.uint8, hue_unit=unit)
    return pixels[: 1 if len(pixels) < 3 else 3].expand(3, -1, -1)


def _with_masks(tile: torch.Tensor, masks: torch.Tensor, is_batch: bool) -> torch.Tensor:
    """A label map gets a colour for each label, and a stack of masks one for each mask."""
    masks = masks[0] if is_batch and masks.ndim > 2 else masks
    if not masks.numel():
        return tile
    masks = (masks.round() if masks.is_floating_point() else masks).long().reshape(-1, *masks.shape[-2:])
    masks = plain(resize(tv_tensors.Mask(masks), tile.shape[-2:], "nearest-exact"))
    labels = [label for label in masks.unique().tolist() if label][:_MOST_MASKS] if len(masks) == 1 else []
    layers = masks == torch.tensor(labels, device="cpu").view(-1, 1, 1) if labels else masks != 0
    colors = [_color(label) for label in labels or range(1, len(layers) + 1)]
    drawn: torch.Tensor = utils.draw_segmentation_masks(tile, layers, 0.45, colors)
    return drawn


def _outline(canvas: PIL.ImageDraw.ImageDraw, item: Any, size: Sequence[int]) -> None:
    values = plain(item).detach().cpu().float()
    scale = torch.tensor([size[1] / item.canvas_size[1], size[0] / item.canvas_size[0]], device="cpu")
    if isinstance(item, tv_tensors.KeyPoints):
        for x, y in (values.reshape(-1, 2) * scale).tolist():
            canvas.ellipse((x - 3, y - 3, x + 3, y + 3), _color(0), "black")
        return
    is_rotated = tv_tensors.is_rotated_bounding_format(item.format)
    values = v2.functional.convert_bounding_box_format(values, item.format, "XYXYXYXY" if is_rotated else "XYXY")
    corners = values if is_rotated else values[..., AROUND]
    for box in (corners.reshape(-1, 4, 2) * scale).tolist():
        canvas.line([tuple(corner) for corner in (*box, box[0])], _color(0), 2)


def _tile(sample: Any, steps: Sequence[Taken]) -> PIL.Image.Image:
    items = tree_leaves(sample)
    pictures = [items[place] for place in picture_places(items)]
    pictures += [v2.functional.to_image(item) for item in items if isinstance(item, np.ndarray) and item.ndim >= 2]
    if not pictures or getattr(pictures[0], "ndim", 2) < 2:
        raise ValueError("Expected a picture in the sample to preview, and found none.")
    codes = _as_codes(pictures[0], steps)
    scale = _SIDE / max(codes.shape[1:])
    size = [max(1, round(side * scale)) for side in codes.shape[1:]]
    tile = resize(codes, size, "nearest-exact" if scale > 2 else "bilinear")
    for masks in [item for item in items if isinstance(item, tv_tensors.Mask)]:
        tile = _with_masks(tile, plain(masks).detach().cpu(), getattr(pictures[0], "ndim", 3) > 3)
    image: PIL.Image.Image = to_pil(tile)
    for item in items:
        if isinstance(item, (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
            _outline(PIL.ImageDraw.Draw(image), item, size)
    return image


def _fresh(item: Any) -> Any:
    """A step may work in place."""
    return like(plain(item).clone(), item) if isinstance(item, torch.Tensor) else item


def preview(recipe: Any, inputs: Sequence[Any], count: int) -> PIL.Image.Image:
    if not (isinstance(count, int) and count >= 0):
        raise ValueError(f"Expected count as a whole number of draws, got {count!r}.")
    with random_state_kept(), torch.no_grad():
        tiles = [_tile(list(inputs), ())]
        for _ in range(count):
            tiles.append(_tile(*record(recipe, tree_map(_fresh, list(inputs), is_leaf=is_file))))
    columns = math.ceil(math.sqrt(len(tiles)))
    width, height = [max(sides) + _GAP for sides in zip(*[tile.size for tile in tiles], strict=True)]
    sheet = PIL.Image.new("RGB", (columns * width + _GAP, -(-len(tiles) // columns) * height + _GAP), _BACKGROUND)
    for number, tile in enumerate(tiles):
        left, top = number % columns * width, number // columns * height
        sheet.paste(tile, (left + (width + _GAP - tile.width) // 2, top + (height + _GAP - tile.height) // 2))
    PIL.ImageDraw.Draw(sheet).text((2 * _GAP, 2 * _GAP), "original", "white", stroke_width=2, stroke_fill="black")
    return sheet
