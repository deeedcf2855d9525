"""Decoding a window of a JPEG file with libjpeg-turbo 3.

The `turbojpeg` wheel carries the library, but its Python module cannot crop. So it is called through ctypes, which also
releases the GIL.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeAlias

import numpy as np
import torch

from lpytorch.backends.torch_state import CPU, why_unreadable
from lpytorch.plan.plan import Box
from lpytorch.sources.headers import Header, damaged
from lpytorch.sources.jpeg import LOST_DATA

# Constants of turbojpeg.h.
_DECOMPRESS, _FATAL, _RGB, _CMYK = 1, 1, 0, 11
_STOP_ON_WARNING, _SUBSAMPLING, _WIDTH, _HEIGHT, _SCAN_LIMIT = 0, 4, 5, 6, 13
# For each kind of subsampling, the width of its blocks. A crop must start at a multiple of it.
_BLOCK_WIDTHS = {0: 8, 1: 16, 2: 16, 3: 8, 4: 8, 5: 32}
_WIDEST_BLOCK = max(_BLOCK_WIDTHS.values())
_MOST_SCANS = 500  # Ordinary progressive files have about ten. Each costs a pass over the whole picture.
_CHROMA_MARGIN = 2  # Pixels at a crop's side edges, for which the upsampling lacks a neighbour.
_END = b"\xff\xd9"
_MOST_PADDING = 16  # Bytes of any kind that cameras leave after the pixels.
_Rows: TypeAlias = tuple[int, int]  # The address of a picture's first row, and the bytes from one row to the next.


class _Region(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("left", "top", "width", "height")]


_HANDLE, _INT, _DATA = ctypes.c_void_p, ctypes.c_int, (ctypes.c_char_p, ctypes.c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "tj3Init": (_HANDLE, _INT),
    "tj3Destroy": (None, _HANDLE),
    "tj3Get": (_INT, _HANDLE, _INT),
    "tj3Set": (_INT, _HANDLE, _INT, _INT),
    "tj3GetErrorCode": (_INT, _HANDLE),
    "tj3GetErrorStr": (ctypes.c_char_p, _HANDLE),
    "tj3SetCroppingRegion": (_INT, _HANDLE, _Region),
    "tj3DecompressHeader": (_INT, _HANDLE, *_DATA),
    "tj3Decompress8": (_INT, _HANDLE, *_DATA, ctypes.c_void_p, _INT, _INT),
}


@functools.cache
def library() -> ctypes.CDLL | None:
    """None if the wheel is not installed, or does not load."""
    try:
        files = metadata.files("turbojpeg") or []
    except metadata.PackageNotFoundError:
        return None
    for file in files:
        if re.search(r"turbojpeg.*\.(so|dylib|dll|pyd)", file.name):
            try:
                found = ctypes.CDLL(str(file.locate()))
                for name, (result, *arguments) in _SIGNATURES.items():
                    getattr(found, name).restype, getattr(found, name).argtypes = result, arguments
            except (OSError, AttributeError):
                continue
            return found
    return None


class _Unsupported(Exception):
    """The library does not take this file's subsampling."""


def _region(window: Box, header: Header, block: int) -> tuple[int, int, int, int]:
    """The fields of the `_Region` to decode."""
    top, left, height, width = window
    # Its blocks may be smoothed with their neighbours, and reading its scans is most of the work anyway.
    if header.is_progressive:
        return 0, top, header.width, height
    # The upsampling changes its method for a very narrow crop.
    start = max(min(left - _CHROMA_MARGIN, header.width - block), 0) // block * block
    end = min(max(left + width + _CHROMA_MARGIN, start + block), header.width)
    return start, top, end - start, height


def _complaint(turbo: Any, handle: int, is_strict: bool) -> str:
    """The warning that the last call gave. An error is raised."""
    message: str = turbo.tj3GetErrorStr(handle).decode(errors="replace")
    if "subsampling" in message:
        raise _Unsupported
    if "memory" in message.lower():
        raise MemoryError(message)
    # After a warning, the library calls every error a warning.
    if turbo.tj3GetErrorCode(handle) == _FATAL or not (is_strict or _is_quirk(message)):
        raise damaged(message)
    return message


def _attempt(turbo: Any, data: bytes, header: Header, window: Box, room: _Rows, is_strict: bool) -> str | None:
    """Decode into a picture's rows, and give the first warning. If it `is_strict`, decoding stops there."""
    handle, height, width = turbo.tj3Init(_DECOMPRESS), header.height, header.width
    if not handle:
        raise MemoryError("There is not enough memory to start the JPEG decoder.")
    try:
        turbo.tj3Set(handle, _STOP_ON_WARNING, is_strict)
        turbo.tj3Set(handle, _SCAN_LIMIT, _MOST_SCANS)
        if turbo.tj3DecompressHeader(handle, data, len(data)):
            message = _complaint(turbo, handle, is_strict)
            if is_strict:
                return message
        # The decoder writes as many pixels as it believes there are.
        if turbo.tj3Get(handle, _HEIGHT) != height or turbo.tj3Get(handle, _WIDTH) != width:
            raise damaged("its size is not the one that was read when it was opened")
        if (block := _BLOCK_WIDTHS.get(turbo.tj3Get(handle, _SUBSAMPLING))) is None:
            raise _Unsupported
        left, top, columns, rows = _region(window, header, block)
        if turbo.tj3SetCroppingRegion(handle, _Region(left, top, columns, rows)):
            raise _Unsupported
        (address, pitch), (layout, step) = room, (_CMYK, 4) if header.mode == "CMYK" else (_RGB, 3)
        if turbo.tj3Decompress8(handle, data, len(data), address + top * pitch + left * step, pitch, layout):
            return _complaint(turbo, handle, is_strict)
        return None
    finally:
        turbo.tj3Destroy(handle)


def _room_for(header: Header, window: Box) -> tuple[Any, _Rows]:
    """An interleaved picture of shape [C, H, W], in which only the window and its margins are sure to have room.

    Its rows overlap in memory, so that those of the window lie close together and stay in the cache.
    """
    channels, height, width = 4 if header.mode == "CMYK" else 3, header.height, header.width
    if why_unreadable(()):  # While torch compiles or traces, a tensor may have no memory.
        array = np.empty((height, width, channels), np.uint8)
        return array.transpose(2, 0, 1), (array.ctypes.data, width * channels)
    columns = _region(window, header, _WIDEST_BLOCK)[2]
    # The decoder writes past the cache where a row starts at a multiple of 32 bytes. An odd pitch makes that rare.
    pitch = width * channels if columns == width else columns * channels | 1
    tensor = torch.empty_strided((channels, height, width), (1, pitch, channels), dtype=torch.uint8, device=CPU)
    return tensor, (tensor.data_ptr(), pitch)


def _is_quirk(message: str) -> bool:
    known = re.search("extraneous bytes|unknown jfif|unknown adobe|invalid sos|inconsistent prog", message, re.I)
    return known is not None and not re.search(LOST_DATA, message, re.I)


def _has_unread_pixels(message: str, data: bytes) -> bool:
    """Whether more than padding was left over. Damage makes the decoder lose its place, and often finish early."""
    left_over = re.search(r"(\d+) extraneous bytes before marker 0xd[0-79]", message)
    count, end = int(left_over[1]) if left_over else 0, data.rfind(_END)
    return count > _MOST_PADDING and len(set(data[end - count : end])) > 2


def decode(data: bytes, header: Header, window: Box, on_doubt: Callable[[str], None]) -> Any:
    """[C, H, W] as RGB or CMYK, in which only the window holds its values. None if Pillow has to do it.

    `on_doubt` gets the decoder's message if the file may be damaged.
    """
    turbo = library()
    if turbo is None:
        return None
    # Decoding stops below the window. So a file that lacks its end is read whole, to see if pixels are missing too.
    has_end = data[-2:] == _END or data.find(_END, header.first_scan) > 0
    if not has_end:
        if header.is_progressive:  # Without its last scans it would decode, and be blurred.
            raise damaged("its end is missing")
        window = 0, 0, header.height, header.width
    pixels, room = _room_for(header, window)
    try:
        message = _attempt(turbo, data if has_end else data + _END, header, window, room, is_strict=True)
        if message is not None:
            if not (has_end and _is_quirk(message)):
                raise damaged(message)
            _attempt(turbo, data, header, window, room, is_strict=False)
            if _has_unread_pixels(message, data):
                on_doubt(message)
    except _Unsupported:
        return None
    if header.mode == "CMYK":  # Adobe's programs store the inks inverted, and all others have followed.
        top, left, height, width = window
        pixels[:, top : top + height, left : left + width] ^= 255
    return pixels
