"""Ops that move or replace stored values: crops, flips, pads, erasing and shuffling channels."""

from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.compiler.program import Fetch
from lpytorch.image.picture import Fill, Picture, check_size
from lpytorch.pixel import Channel, Color, Traced, where
from lpytorch.plan.planner import Planner
from lpytorch.plan.samplers import padded
from lpytorch.plan.slots import Slot


def add_flip(picture: Picture, dim: int, signs: Any = None) -> None:
    """Along dimension -2 or -1. With `signs`, only the pictures whose sign is -1 are flipped."""
    picture.note_move("flip", (dim,), picture.height, picture.width)
    picture.add(Planner.flip, (dim,), () if signs is None else (signs,))


def _plan_pad(planner: Planner, mode: str, is_wide: bool, *numbers: Slot) -> None:
    left, top, height, width, *fill = numbers
    planner.clip()
    if is_wide and planner.computes:
        planner.encode()
        planner.end_pass("the steps so far would also be computed for a wide margin")
    planner.make_room()
    if fill:
        planner.encode()
    planner.sample(padded(mode), [left, top], height, width, fill=fill)
    planner.finite = planner.finite and not (fill and planner.dtype.is_floating_point)  # A float fill may be NaN.


def _add_margins(
    picture: Picture, left: int, top: int, height: int, width: int, fill: Fill, mode: str, is_wide: bool = False
) -> None:
    check_size(height, width)
    values = picture.fill_values(fill, as_stored=True) if mode == "constant" else []
    picture.add(_plan_pad, (mode, is_wide), (left, top, height, width, *values))
    picture.height, picture.width = height, width


def add_pad(
    picture: Picture, margins: Sequence[int], fill: Fill = 0, mode: str = "constant", is_wide: bool = False
) -> None:
    """`margins` are left, top, right and bottom. It `is_wide` if they often hold more pixels than the picture."""
    left, top, right, bottom = margins
    height, width = picture.height + top + bottom, picture.width + left + right
    picture.note_move("pad" if mode == "constant" else "pad from the picture", (-top, -left), height, width)
    if left or top or right or bottom:
        _add_margins(picture, left, top, height, width, fill, mode, is_wide)


def add_crop(picture: Picture, top: Any, left: Any, height: int, width: int) -> None:
    """What lies outside the picture counts as 0, as in torchvision. A corner for each picture must lie inside."""
    picture.note_move("crop", (top, left), height, width)
    if type(top) is not int and isinstance(top, (torch.Tensor, Traced)):
        picture.add(Planner.crop, (False,), (top, left, height, width))
    elif top < 0 or left < 0 or top + height > picture.height or left + width > picture.width:
        _add_margins(picture, -left, -top, height, width, 0, "constant")
    elif (height != picture.height) | (width != picture.width):
        picture.add(Planner.crop, (True,), (top, left, height, width))
    picture.height, picture.width = height, width


def _for_each_picture(field: torch.Tensor, source: torch.Tensor) -> list[torch.Tensor]:
    leading = source.shape[:-3]
    field = field.reshape(*field.shape[:-3], *[1] * (len(leading) + 3 - field.ndim), *field.shape[-3:])
    return [field.to(source.device).expand(*leading, -1, -1, -1)]


def beside_source(planner: Planner, field: Slot) -> Slot:
    """A [..., C, H, W] tensor whose leading dimensions are a picture's first ones, made ready for a pass to read."""
    return planner.call(_for_each_picture, 1, field, planner.source)[0]


def _erased(pixel: Color, place: Color, box: Sequence[Channel], values: Sequence[Channel]) -> Color:
    (x, y), (top, left, height, width) = place, box
    inside = (y >= top) & (y < top + height) & (x >= left) & (x < left + width)
    return tuple([where(inside, values[c % len(values)], channel) for c, channel in enumerate(pixel)])


def _erase_flat(pixel: Color, place: Color, *settings: Channel) -> Color:
    return _erased(pixel, place, settings[:4], settings[4:])


def _erase_noisy(pixel: Color, noise: Fetch, place: Color, *box: Channel) -> Color:
    return _erased(pixel, place, box, noise(place[1] - box[0], place[0] - box[1], 1)[0])


def _plan_erase(planner: Planner, from_patch: bool, *numbers: Slot) -> None:
    planner.clip()
    planner.encode()
    if from_patch:
        planner.apply(_erase_noisy, numbers[:4], images=[beside_source(planner, numbers[4])], grid=True, fetched=True)
    else:
        planner.apply(_erase_flat, numbers, grid=True)
    planner.finite = planner.finite and not planner.dtype.is_floating_point


def add_erase(picture: Picture, box: Sequence[Any], values: Sequence[float] | torch.Tensor) -> None:
    """Fill (top, left, height, width) with a colour, or from the corner of a [..., C, H, W] patch."""
    if isinstance(values, torch.Tensor):
        picture.add(_plan_erase, (True,), (*box, values.to(picture.dtype)))
    else:
        picture.add(_plan_erase, (False,), (*box, *picture.fill_values(values, as_stored=True)))


def _permuted(pixel: Color, *order: Channel) -> Color:
    picked = [pixel[0]] * len(order)
    for source in range(1, len(order)):
        picked = [where(wanted == source, pixel[source], so_far) for wanted, so_far in zip(order, picked, strict=True)]
    return (*picked, *pixel[len(order) :])


def _plan_permutation(planner: Planner, *order: Slot) -> None:
    if planner.pending_encode is not None and not planner.pending_encode.bounded:
        planner.encode()
    planner.apply(_permuted, order)


def add_permutation(picture: Picture, order: Sequence[int]) -> None:
    """Of the first channels. The order is among the numbers, so that one kernel serves all."""
    picture.add(_plan_permutation, (), tuple(order))
