"""Reading and writing picture files."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

import pyvips
import torch

from lpytorch.cli import png
from lpytorch.cli.errors import FileProblem
from lpytorch.cli.profiles import PROFILE, Coding, coding_of, to_tensor, to_vips
from lpytorch.spaces.catalog import SpaceLike

MAX_PIXELS = 500_000_000

_MAGIC = {
    "jpeg": rb"\xff\xd8\xff",
    "png": rb"\x89PNG\r\n\x1a\n",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "webp": rb"RIFF.{4}WEBP",
}
_DTYPES = {"uchar": torch.uint8, "ushort": torch.uint16, "float": torch.float32}
_COLOR_BANDS = {"b-w": 1, "grey16": 1, "srgb": 3, "rgb": 3, "rgb16": 3, "scrgb": 3, "cmyk": 4}
# Fields that describe the old pixels or their coding. The thumbnail would show the picture before the edit.
_STALE = {
    *(
        "width",
        "height",
        "bands",
        "format",
        "coding",
        "interpretation",
        "xoffset",
        "yoffset",
        "xres",
        "yres",
        "filename",
    ),
    *("palette", "bits-per-sample", "jpeg-thumbnail-data", "vips-sequential"),
}
# libjpeg calls lost data a warning, and says the same of harmless quirks that many cameras have.
_LOST_DATA = re.compile(r"premature end|bad huffman|bad arithmetic|instead of rst", re.IGNORECASE)

pyvips.cache_set_max(0)  # Its cache would hold on to the pixels of past files.


def describe(error: pyvips.Error) -> str:
    lines = [line.strip() for line in (error.detail or error.message).splitlines() if line.strip()]
    return "; ".join(dict.fromkeys(lines[:3]))


def check_size(height: int, width: int, what: str) -> None:
    if height * width > MAX_PIXELS:
        raise FileProblem(f"{what} {width}x{height} pixels, above the limit of {MAX_PIXELS // 10**6} megapixels")


class PictureFile:
    """A file whose header has been read and accepted. Its format comes from its content, not its name."""

    def __init__(self, path: Path) -> None:
        self._data = path.read_bytes()
        kinds = [kind for kind, magic in _MAGIC.items() if re.match(magic, self._data, re.DOTALL)]
        if not kinds:
            raise FileProblem("the file is empty" if not self._data else "it is not a JPEG, PNG, TIFF or WebP file")
        self._kind = kinds[0]
        self._header = header = self._open("error")
        self.height, self.width = header.height, header.width
        self.orientation = self._field("orientation") or 1
        check_size(self.height, self.width, "it has")
        if (self._field("n-pages") or 1) > 1 or (self._kind == "png" and png.is_animated(self._data)):
            raise FileProblem("it is animated or has several pages, and all but one would be lost. Split it first")
        self._bands = _COLOR_BANDS.get(header.interpretation, 0)
        if header.format not in _DTYPES or not 0 < self._bands <= header.bands <= self._bands + 1:
            held = f"{header.bands} {header.format} channels of {header.interpretation}"
            raise FileProblem(f"it holds {held}. Export it as gray, RGB or CMYK with 8 or 16 bits")
        self._chunks = png.color_chunks(self._data) if self._kind == "png" else {}

    def _open(self, fail_on: str) -> Any:
        options = {} if self._kind == "webp" else {"unlimited": True}  # MAX_PIXELS is the limit.
        load = getattr(pyvips.Image, f"{self._kind}load_buffer")
        try:
            return load(self._data, access="sequential", fail_on=fail_on, **options)
        except pyvips.Error as error:
            raise FileProblem(f"it is damaged ({describe(error)})") from None

    def _field(self, name: str) -> Any:
        return self._header.get(name) if self._header.get_typeof(name) else None

    def _untagged_space(self) -> SpaceLike:
        return "linear_srgb" if self._header.format == "float" else png.space_of(self._chunks)

    def coding(self) -> Coding:
        return coding_of(self._field(PROFILE), self._bands, _DTYPES[self._header.format], self._untagged_space)

    def read(self) -> torch.Tensor:
        """The stored values as [C, H, W], not rotated."""
        try:
            if self._kind == "jpeg":
                try:
                    return to_tensor(self._open("warning"))
                except (pyvips.Error, FileProblem) as warning:
                    if _LOST_DATA.search(str(warning)):
                        raise
            return to_tensor(self._open("error"))
        except pyvips.Error as error:
            raise FileProblem(f"it is damaged ({describe(error)})") from None

    def _save_options(self, stored: torch.Tensor, quality: int) -> dict[str, Any]:
        interlace = bool(self._field("interlaced"))
        if self._kind == "jpeg":
            subsample = "on" if self._field("jpeg-chroma-subsample") == "4:2:0" else "off"
            return {"Q": quality, "subsample_mode": subsample, "interlace": interlace, "optimize_coding": True}
        if self._kind == "png":
            return {"bitdepth": 8 * stored.element_size(), "palette": False, "interlace": interlace, "filter": 0xF8}
        if self._kind == "tiff":
            return {"compression": "deflate", "bigtiff": stored.nbytes > 2**31}
        return {"lossless": True, "exact": True} if _is_lossless_webp(self._data) else {"Q": quality}

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        """A file like this one, with its profile and metadata, that holds other values."""
        header = self._header
        image = to_vips(stored, header.interpretation).copy(xres=header.xres, yres=header.yres)
        for name in header.get_fields():
            if name not in _STALE:
                image.set_type(header.get_typeof(name), name, header.get(name))
        data: bytes = getattr(image, f"{self._kind}save_buffer")(**self._save_options(stored, quality))
        return png.with_chunks(data, self._chunks) if self._chunks else data


def _is_lossless_webp(data: bytes) -> bool:
    start = 12
    while start < len(data) and data[start : start + 4] not in (b"VP8 ", b"VP8L"):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 8 + length + length % 2
    return data[start : start + 4] == b"VP8L"


def write_atomically(path: Path, data: bytes) -> None:
    """The partial file's name follows from the output's, so a run that resumes clears away what a killed one left."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".lpytorch-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.part")
    partial.unlink(missing_ok=True)
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
