"""A JPEG file's header. Reading it here takes a tenth of Pillow's time."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

from lpytorch.sources.exif import NO_EXIF, Exif
from lpytorch.sources.headers import MODES, Header, UnreadableFile, check_pixel_count, damaged

MAGIC = b"\xff\xd8\xff"
FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
# libjpeg calls lost data a warning, and says the same of harmless quirks that many cameras have.
LOST_DATA = "premature end|bad huffman|bad arithmetic|instead of rst"
_SCAN, _END, _APP1, _APP2 = 0xDA, 0xD9, 0xE1, 0xE2
_FIRST_ARITHMETIC = 0xC9
_WITHOUT_LENGTH = frozenset((0x00, 0x01, 0xFF, *range(0xD0, 0xD9)))
_PROFILE = b"ICC_PROFILE\0"
_READ = FRAMES | {_APP1, _APP2}
_SKIPPED = frozenset(range(0xFF00, 0x10000)) - {0xFF00 | marker for marker in (*_READ, *_WITHOUT_LENGTH, _SCAN, _END)}
_two_words = struct.Struct(">HH").unpack


def _segments(stream: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The markers and contents of the frame and the metadata, up to the first scan. Stray bytes are passed over."""
    stream.seek(2)
    while len(start := stream.read(4)) == 4:
        word, length = _two_words(start)
        if word in _SKIPPED:
            stream.seek(length - 2 if length > 2 else 0, 1)
        elif start[0] != 0xFF or (marker := start[1]) in _WITHOUT_LENGTH:
            ahead = start[1:] + stream.read(256)
            stream.seek((ahead + b"\xff").index(0xFF) - len(ahead), 1)
        elif marker == _SCAN:
            return
        elif marker == _END:
            break
        elif length > 2:
            yield marker, stream.read(length - 2)
    raise damaged("it ends before its pixels")


def read_header(stream: BinaryIO) -> Header:
    frame, kind, exif, xmp, chunks = b"", 0, b"", b"", {}
    for marker, content in _segments(stream):
        if marker in FRAMES:
            frame, kind = frame or content, kind or marker
        elif content.startswith(_PROFILE):
            chunks[content[len(_PROFILE) :][:1]] = content[len(_PROFILE) + 2 :]
        elif content.startswith(b"Exif\0\0"):
            exif = exif or content
        elif content.startswith(b"http://ns.adobe.com/xap/"):
            xmp = xmp or content
    bits, height, width, channels = struct.unpack_from(">BHHB", frame.ljust(6, b"\0"))
    if not (height and width and channels):
        raise damaged("its header gives no size")
    if bits != 8 or channels not in MODES:
        raise UnreadableFile(f"it has {channels} channels of {bits} bits. Export it as gray, RGB or CMYK with 8 bits.")
    check_pixel_count(height, width)
    first_scan = stream.tell()
    # Huffman coding takes at least a bit for each block. A decoder would take the memory before it found that out.
    if kind < _FIRST_ARITHMETIC and 8 * (stream.seek(0, os.SEEK_END) - first_scan) < height * width // 64:
        raise damaged(f"it is too short for {width}x{height} pixels")
    profile = b"".join([chunks[number] for number in sorted(chunks)]) if chunks else None
    return Header(
        height,
        width,
        MODES[channels],
        profile,
        Exif(exif) if exif else NO_EXIF,
        xmp,
        first_scan,
        is_progressive=kind & 3 == 2,
    )
