"""The PNG chunks that libvips neither applies nor keeps: those about colour, and the mark of an animation."""

import struct
from collections.abc import Iterator

from lpytorch.cli.errors import FileProblem
from lpytorch.spaces.builders import rgb_space
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.spaces.rgb import PRIMARIES
from lpytorch.spaces.white import D65

_COLOR_CHUNKS = (b"cICP", b"sRGB", b"gAMA", b"cHRM")
_HEADER_END = 33
# Code points of ITU-T H.273.
_CICP_PRIMARIES = {1: "srgb", 9: "rec2020", 12: "display_p3"}
_CICP_CURVES = {1: "bt709", 6: "bt709", 8: "linear", 13: "srgb", 14: "bt2020", 15: "bt2020"}


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk before the pixels: its name, and the whole of it."""
    start = 8
    while start + 12 <= len(data) and (name := data[start + 4 : start + 8]) != b"IDAT":
        end = start + 12 + int.from_bytes(data[start : start + 4], "big")
        yield name, data[start:end]
        start = end


def is_animated(data: bytes) -> bool:
    return any(name == b"acTL" and int.from_bytes(chunk[8:12], "big") > 1 for name, chunk in _chunks(data))


def color_chunks(data: bytes) -> dict[bytes, bytes]:
    return {name: chunk for name, chunk in _chunks(data) if name in _COLOR_CHUNKS}


def with_chunks(data: bytes, chunks: dict[bytes, bytes]) -> bytes:
    present = color_chunks(data)
    added = [chunk for name, chunk in chunks.items() if name not in present]
    return b"".join([data[:_HEADER_END], *added, data[_HEADER_END:]])


def space_of(chunks: dict[bytes, bytes]) -> SpaceLike:
    """The space of a file without a profile. A gamma near 1 / 2.2 is how many writers say sRGB."""
    content = {name: chunk[8:-4] for name, chunk in chunks.items()}
    if len(codes := content.get(b"cICP", b"")) == 4:
        if codes[0] not in _CICP_PRIMARIES or codes[1] not in _CICP_CURVES:
            raise FileProblem(
                f"its colour coding (cICP {codes[0]}/{codes[1]}, such as HDR) is not supported. Export it as sRGB"
            )
        return rgb_space("png", PRIMARIES[_CICP_PRIMARIES[codes[0]]], D65, _CICP_CURVES[codes[1]])
    if b"sRGB" in content:
        return "srgb"
    gamma = 1e5 / (int.from_bytes(content.get(b"gAMA", b""), "big") or 45455)
    curve = "srgb" if abs(gamma - 2.2) < 0.03 else "linear" if gamma == 1 else gamma
    if len(points := content.get(b"cHRM", b"")) == 32 and all(points[i : i + 4] != bytes(4) for i in (0, 4)):
        white, *primaries = [(x / 1e5, y / 1e5) for x, y in struct.iter_unpack(">II", points)]
        return rgb_space("png", primaries, white, curve)
    return "srgb" if curve == "srgb" else rgb_space("png", PRIMARIES["srgb"], D65, curve)
