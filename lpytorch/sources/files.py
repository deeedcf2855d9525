"""A picture file as a source: its header is read at once, and its pixels when a plan asks for them."""

import io
import os
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import PIL.Image
import torch

from lpytorch._warnings import warn
from lpytorch.backends.torch_state import CPU
from lpytorch.plan.ops import Form
from lpytorch.plan.plan import Box
from lpytorch.sources import jpeg, pillow_files, turbojpeg
from lpytorch.sources.exif import NO_EXIF
from lpytorch.sources.headers import Header, UnreadableFile, damaged
from lpytorch.sources.icc import DamagedProfile
from lpytorch.sources.profiles import Conversion, Engine, conversion_for, from_adobe_rgb

_FIRST_SIDEWAYS = 5  # From this orientation on, the stored rows are the picture's columns.


def _read_header(stream: BinaryIO) -> Header:
    start = stream.read(len(jpeg.MAGIC))
    if not start:
        raise damaged("it is empty")
    return jpeg.read_header(stream) if start == jpeg.MAGIC else pillow_files.read_header(stream)


class FileSource:
    """8-bit RGB. Rows and columns are exchanged if the orientation says so; its flips are left to ops.

    So is a `conversion` by curves and a matrix. One by Little CMS is done here, on the window.
    """

    form, device = Form(torch.uint8, 3, (1, 2, 0)), CPU

    def __init__(self, file: Any, profile: bool, orient: bool) -> None:
        self.file: str | bytes = os.path.abspath(os.fsdecode(file)) if not isinstance(file, bytes) else file
        try:
            with io.BytesIO(self.file) if isinstance(self.file, bytes) else open(self.file, "rb") as stream:
                header = _read_header(stream)
                self._length = stream.seek(0, os.SEEK_END)
        except UnreadableFile as problem:
            raise self._named(problem) from None
        self.orientation = header.exif.orientation(header.xmp) if orient else 1
        self.conversion = self._conversion(header) if profile else None
        # The metadata is not kept, since a data set may hold a million files.
        has_metadata = header.profile or header.xmp or header.exif is not NO_EXIF
        self._header = header._replace(profile=None, exif=NO_EXIF, xmp=b"") if has_metadata else header
        sides = header.height, header.width
        self.shape = (3, *(sides if self.orientation < _FIRST_SIDEWAYS else sides[::-1]))

    @property
    def name(self) -> str:
        return f"the picture of {len(self.file)} bytes" if isinstance(self.file, bytes) else self.file

    def _named(self, problem: UnreadableFile) -> UnreadableFile:
        return UnreadableFile(f"Cannot read {self.name}: {problem}")

    def _conversion(self, header: Header) -> Conversion:
        if header.profile is None:
            return from_adobe_rgb() if header.mode == "RGB" and header.exif.is_adobe_rgb else None
        try:
            return conversion_for(header.profile, header.mode)
        except DamagedProfile as problem:
            warn(
                f"The colour profile of {self.name} is damaged ({problem}), so it is read as sRGB. "
                "Pass profile=False to ignore profiles."
            )
            return None

    def _decode(self, window: Box) -> np.ndarray:
        data, header = self.file, self._header
        if isinstance(data, str):
            with open(data, "rb", buffering=0) as stream:
                data = stream.read()
        if len(data) != self._length:
            raise UnreadableFile("it has changed since it was opened. Open it again.")
        pixels = turbojpeg.decode(data, header, window, self.name) if header.first_scan else None
        return pillow_files.decode(data, header) if pixels is None else pixels

    def _in_rgb(self, stored: np.ndarray, window: Box) -> np.ndarray:
        top, left, height, width = window
        part, mode = np.s_[top : top + height, left : left + width], "CMYK" if stored.shape[2] == 4 else "RGB"
        image = PIL.Image.frombytes(mode, (width, height), stored[part].tobytes())
        pixels = np.empty((*stored.shape[:2], 3), np.uint8)
        image = self.conversion.apply(image) if isinstance(self.conversion, Engine) else image.convert("RGB")
        pixels[part] = np.asarray(image)
        return pixels

    def read(self, window: Callable[[], Box]) -> torch.Tensor:
        (top, left, height, width), is_sideways = window(), self.orientation >= _FIRST_SIDEWAYS
        box = (left, top, width, height) if is_sideways else (top, left, height, width)
        try:
            pixels = self._decode(box)
        except UnreadableFile as problem:
            raise self._named(problem) from None
        if pixels.shape[2] == 4 or isinstance(self.conversion, Engine):
            pixels = self._in_rgb(pixels, box)
        return torch.from_numpy(pixels.transpose((2, 1, 0) if is_sideways else (2, 0, 1)))
