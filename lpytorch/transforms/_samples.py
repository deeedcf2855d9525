"""Finding the pictures in a sample."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch.backends.torch_state import abstraction
from lpytorch.functional._checks import not_a_tensor
from lpytorch.functional._pictures import TENSOR_PICTURES, Picture
from lpytorch.functional._pil import color_mode

_PICTURE_TYPES = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image)
_NOTICED = (torch.Tensor, PIL.Image.Image, np.ndarray)


class Batch(NamedTuple):
    count: int  # type: ignore[assignment]
    device: torch.device


def _blank(shape: Sequence[int]) -> torch.Tensor:
    return torch.empty(shape, device="meta")


# Few, since each one that is kept can pin a freed picture's memory in glibc's heap.
_shared_blank = functools.lru_cache(maxsize=8)(_blank)


def blank(shape: Sequence[int]) -> torch.Tensor:
    """A stand-in for a picture, since a draw looks only at sizes."""
    return _blank(shape) if abstraction(()) else _shared_blank(shape)


def in_colors(item: Any) -> Any:
    """For a draw that counts channels: a PIL image has those of the colours that it is read as, whatever its mode."""
    if not isinstance(item, PIL.Image.Image):
        return item
    return blank((PIL.Image.getmodebands(color_mode(item)), item.height, item.width))


def kind_of(item: Any) -> type:
    return item.kind if isinstance(item, Picture) else type(item)


def is_picture(item: Any) -> bool:
    """Whether an item that torchvision hands to a transform is a picture, not a mask, boxes or keypoints."""
    return isinstance(item, (Picture, *_PICTURE_TYPES)) or (
        isinstance(item, torch.Tensor) and not isinstance(item, tv_tensors.TVTensor)
    )


def picture_places(items: list[Any]) -> list[int]:
    """torchvision's rule: a plain tensor is a picture only if it is the first and no other picture is there."""
    typed = [place for place, item in enumerate(items) if issubclass(kind_of(item), _PICTURE_TYPES)]
    return typed or [place for place, item in enumerate(items) if is_picture(item)][:1]


def lone_place(items: list[Any]) -> int | None:
    """Where the picture is, if all else is labels that no known step touches, whatever type the picture becomes."""
    found = None
    for place, item in enumerate(items):
        if found is None and (type(item) in TENSOR_PICTURES or isinstance(item, PIL.Image.Image)):
            found = place
        elif type(item) is not torch.Tensor and isinstance(item, _NOTICED):
            return None
    return found


def refuse_arrays(items: list[Any]) -> None:
    """torchvision would pass a NumPy picture through unchanged. Arrays beside a real picture are just labels."""
    arrays = [item for item in items if isinstance(item, np.ndarray) and item.ndim >= 2]
    if arrays and not any(is_picture(item) and getattr(item, "ndim", 3) >= 3 for item in items):
        raise not_a_tensor(arrays[0])


def batch_of(items: list[Any]) -> Batch | None:
    """The batch that the pictures form, or None if there are not several items to draw for."""
    counts, device = [], None
    for item in filter(is_picture, items):
        pixels = item.original if isinstance(item, Picture) else item
        batched = isinstance(pixels, torch.Tensor) and pixels.ndim > 3 + issubclass(kind_of(item), tv_tensors.Video)
        counts.append(pixels.shape[0] if batched else 1)
        device = pixels.device if batched else device
    if any(count != counts[0] for count in counts):
        raise ValueError(
            f"Expected one batch size with per_sample=True, got {sorted(set(counts))}. Transform them separately."
        )
    return None if device is None or counts[0] <= 1 else Batch(counts[0], device)


def check_masks(item: Any, count: int) -> None:
    """In a batch whose items each have their own geometry, only masks say which item they belong to."""
    if not isinstance(item, tv_tensors.Mask):
        raise ValueError(
            f"With per_sample=True, {type(item).__name__} cannot be matched to the {count} items of the batch. "
            "Transform each sample before batching, or use per_sample=False."
        )
    if item.ndim < 3 or item.shape[0] != count:
        raise ValueError(f"Expected masks of shape [{count}, ..., H, W] with per_sample=True, got {list(item.shape)}.")
