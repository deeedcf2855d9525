"""TIFF's directories of tags, which EXIF uses too. Libraries decode and rewrite values; here they stay bytes."""

import struct
from typing import NamedTuple

_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8, 129: 1}
_WHOLE = {1: "B", 3: "H", 4: "I", 13: "I", 16: "Q", 18: "Q"}


class Entry(NamedTuple):
    kind: int
    number: int
    content: bytes
    place: int = 0  # Where the content lies in its file.


class Layout(NamedTuple):
    order: str  # "<" or ">".
    big: bool

    @staticmethod
    def of(data: bytes | bytearray) -> "Layout":
        return Layout("<" if data[:2] == b"II" else ">", b"+" in data[2:4])

    @property
    def word(self) -> int:
        """The bytes of an offset, and so also the place of the first directory's."""
        return 8 if self.big else 4

    def number(self, data: bytes | bytearray, place: int, size: int) -> int:
        return int.from_bytes(data[place : place + size], "little" if self.order == "<" else "big")

    def pack(self, value: int, size: int) -> bytes:
        return value.to_bytes(size, "little" if self.order == "<" else "big")

    def first_value(self, entry: Entry | None) -> int | None:
        if entry is None or entry.kind not in _WHOLE or not entry.number:
            return None
        return int(struct.unpack_from(self.order + _WHOLE[entry.kind], entry.content)[0])

    def read(self, data: bytes | bytearray, start: int | None, only: int | None = None) -> tuple[dict[int, Entry], int]:
        """A directory's entries, less any that are cut off, and the place of the link to the next directory."""
        entries: dict[int, Entry] = {}
        head, size, row = (8, 20, "HHQQ") if self.big else (2, 12, "HHII")
        if not start:
            return entries, 0
        first, count = start + head, self.number(data, start, head)
        rows = data[first : first + size * max(0, min(count, (len(data) - first) // size))]
        for index, (tag, kind, number, offset) in enumerate(struct.iter_unpack(self.order + row, rows)):
            if only in (None, tag) and kind in _SIZES:
                length = _SIZES[kind] * number
                place = first + size * index + 4 + self.word if length <= self.word else offset
                if place + length <= len(data):
                    entries[tag] = Entry(kind, number, bytes(data[place : place + length]), place)
        return entries, first + size * count

    def append(self, data: bytearray, entries: dict[int, Entry]) -> int:
        """Write a directory and its values at the end, and give its place."""
        rows = []
        for tag, (kind, number, content, _) in sorted(entries.items()):
            if len(content) > self.word:
                data += bytes(len(data) % 2)
                content, data[len(data) :] = self.pack(len(data), self.word), content
            rows.append(
                self.pack(tag, 2) + self.pack(kind, 2) + self.pack(number, self.word) + content.ljust(self.word, b"\0")
            )
        data += bytes(len(data) % 2)
        start = len(data)
        data += b"".join([self.pack(len(rows), 8 if self.big else 2), *rows, bytes(self.word)])
        return start
