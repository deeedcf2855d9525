"""BMP."""

import struct

import torch

from lpytorch.cli.errors import FileProblem
from lpytorch.cli.files.base import PillowFile
from lpytorch.sources.pil import to_pil

_V4_HEADER = 108


class Bmp(PillowFile):
    MAGIC, FORMAT = rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "BMP"

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        if data[14] >= _V4_HEADER and data[70:74] in (b"DEBM", b"KNIL"):
            raise FileProblem("it has a colour profile, which cannot be kept in a BMP. Convert it to PNG first")

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        data = self.save(to_pil(stored), dpi=self.info.get("dpi"))
        if len(stored) != 4:
            return data
        # Pillow writes alpha under the old header, where readers ignore it. The newer one names the channels.
        masks = struct.pack("<4I4s", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
        header = (struct.pack("<I", _V4_HEADER) + data[18:30] + struct.pack("<I", 3) + data[34:54] + masks).ljust(
            _V4_HEADER, b"\0"
        )
        start = 14 + _V4_HEADER
        return b"BM" + struct.pack("<III", start + len(data) - 54, 0, start) + header + data[54:]
