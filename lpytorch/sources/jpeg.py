"""A JPEG file's header. Reading it here takes a tenth of Pillow's time."""

from lpytorch.sources.exif import NO_EXIF, Exif
from lpytorch.sources.headers import MODES, Header, UnreadableFile, check_pixel_count, damaged

MAGIC = b"\xff\xd8\xff"
FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
# libjpeg calls lost data a warning, and says the same of harmless quirks that many cameras have.
LOST_DATA = "premature end|bad huffman|bad arithmetic|instead of rst"
_SCAN, _END, _METADATA = 0xDA, 0xD9, (0xE1, 0xE2)
_FIRST_ARITHMETIC = 0xC9
_WITHOUT_LENGTH = frozenset((0x00, 0x01, 0xFF, *range(0xD0, 0xD9)))
_PROFILE = b"ICC_PROFILE\0"
_NO_PIXELS = "it ends before its pixels"


def read_header(data: bytes, file_length: int) -> Header | None:
    """`data` is the start of the file. None if the header goes on beyond it. Stray bytes are passed over."""
    frame, kind, exif, xmp = b"", 0, b"", b""
    chunks: dict[bytes, bytes] = {}
    place, last = 2, len(data) - 4
    while place <= last:
        marker, start = data[place + 1], place + 4
        if data[place] != 0xFF or marker in _WITHOUT_LENGTH:
            following = data.find(0xFF, place + 1)
            place = len(data) if following < 0 else following
            continue
        if marker == _SCAN:
            profile = b"".join([chunks[number] for number in sorted(chunks)]) if chunks else None
            height, width, mode = _read_frame(frame, kind, file_length - start)
            return Header(height, width, mode, profile, Exif(exif) if exif else NO_EXIF, xmp, start, kind & 3 == 2)
        if marker == _END:
            raise damaged(_NO_PIXELS)
        place += 2 + (data[place + 2] << 8 | data[place + 3])
        if place <= start:
            place = start
        elif marker in FRAMES:
            frame, kind = frame or data[start:place], kind or marker
        elif marker in _METADATA:
            content = data[start:place]
            if content.startswith(_PROFILE):
                chunks[content[len(_PROFILE) :][:1]] = content[len(_PROFILE) + 2 :]
            elif content.startswith(b"Exif\0\0"):
                exif = exif or content
            elif content.startswith(b"http://ns.adobe.com/xap/"):
                xmp = xmp or content
    if len(data) < file_length:
        return None
    raise damaged(_NO_PIXELS)


def _read_frame(frame: bytes, kind: int, bytes_left: int) -> tuple[int, int, str]:
    """The height, the width and the mode."""
    frame += b"\0\0\0\0\0\0"
    bits, height, width, channels = frame[0], frame[1] << 8 | frame[2], frame[3] << 8 | frame[4], frame[5]
    if not (height and width and channels):
        raise damaged("its header gives no size")
    if bits != 8 or channels not in MODES:
        raise UnreadableFile(f"it has {channels} channels of {bits} bits. Export it as gray, RGB or CMYK with 8 bits.")
    check_pixel_count(height, width)
    # Huffman coding takes at least a bit for each block. A decoder would take the memory before it found that out.
    if kind < _FIRST_ARITHMETIC and 8 * bytes_left < height * width // 64:
        raise damaged(f"it is too short for {width}x{height} pixels")
    return height, width, MODES[channels]
