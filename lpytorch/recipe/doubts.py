"""Warnings for samples whose items are probably not what torchvision's rules take them for. They change no result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchvision import tv_tensors

from lpytorch._warnings import warn_once
from lpytorch.recipe.items import is_picture

_LEAST_SIDE = 16  # Of a tensor that is surely a picture.


def _looks_like_picture(item: torch.Tensor) -> bool:
    return item.ndim > 2 and item.shape[-3] in (1, 3) and min(item.shape[-2:]) >= _LEAST_SIDE


def check_first_tensor(items: Sequence[Any], place: int) -> None:
    """Among plain tensors, the first is the picture."""
    first = items[place]
    for later in items[place + 1 :]:
        if type(later) is torch.Tensor and later.ndim > 2 and not torch.compiler.is_compiling():
            is_larger = later.shape[-2:].numel() > first.shape[-2:].numel()
            if is_larger and _looks_like_picture(later) and not _looks_like_picture(first):
                warn_once(
                    "first tensor",
                    f"The sample's first plain tensor, of {list(first.shape)}, is transformed as its picture, as in "
                    f"torchvision, and the one of {list(later.shape)} is not. "
                    "Wrap pictures in tv_tensors.Image or Video.",
                )


def check_arrays(items: Sequence[Any], name: str) -> None:
    """A conversion to tensors makes a picture of every array."""
    planes = [x for x in items if isinstance(x, np.ndarray) and x.ndim > 1 and x.shape[2:] in ((), (1,))]
    others = [x for x in items if is_picture(x) or (isinstance(x, np.ndarray) and x.shape[2:] in ((3,), (4,)))]
    if others and (labels := [plane for plane in planes if plane.dtype.kind in "biu"]):
        warn_once(
            "array as mask",
            f"{name} makes a picture of the {labels[0].dtype} array of {list(labels[0].shape)}, so later steps would "
            "blend and normalise it. If it holds labels, wrap it in tv_tensors.Mask first.",
        )


def check_canvas(kind: type, size: Sequence[int], picture_size: Sequence[int], name: str, may_scale: bool) -> None:
    """For an annotation that a step is about to move. With `may_scale`, it only has to be in proportion."""
    if not issubclass(kind, (tv_tensors.Mask, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)) or len(size) != 2:
        return
    (height, width), (rows, columns) = size, picture_size
    slack = (rows + columns + height + width) * may_scale  # Either may have been rounded.
    if abs(height * columns - width * rows) > slack or not (may_scale or height == rows):
        warn_once(
            ("canvas", name, kind),
            f"{name} got a {kind.__name__} of {height}x{width} beside a picture of {rows}x{columns}, so they will not "
            "stay aligned. Resize both to one size first. For a file that its EXIF turns, see orient=False.",
        )
