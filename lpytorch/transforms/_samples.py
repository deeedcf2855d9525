"""Finding the pictures in a sample, and moving PIL images in and out."""

from typing import Any

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch.functional._checks import not_a_tensor, plain

_PICTURE_TYPES = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image)
_MODES = {"1": "L", "La": "LA", "PA": "RGBA", "RGBa": "RGBA"}
_MODES |= dict.fromkeys(("P", "RGBX", "CMYK", "YCbCr", "HSV", "LAB"), "RGB")


def is_picture(item: Any) -> bool:
    """Whether an item that torchvision hands to a transform is a picture, not a mask, boxes or keypoints."""
    return isinstance(item, _PICTURE_TYPES) or (
        isinstance(item, torch.Tensor) and not isinstance(item, tv_tensors.TVTensor)
    )


def picture_places(items: list[Any]) -> list[int]:
    """torchvision's rule: a plain tensor is a picture only if it is the first and no other picture is there."""
    typed = [place for place, item in enumerate(items) if isinstance(item, _PICTURE_TYPES)]
    return typed or [place for place, item in enumerate(items) if is_picture(item)][:1]


def refuse_arrays(items: list[Any]) -> None:
    """torchvision would pass a NumPy picture through unchanged. Arrays beside a real picture are just labels."""
    arrays = [item for item in items if isinstance(item, np.ndarray) and item.ndim >= 2]
    if arrays and not any(is_picture(item) and getattr(item, "ndim", 3) >= 3 for item in items):
        raise not_a_tensor(arrays[0])


def from_pil(image: PIL.Image.Image) -> torch.Tensor:
    """Gray or RGB, with alpha if the image has any kind of transparency."""
    mode = _MODES.get(image.mode, image.mode)
    if image.has_transparency_data and mode in ("L", "RGB"):
        mode += "A"
    array = np.array(image if mode == image.mode else image.convert(mode))
    return torch.from_numpy(np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))).permute(2, 0, 1)


def to_pil(pixels: torch.Tensor) -> Any:
    """A PIL image where Pillow has a mode for these pixels, and an `Image` tensor otherwise."""
    pixels = plain(pixels)
    if pixels.ndim != 3 or not (
        pixels.dtype == torch.uint8 or (len(pixels) == 1 and pixels.dtype in (torch.uint16, torch.float32))
    ):
        return tv_tensors.Image(pixels)
    return PIL.Image.fromarray(pixels.detach().permute(1, 2, 0).squeeze(-1).numpy())


def batch_of(items: list[Any]) -> tuple[int, torch.device] | None:
    """The size and device of the batch that the pictures form, or None if there are not several items to draw for."""
    counts, device = set(), None
    for item in filter(is_picture, items):
        batched = isinstance(item, torch.Tensor) and item.ndim > (4 if isinstance(item, tv_tensors.Video) else 3)
        counts.add(item.shape[0] if batched else 1)
        device = item.device if batched else device
    if len(counts) > 1:
        raise ValueError(
            f"Expected one batch size with per_sample=True, got {sorted(counts)}. Transform them separately."
        )
    return None if device is None or counts <= {0, 1} else (counts.pop(), device)
