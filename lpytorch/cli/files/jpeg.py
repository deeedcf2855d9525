"""JPEG."""

import io

import PIL.Image
import torch

from lpytorch.cli.files.base import VipsFile
from lpytorch.sources.exif import Exif
from lpytorch.sources.jpeg import END, EXIF, FRAMES, LOST_DATA, SCAN, XMP, segments

# The index of further pictures, and the announcement of a gain map among them.
_FURTHER_PICTURES = (b"MPF\0", b"urn:iso:std:iso:ts:21496")


def _is_metadata(marker: int, segment: bytes) -> bool:
    """Adobe's segment says how the colours were coded, so it belongs to the pixels."""
    return (0xE0 <= marker <= 0xEF or marker == 0xFE) and not (marker == 0xEE and segment[4:9] == b"Adobe")


class Jpeg(VipsFile):
    MAGIC, KIND = rb"\xff\xd8\xff", "jpeg"
    LOST_DATA = LOST_DATA

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.open_header(unlimited=True)  # MAX_PIXELS is the limit.
        places = list(segments(data))
        end = places[-1][2] if places and places[-1][0] == END else len(data)
        self._sampling = next((data[start + 11 : stop : 3] for marker, start, stop in places if marker in FRAMES), b"")
        metadata = [segment for marker, start, stop in places if _is_metadata(marker, segment := data[start:stop])]
        self._kept = [segment for segment in metadata if not segment[4:].startswith(_FURTHER_PICTURES)]
        self.exif = Exif(next((segment[4:] for segment in metadata if segment.startswith(EXIF, 4)), b""))
        self.xmp = b"".join(segment for segment in metadata if segment.startswith(XMP, 4))
        if len(self._kept) < len(metadata):
            self.lost.append("its further pictures, such as an HDR gain map or a preview")
        elif len(data[end:].strip(b"\0\xff")) > 16:
            self.lost.append(f"the {len(data) - end} bytes after its end, which may be a video or a depth map")

    def _pixels(self, stored: torch.Tensor, quality: int) -> bytes:
        interlace = bool(self.field("interlaced"))
        if self._sampling in (b"\x21\x11\x11", b"\x22\x12\x12"):  # libvips does not write 4:2:2.
            buffer, image = io.BytesIO(), PIL.Image.fromarray(stored.permute(1, 2, 0).contiguous().numpy())
            image.save(buffer, "JPEG", quality=quality, subsampling="4:2:2", progressive=interlace)
            return buffer.getvalue()
        subsample = "on" if self._sampling == b"\x22\x11\x11" else "off"
        return self.bare(stored, Q=quality, subsample_mode=subsample, interlace=interlace, optimize_coding=True)

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        data, exif = self._pixels(stored, quality), self.exif.prefix + self.exif.data
        parts = [
            part[:4] + self.exif.updated(*stored.shape[1:]) if exif and part[4:] == exif else part
            for part in self._kept
        ]
        for marker, start, end in segments(data):
            if marker == SCAN:  # All that follows is pixels.
                parts.append(data[start:])
                break
            if not _is_metadata(marker, data[start:end]):
                parts.append(data[start:end])
        return b"".join([b"\xff\xd8", *parts])
