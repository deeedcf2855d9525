"""What every format provides, and the two libraries that code the pixels."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator
from typing import Any

import PIL.Image
import pyvips
import torch

from lpytorch.cli.errors import FileProblem
from lpytorch.cli.profiles import PROFILE, StoredColors, coding_of, to_tensor, to_vips
from lpytorch.sources.exif import Exif
from lpytorch.sources.headers import MAX_PIXELS
from lpytorch.sources.pil import color_mode, from_pil
from lpytorch.sources.pillow_files import opened
from lpytorch.spaces.catalog import SpaceLike

SEVERAL = "it is animated or has several pages, and all but one would be lost. Split it first"
_DTYPES = {"uchar": torch.uint8, "ushort": torch.uint16, "float": torch.float32}
_COLOR_BANDS = {"b-w": 1, "grey16": 1, "srgb": 3, "rgb": 3, "rgb16": 3, "scrgb": 3, "cmyk": 4}

pyvips.cache_set_max(0)  # Its cache would hold on to the pixels of past files.


def describe(error: pyvips.Error) -> str:
    lines = [line.strip() for line in (error.detail or error.message).splitlines() if line.strip()]
    return "; ".join(dict.fromkeys(lines[:3]))


@contextlib.contextmanager
def _warnings(pattern: str) -> Iterator[list[str]]:
    """The warnings of libvips that match. Some of its decoders only log what went wrong."""
    found: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if re.search(pattern, record.getMessage(), re.IGNORECASE):
            found.append(record.getMessage().removeprefix("VIPS: "))
        return True

    logging.getLogger("pyvips").addFilter(note)
    try:
        yield found
    finally:
        logging.getLogger("pyvips").removeFilter(note)


def check_size(height: int, width: int, what: str) -> None:
    if height * width > MAX_PIXELS:
        raise FileProblem(f"{what} {width}x{height} pixels, above the limit of {MAX_PIXELS // 10**6} megapixels")


class PictureFile:
    """A file whose header has been accepted. Its channels are `bands` of colour, perhaps alpha, and `spare` others."""

    MAGIC: bytes
    height: int
    width: int
    bands: int
    spare = 0
    dtype = torch.uint8
    profile: bytes | None = None
    exif = Exif(b"")
    xmp = b""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.lost: list[str] = []  # What `encode` cannot keep, for the user to be told.

    @property
    def orientation(self) -> int:
        return self.exif.orientation(self.xmp)

    def untagged_space(self) -> SpaceLike:
        return "linear_srgb" if self.dtype.is_floating_point else "adobe_rgb" if self.exif.is_adobe_rgb else "srgb"

    def coding(self, is_linear: bool = False) -> StoredColors:
        """With `is_linear`, values without a profile are linear light, as in a raw frame."""
        untagged = (lambda: "linear_srgb") if is_linear else self.untagged_space
        return coding_of(self.profile, self.bands, self.dtype, untagged)

    def read(self) -> torch.Tensor:
        """The stored values as [C, H, W], not rotated."""
        raise NotImplementedError

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        """A file like this one, with its profile and metadata, that holds other values."""
        raise NotImplementedError


class VipsFile(PictureFile):
    """libvips decodes it. It writes the pixels alone, since it would rewrite or drop the metadata."""

    KIND: str
    # Decoders call lost data a warning, and say the same of harmless quirks that many cameras have.
    LOST_DATA: str | None = None

    def open_header(self, **options: Any) -> None:
        self._options = options
        self.header = header = self._open("error")
        self.height, self.width, self.profile = header.height, header.width, self.field(PROFILE)
        check_size(self.height, self.width, "it has")
        self.bands = self.color_bands()
        if header.format not in _DTYPES or not 0 < self.bands <= header.bands - self.spare <= self.bands + 1:
            held = f"{header.bands} {header.format} channels of {header.interpretation}"
            raise FileProblem(f"it holds {held}. Export it as gray, RGB or CMYK with 8 or 16 bits")
        self.dtype = _DTYPES[header.format]

    def color_bands(self) -> int:
        return _COLOR_BANDS.get(self.header.interpretation, 0)

    def unreadable(self, error: pyvips.Error) -> FileProblem:
        return FileProblem(f"it is damaged ({describe(error)})")

    def _open(self, fail_on: str) -> Any:
        try:
            return getattr(pyvips.Image, f"{self.KIND}load_buffer")(
                self.data, access="sequential", fail_on=fail_on, **self._options
            )
        except pyvips.Error as error:
            raise self.unreadable(error) from None

    def field(self, name: str) -> Any:
        return self.header.get(name) if self.header.get_typeof(name) else None

    def read(self) -> torch.Tensor:
        lost: list[str] = []
        if self.LOST_DATA:
            with _warnings(self.LOST_DATA) as lost:
                try:
                    return to_tensor(self._open("warning"))
                except (pyvips.Error, FileProblem) as warning:
                    if re.search(self.LOST_DATA, str(warning), re.IGNORECASE):
                        raise (self.unreadable(warning) if isinstance(warning, pyvips.Error) else warning) from None
        with _warnings(self.LOST_DATA or "$^") as again:
            try:
                pixels = to_tensor(self._open("error"))
            except pyvips.Error as error:
                raise self.unreadable(error) from None
        if lost and again:  # All threads share the log, so a warning is this file's only if it comes again.
            raise FileProblem(f"it is damaged ({again[0]})")
        return pixels

    def bare(self, stored: torch.Tensor, **options: Any) -> bytes:
        image = to_vips(stored, self.header.interpretation)
        return bytes(getattr(image, f"{self.KIND}save_buffer")(keep=0, **options))


class PillowFile(PictureFile):
    """Pillow decodes and encodes it, in 8 bits."""

    FORMAT: str

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        with opened(io.BytesIO(data), [self.FORMAT]) as image:
            frames, (self.width, self.height) = getattr(image, "n_frames", 1), image.size
            self.info, self.bands = dict(image.info), 1 if color_mode(image) in ("L", "LA") else 3
        if frames > 1:
            raise FileProblem(SEVERAL)
        check_size(self.height, self.width, "it has")
        self.profile, self.exif = self.info.get("icc_profile") or None, Exif(self.info.get("exif") or b"")
        self.xmp = self.info.get("xmp") or b""

    def read(self) -> torch.Tensor:
        with opened(io.BytesIO(self.data), [self.FORMAT]) as image:
            return from_pil(image.convert(color_mode(image)))

    def save(self, image: PIL.Image.Image, **options: Any) -> bytes:
        buffer = io.BytesIO()
        image.save(buffer, self.FORMAT, **{name: value for name, value in options.items() if value not in (None, b"")})
        return buffer.getvalue()
