"""Text files, as editors and spreadsheets on any system save them."""

import codecs
import io
import os
from collections.abc import Iterator
from pathlib import Path

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_lines(path: str | os.PathLike[str]) -> Iterator[str]:
    """Line ends become line feeds. Text that is not Unicode is taken for Windows' Western code page."""
    data = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", errors="replace")
    return io.StringIO(text.replace("\ufeff", "").rstrip("\x1a\0"), newline=None)
