"""Moving PIL images in and out."""

from typing import Any

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch.functional._checks import plain

_MODES = {"1": "L", "La": "LA", "PA": "RGBA", "RGBa": "RGBA"}
_MODES |= dict.fromkeys(("P", "RGBX", "CMYK", "YCbCr", "HSV", "LAB"), "RGB")


def color_mode(image: PIL.Image.Image) -> str:
    """Gray or RGB, with alpha if the image has any kind of transparency."""
    mode = _MODES.get(image.mode, image.mode)
    return mode + "A" if mode in ("L", "RGB") and image.has_transparency_data else mode


def from_pil(image: PIL.Image.Image) -> torch.Tensor:
    """The values as they are stored: for a palette image, its indices."""
    array = np.array(image)
    return torch.from_numpy(np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))).permute(2, 0, 1)


def padded_rgb(image: PIL.Image.Image) -> torch.Tensor:
    """An RGB image with the fourth byte that Pillow keeps. That takes one plain copy, where `from_pil` takes three."""
    image.load()
    array = np.empty((image.height, image.width, 4), np.uint8)
    target = PIL.Image.frombuffer("RGBX", image.size, array, "raw", "RGBX", 0, 1)
    target.im.paste(image.im, (0, 0, *image.size))
    return torch.from_numpy(array.transpose(2, 0, 1))


def to_pil(pixels: torch.Tensor) -> Any:
    """A PIL image where Pillow has a mode for these pixels, and an `Image` tensor otherwise."""
    pixels = plain(pixels)
    deep = len(pixels) == 1 and pixels.dtype in (torch.uint16, torch.float32, torch.int32, torch.bool)
    if pixels.ndim != 3 or not (pixels.dtype == torch.uint8 or deep):
        return tv_tensors.Image(pixels)
    return PIL.Image.fromarray(pixels.detach().permute(1, 2, 0).squeeze(-1).numpy())


def to_mode_of(pixels: torch.Tensor, like: PIL.Image.Image) -> PIL.Image.Image:
    """The inverse of `from_pil`, with the palette and the transparent colour."""
    image: PIL.Image.Image = to_pil(pixels)
    if pixels.dtype == torch.uint8 and image.mode != like.mode:
        image = PIL.Image.frombytes(like.mode, image.size, image.tobytes())
    if like.mode in ("P", "PA") and like.palette is not None:
        image.putpalette(like.getpalette(like.palette.mode) or [], like.palette.mode)
    image.info.update(like.info)
    return image
