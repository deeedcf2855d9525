"""An EXIF block. It is only ever changed in place, since maker notes hold offsets into it."""

import functools
import re

from lpytorch.sources.directories import Entry, Layout

ORIENTATION, PHOTO, GPS, INTEROPERABILITY = 274, 34665, 34853, 40965
SIZE_TAGS = (40963, 40962)
_COLOR_SPACE, _THUMBNAIL = 40961, (513, 514)


class Exif:
    def __init__(self, block: bytes, start: int | None = None) -> None:
        """`start` is the place of the main directory, if it is not the first."""
        self.prefix = b"Exif\0\0" if block.startswith(b"Exif\0\0") else b""
        self.data = block[len(self.prefix) :]
        self.layout = layout = Layout.of(self.data)
        valid = self.data[:2] in (b"II", b"MM")
        self._start = start or (valid and layout.number(self.data, layout.word, layout.word))

    @functools.cached_property
    def main(self) -> dict[int, Entry]:
        return self.layout.read(self.data, self._start)[0]

    def _find(self, *tags: int) -> Entry | None:
        """The entry at the end of a path of directories. It skips all others, since every file is asked."""
        start, entry = self._start or None, None
        for tag in tags:
            entry = self.layout.read(self.data, start, only=tag)[0].get(tag)
            start = self.layout.first_value(entry)
        return entry

    def orientation(self, xmp: bytes = b"") -> int:
        """1 to 8. If EXIF has none, that of the file's XMP packet counts."""
        found = self.layout.first_value(self._find(ORIENTATION)) if self._start else None
        if not found and xmp and (in_xmp := re.search(rb"tiff:Orientation\s*(?:=\s*['\"]|>)\s*([1-8])", xmp)):
            return int(in_xmp[1])
        return found if found and found <= 8 else 1

    @property
    def is_adobe_rgb(self) -> bool:
        """As the camera file standard DCF declares it, or by the value that some cameras use."""
        space = self.layout.first_value(self._find(PHOTO, _COLOR_SPACE)) if self._start else None
        index = self._find(PHOTO, INTEROPERABILITY, 1) if space == 0xFFFF else None
        return space == 2 or (index is not None and index.content.startswith(b"R03"))

    def updated(self, height: int, width: int) -> bytes:
        """With the new size, and without the thumbnail, which would show the picture before the edit."""
        data, layout = bytearray(self.data), self.layout
        main, link = layout.read(data, self._start)
        photo = layout.read(data, layout.first_value(main.get(PHOTO)))[0]
        for directory, tags in ((main, (257, 256)), (photo, SIZE_TAGS)):
            for entry, side in zip(map(directory.get, tags), (height, width), strict=True):
                if entry and entry.kind in (3, 4) and entry.number == 1 and side < 256 ** len(entry.content):
                    data[entry.place : entry.place + len(entry.content)] = layout.pack(side, len(entry.content))
        if main and link + layout.word <= len(data):
            thumbnail = layout.read(data, layout.number(data, link, layout.word))[0]
            start, length = (layout.first_value(thumbnail.get(tag)) or 0 for tag in _THUMBNAIL)
            if start > link:
                data[start : start + length] = bytes(len(data[start : start + length]))
            data[link : link + layout.word] = bytes(layout.word)
        return self.prefix + bytes(data)


NO_EXIF = Exif(b"")
