"""AVIF and HEIC, which share a container."""

import importlib
import re

import PIL.features
import torch

from lpytorch.cli.errors import FileProblem
from lpytorch.cli.files.base import PillowFile
from lpytorch.sources.pil import to_pil

# Code points of ITU-T H.273 that mean sRGB or say nothing, which is what Pillow writes.
_PLAIN_PRIMARIES, _PLAIN_CURVES = (1, 2), (1, 2, 6, 13)


class _Heif(PillowFile):
    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        start = data.find(b"meta")
        boxes = data[start : start + int.from_bytes(data[start - 4 : start], "big")]
        coded = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
        if coded and not self.profile and (coded[1][0] not in _PLAIN_PRIMARIES or coded[2][0] not in _PLAIN_CURVES):
            raise FileProblem(
                f"its colour coding ({coded[1][0]}/{coded[2][0]}, such as HDR) cannot be kept. Export it as sRGB"
            )
        depth = max([bits[0] for bits in re.findall(rb"pixi\0{4}[\1-\4](.)", boxes, re.DOTALL)], default=8)
        if depth > 8:
            self.lost.append(f"its {depth} bits, of which 8 are written")
        if b"tmap" in boxes or re.search(rb"auxC\0{4}(?![\w:]*(alpha|auxid:1))", boxes):
            self.lost.append("its further pictures, such as an HDR gain map or a depth map")

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        exif = self.exif.updated(*stored.shape[1:])
        return self.save(
            to_pil(stored), quality=quality, icc_profile=self.profile, exif=exif, xmp=self.xmp, subsampling="4:4:4"
        )


class Avif(_Heif):
    MAGIC, FORMAT = rb".{4}ftyp(.{4}){0,6}?avi[fs]", "AVIF"

    def __init__(self, data: bytes) -> None:
        if "avif" not in PIL.features.get_supported():
            raise FileProblem('AVIF needs a newer Pillow. Install it with: pip install "pillow>=11.3"')
        super().__init__(data)


class Heic(_Heif):
    MAGIC, FORMAT = rb".{4}ftyp(he[iv][cxms]|m[is]f1)", "HEIF"

    def __init__(self, data: bytes) -> None:
        try:
            importlib.import_module("pillow_heif").register_heif_opener()
        except ImportError:
            raise FileProblem("HEIC needs an optional package. Install it with: pip install pillow-heif") from None
        super().__init__(data)
