"""An EXIF block. It is only ever changed in place, since maker notes hold offsets into it."""

from lpytorch.cli.files.directories import Layout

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
        self.main, self.link = layout.read(
            self.data, start or (valid and layout.number(self.data, layout.word, layout.word))
        )
        self.photo = layout.read(self.data, layout.first_value(self.main.get(PHOTO)))[0]

    @property
    def orientation(self) -> int | None:
        return self.layout.first_value(self.main.get(ORIENTATION))

    @property
    def is_adobe_rgb(self) -> bool:
        """As the camera file standard DCF declares it, or by the value that some cameras use."""
        index = self.layout.read(self.data, self.layout.first_value(self.photo.get(INTEROPERABILITY)))[0].get(1)
        space = self.layout.first_value(self.photo.get(_COLOR_SPACE))
        return space == 2 or (space == 0xFFFF and index is not None and index.content.startswith(b"R03"))

    def updated(self, height: int, width: int) -> bytes:
        """With the new size, and without the thumbnail, which would show the picture before the edit."""
        data, layout = bytearray(self.data), self.layout
        for directory, tags in ((self.main, (257, 256)), (self.photo, SIZE_TAGS)):
            for entry, side in zip(map(directory.get, tags), (height, width), strict=True):
                if entry and entry.kind in (3, 4) and entry.number == 1 and side < 256 ** len(entry.content):
                    data[entry.place : entry.place + len(entry.content)] = layout.pack(side, len(entry.content))
        if self.main and self.link + layout.word <= len(data):
            thumbnail = layout.read(data, layout.number(data, self.link, layout.word))[0]
            start, length = (layout.first_value(thumbnail.get(tag)) or 0 for tag in _THUMBNAIL)
            if start > self.link:
                data[start : start + length] = bytes(len(data[start : start + length]))
            data[self.link : self.link + layout.word] = bytes(layout.word)
        return self.prefix + bytes(data)
