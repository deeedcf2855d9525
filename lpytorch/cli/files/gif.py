"""Still GIF."""

import numpy as np
import PIL.Image
import torch

from lpytorch.cli.files.base import PillowFile
from lpytorch.sources.pil import to_pil


class Gif(PillowFile):
    MAGIC, FORMAT = rb"GIF8[79]a", "GIF"

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.lost += [
            f"its {what}"
            for mark, what in ((b"XMP DataXMP", "XMP"), (b"ICCRGBG1012", "colour profile"))
            if mark in data
        ]

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        pixels = np.array(to_pil(stored).convert("RGBA"))
        hidden = pixels[..., 3] < 128
        room = 255 if hidden.any() else 256
        colors, indices = np.unique(
            np.where(hidden[..., None], pixels[~hidden][:1, :3].sum(0), pixels[..., :3]).reshape(-1, 3),
            axis=0,
            return_inverse=True,
        )
        if len(colors) > room:
            self.lost.append(f"all of the edit's colours, since a GIF holds {room}")
            reduced = PIL.Image.fromarray(pixels[..., :3]).quantize(room)
            colors, indices = np.array(reduced.getpalette()), np.array(reduced)
        if (pixels[..., 3] % 255).any():
            self.lost.append("the edit's partial transparency")
        image = PIL.Image.fromarray(np.where(hidden, 255, indices.reshape(hidden.shape)).astype(np.uint8))
        image.putpalette(colors.astype(np.uint8).tobytes().ljust(768, b"\0"))
        return self.save(image, transparency=255 if hidden.any() else None, comment=self.info.get("comment"))
