"""WebP."""

import torch

from lpytorch.cli.errors import FileProblem
from lpytorch.cli.files.base import SEVERAL, VipsFile
from lpytorch.sources.exif import Exif

_PIXELS = (b"ALPH", b"VP8 ", b"VP8L")
_FLAGS = {b"ICCP": 0x20, b"EXIF": 0x08, b"XMP ": 0x04}
_ALPHA = 0x10


def _chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    found, start = [], 12
    while start + 8 <= min(len(data), 8 + int.from_bytes(data[4:8], "little")):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        found.append((data[start : start + 4], data[start + 8 : start + 8 + length]))
        start += 8 + length + length % 2
    return found


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + len(content).to_bytes(4, "little") + content + bytes(len(content) % 2)


class WebP(VipsFile):
    MAGIC, KIND = rb"RIFF.{4}WEBP", "webp"

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.open_header()
        if (self.field("n-pages") or 1) > 1:
            raise FileProblem(SEVERAL)
        chunks = dict(_chunks(data))
        self._lossless = b"VP8L" in chunks or chunks.get(b"ANMF", b"")[16:20] == b"VP8L"
        self._kept = [chunk for chunk in _chunks(data) if chunk[0] not in (*_PIXELS, b"VP8X", b"ANIM", b"ANMF")]
        self.exif, self.xmp = Exif(chunks.get(b"EXIF", b"")), chunks.get(b"XMP ", b"")

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        data = self.bare(stored, **({"lossless": True, "exact": True} if self._lossless else {"Q": quality}))
        channels, height, width = stored.shape
        kept = [
            (name, self.exif.updated(height, width) if name == b"EXIF" else content) for name, content in self._kept
        ]
        flags = sum(_FLAGS.get(name, 0) for name in dict(kept)) + _ALPHA * (channels == 4)
        header = bytes([flags, 0, 0, 0]) + (width - 1).to_bytes(3, "little") + (height - 1).to_bytes(3, "little")
        pixels = [chunk for chunk in _chunks(data) if chunk[0] in _PIXELS]
        chunks = [*[c for c in kept if c[0] == b"ICCP"], *pixels, *[c for c in kept if c[0] != b"ICCP"]]
        chunks = [(b"VP8X", header), *chunks] if len(chunks) > 1 else chunks
        return _chunk(b"RIFF", b"".join([b"WEBP", *[_chunk(*chunk) for chunk in chunks]]))
