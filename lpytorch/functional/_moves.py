"""Steps that move or replace stored values, and those that change their type or scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch._memo import memoize
from lpytorch.compiler.program import Fetch, Formula
from lpytorch.compiler.storage import TOP_CODES
from lpytorch.functional._light import into_light
from lpytorch.functional._pictures import Fill, Picture
from lpytorch.passes.pipeline import Held
from lpytorch.passes.sampling import padded
from lpytorch.pixel import Channel, Color, clamp, floor, where


def add_pad(picture: Picture, margins: Sequence[int], fill: Fill = 0, mode: str = "constant") -> None:
    """`margins` are left, top, right and bottom. A negative one crops."""
    left, top, right, bottom = margins
    if left or top or right or bottom:
        picture.clip()
        picture.make_room()
        values = picture.fill_values(fill, as_stored=True) if mode == "constant" else []
        if values:
            picture.encode()
        picture.sample(
            padded(mode), [left, top], picture.height + top + bottom, picture.width + left + right, fill=values
        )


def add_crop(picture: Picture, top: int, left: int, height: int, width: int) -> None:
    """What lies outside the picture counts as 0, as in torchvision."""
    if top < 0 or left < 0 or top + height > picture.height or left + width > picture.width:
        add_pad(picture, (-left, -top, left + width - picture.width, top + height - picture.height))
    elif height != picture.height or width != picture.width:
        picture.crop(top, left, height, width)


def _erased(pixel: Color, place: Color, box: Sequence[Channel], values: Sequence[Channel]) -> Color:
    (x, y), (top, left, height, width) = place, box
    inside = (y >= top) & (y < top + height) & (x >= left) & (x < left + width)
    return tuple([where(inside, values[c % len(values)], channel) for c, channel in enumerate(pixel)])


def _erase_flat(pixel: Color, place: Color, *settings: Channel) -> Color:
    return _erased(pixel, place, settings[:4], settings[4:])


def _erase_noisy(pixel: Color, noise: Fetch, place: Color, *box: Channel) -> Color:
    return _erased(pixel, place, box, noise(place[1] - box[0], place[0] - box[1], 1)[0])


def add_erase(picture: Picture, box: Sequence[Any], values: Sequence[float] | torch.Tensor) -> None:
    """Fill (top, left, height, width) with a colour, or from the corner of a [..., C, H, W] patch."""
    picture.clip()
    picture.encode()
    if isinstance(values, torch.Tensor):
        patch, leading = values.to(picture.source.device, picture.dtype), picture.shape[:-3]
        patch = patch.reshape(*patch.shape[:-3], *[1] * (len(leading) + 3 - patch.ndim), *patch.shape[-3:])
        picture.apply(_erase_noisy, box, images=[patch.expand(*leading, -1, -1, -1)], grid=True, fetched=True)
    else:
        picture.apply(_erase_flat, [*box, *picture.fill_values(values, as_stored=True)], grid=True)


def _normalized(pixel: Color, *settings: Channel) -> Color:
    count = len(settings) // 2
    return tuple([(channel - settings[c % count]) * settings[count + c % count] for c, channel in enumerate(pixel)])


def add_normalize(picture: Picture, mean: Sequence[float], std: Sequence[float]) -> None:
    """One mean and one deviation, or one of each a channel."""
    picture.encode()
    picture.apply(_normalized, [*mean, *[1 / value for value in std]])
    picture.rescaled = True


@memoize
def _binned(top: int) -> Formula:
    """torchvision's bins, which are all equally wide. Where it would wrap around, this clips."""
    return lambda pixel: tuple([floor(clamp(channel, 0.0, 1.0) * (top + 1 - 1e-3)) / top for channel in pixel])


def add_dtype(picture: Picture, dtype: torch.dtype, scale: bool) -> None:
    """Between floats, from integers to floats, or with `scale` from floats to uint8."""
    given = picture.dtype
    if given != dtype:
        picture.set_dtype(dtype)
        if dtype in TOP_CODES:
            picture.encode()
            picture.apply(_binned(TOP_CODES[dtype]))
        elif given in TOP_CODES and not scale:
            add_normalize(picture, [0.0], [1 / TOP_CODES[given]])


def _permuted(pixel: Color, *order: Channel) -> Color:
    picked = [pixel[0]] * len(order)
    for source in range(1, len(order)):
        picked = [where(wanted == source, pixel[source], so_far) for wanted, so_far in zip(order, picked, strict=True)]
    return (*picked, *pixel[len(order) :])


def add_permutation(picture: Picture, order: Sequence[int]) -> None:
    """Of the first channels. The order is a setting, so that one kernel serves all."""
    if picture.held is not None and not picture.held.bounded:
        picture.encode()
    picture.apply(_permuted, order)


class Snapshot(NamedTuple):
    pixels: torch.Tensor
    held: Held | None
    shape: tuple[int, ...]
    dtype: torch.dtype


def snapshot(picture: Picture) -> Snapshot:
    pixels = picture.current("only some pictures take the next step, and the others are kept as they are")
    return Snapshot(pixels, picture.held, picture.shape, picture.dtype)


def select(new: Color, old: Color, chosen: Channel) -> Color:
    return tuple([where(chosen > 0, a, b) for a, b in zip(new, old, strict=True)])


def restore_unless(picture: Picture, before: Snapshot, chosen: Any) -> None:
    """Undo what was done since the snapshot, for each picture whose `chosen` is 0."""
    if picture.shape != before.shape or picture.dtype != before.dtype:
        raise ValueError(
            f"Expected a step that only some pictures take to keep their shape and dtype; it turns "
            f"{list(before.shape)} {before.dtype} into {list(picture.shape)} {picture.dtype}. "
            "Use per_sample=False for it."
        )
    picture.clip()
    if before.held is None:
        picture.encode()
    else:
        into_light(picture, before.held.space, before.held.weighted)
    picture.apply(select, [chosen], images=[before.pixels])
