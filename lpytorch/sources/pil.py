"""Moving PIL images in and out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch.backends.torch_state import CPU
from lpytorch.plan.ops import Form
from lpytorch.plan.plan import Box

_MODES = {"1": "L", "La": "LA", "PA": "RGBA", "RGBa": "RGBA"}
_MODES |= dict.fromkeys(("P", "RGBX", "CMYK", "YCbCr", "HSV", "LAB"), "RGB")
STORED_CHANNELS = {"L": 1, "LA": 2, "RGB": 4, "RGBA": 4}


def color_mode(image: PIL.Image.Image) -> str:
    """Gray or RGB, with alpha if the image has any kind of transparency."""
    mode = _MODES.get(image.mode, image.mode)
    return mode + "A" if mode in ("L", "RGB") and image.has_transparency_data else mode


def from_pil(image: PIL.Image.Image) -> torch.Tensor:
    """The values as they are stored: for a palette image, its indices."""
    array = np.array(image)
    return torch.from_numpy(np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))).permute(2, 0, 1)


class PilSource(NamedTuple):
    """An 8-bit image in one of `STORED_CHANNELS`' modes. RGB comes with the unused fourth byte that Pillow keeps."""

    image: PIL.Image.Image

    @property
    def shape(self) -> tuple[int, ...]:
        return STORED_CHANNELS[self.image.mode], self.image.height, self.image.width

    @property
    def form(self) -> Form:
        channels = STORED_CHANNELS[self.image.mode]
        return Form(torch.uint8, channels, (0, 1, 2) if channels == 1 else (1, 2, 0))

    @property
    def device(self) -> torch.device:
        return CPU

    def read(self, window: Callable[[], Box]) -> torch.Tensor:
        """Pasting takes one plain copy of the window, where `from_pil` takes three of the whole image."""
        image = self.image
        if STORED_CHANNELS[image.mode] != 4:
            return from_pil(image)
        image.load()
        (top, left, height, width), (columns, rows) = window(), image.size
        array = np.empty((rows + 1, columns, 4), np.uint8)  # Pillow wants room for whole rows from the corner on.
        corner = array.reshape(-1)[4 * (top * columns + left) :]
        target = PIL.Image.frombuffer("RGBX", (width, height), corner, "raw", "RGBX", 4 * columns, 1)
        target.im.paste(image.im, (-left, -top, columns - left, rows - top))
        return torch.from_numpy(array[:rows].transpose(2, 0, 1))


def to_pil(pixels: torch.Tensor) -> Any:
    """A PIL image where Pillow has a mode for these pixels, and an `Image` tensor otherwise."""
    pixels = pixels.as_subclass(torch.Tensor)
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
