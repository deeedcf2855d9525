"""Telling the items of a sample apart: pictures, annotations and labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch._memo import memoize
from lpytorch.image.checks import not_a_tensor
from lpytorch.image.picture import Picture
from lpytorch.recipe.coordinates import Points
from lpytorch.sources.pil import color_mode

_PICTURE_TYPES = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image)
_ANNOTATIONS = (tv_tensors.TVTensor, Points)


class Batch(NamedTuple):
    count: int  # type: ignore[assignment]
    device: torch.device


def blank(shape: Sequence[int]) -> torch.Tensor:
    return torch.empty(shape, device="meta")


def stand_ins(inputs: list[Any]) -> list[Any]:
    """For torchvision's draws, which look only at a picture's size and channels."""
    return [blank(item.shape) if isinstance(item, Picture) else item for item in inputs]


def in_colors(item: Any) -> Any:
    """For a draw that counts channels: a PIL image has those of the colours that it is read as, whatever its mode."""
    if not isinstance(item, PIL.Image.Image):
        return item
    return blank((PIL.Image.getmodebands(color_mode(item)), item.height, item.width))


def kind_of(item: Any) -> type:
    return item.kind if isinstance(item, Picture) else type(item)


def is_picture(item: Any) -> bool:
    """Whether an item that torchvision hands to a transform is a picture, not a mask, boxes or keypoints."""
    if isinstance(item, Picture):
        return not item.is_mask
    return isinstance(item, _PICTURE_TYPES) or (
        isinstance(item, torch.Tensor) and not isinstance(item, tv_tensors.TVTensor)
    )


@memoize
def roles_of(kinds: tuple[type, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The places of the pictures among items of these types, and those of the annotations.

    By torchvision's rule, a plain tensor is a picture only if it is the first and no other picture is there.
    """
    typed = [place for place, kind in enumerate(kinds) if issubclass(kind, _PICTURE_TYPES)]
    others = [place for place, kind in enumerate(kinds) if issubclass(kind, _ANNOTATIONS) and place not in typed]
    bare = [place for place, kind in enumerate(kinds) if issubclass(kind, torch.Tensor) and place not in others]
    return tuple(typed or bare[:1]), tuple(others)


def picture_places(items: list[Any]) -> tuple[int, ...]:
    return roles_of(tuple([kind_of(item) for item in items]))[0]


def refuse_arrays(items: list[Any]) -> None:
    """torchvision would pass a NumPy picture through unchanged. Arrays beside a real picture are just labels."""
    arrays = [item for item in items if isinstance(item, np.ndarray) and item.ndim >= 2]
    if arrays and not any(is_picture(item) and getattr(item, "ndim", 3) >= 3 for item in items):
        raise not_a_tensor(arrays[0])


def batch_of(items: list[Any]) -> Batch | None:
    """The batch that the pictures form, or None if there are not several items to draw for."""
    counts, device = [], None
    for item in filter(is_picture, items):
        batched = isinstance(item, (Picture, torch.Tensor)) and len(item.shape) > 3 + issubclass(
            kind_of(item), tv_tensors.Video
        )
        counts.append(item.shape[0] if batched else 1)
        device = item.device if batched else device
    if any(count != counts[0] for count in counts):
        raise ValueError(
            f"Expected one batch size with per_sample=True, got {sorted(set(counts))}. Transform them separately."
        )
    return None if device is None or counts[0] <= 1 else Batch(counts[0], device)


def check_masks(item: Any, count: int) -> None:
    """In a batch whose items each have their own geometry, only masks say which item they belong to."""
    kind = type(getattr(item, "given", item))
    if not issubclass(kind, tv_tensors.Mask):
        raise ValueError(
            f"With per_sample=True, {kind.__name__} cannot be matched to the {count} items of the batch. "
            "Transform each sample before batching, or use per_sample=False."
        )
    shape = [*item.shape[:-3], *item.shape[-2:]] if isinstance(item, Picture) else list(item.shape)
    if len(shape) < 3 or shape[0] != count:
        raise ValueError(f"Expected masks of shape [{count}, ..., H, W] with per_sample=True, got {shape}.")


def like(values: torch.Tensor, example: Any) -> Any:
    return tv_tensors.wrap(values, like=example) if isinstance(example, tv_tensors.TVTensor) else values
