"""The reader of ICC profiles. It reads those that are curves and a matrix, and tells the others apart.

The layout is that of ICC.1, "Image technology colour management: architecture, profile format, and data structure".
"""

import functools
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from lpytorch.spaces.white import D65_XYZ, adaptation

SIGNATURES = {"L": b"GRAY", "RGB": b"RGB ", "CMYK": b"CMYK"}  # By Pillow's mode.
_HEADER_BYTES = 128
_D50_XYZ = (0.9642, 1.0, 0.8249)
_TABLES = (b"A2B0", b"A2B1", b"D2B0", b"D2B1")  # Where a profile has one, it counts and the matrix does not.
_PARAMETER_COUNTS = (1, 3, 4, 5, 7)

Curve: TypeAlias = Callable[[np.ndarray], np.ndarray]


class DamagedProfile(ValueError):
    pass


class MatrixProfile(NamedTuple):
    """A curve for each channel, from 0..1 to linear light, and then a matrix to XYZ under D65."""

    curves: tuple[Curve, ...]
    to_xyz: np.ndarray

    def linear(self, values: np.ndarray) -> np.ndarray:
        """For [channels, count] values."""
        return np.stack([curve(channel) for curve, channel in zip(self.curves, values, strict=True)])


def describes(profile: bytes, mode: str) -> bool:
    """False for a whole profile of another kind of picture, which viewers ignore. Many gray files have one for RGB."""
    return profile[16:20] == SIGNATURES[mode] or profile[16:20] not in SIGNATURES.values()


def _numbers(tag: memoryview, start: int, count: int) -> np.ndarray:
    if len(tag) < start + 4 * count:
        raise DamagedProfile("a tag is cut short")
    return np.frombuffer(tag, ">i4", count, start).astype(np.float64) / 65536


def _parametric(kind: int, numbers: np.ndarray) -> Curve:
    """The five kinds are cases of one: ``(a x + b) ** g + e`` from d on, and ``c x + f`` below."""
    g, a, b, c, d, e, f = numbers.tolist() + [1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0][len(numbers) :]
    if not (g > 0 and a > 0):
        raise DamagedProfile("a curve does not rise")
    if kind in (1, 2):
        c, d, e, f = 0.0, -b / a, c, c

    def curve(x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            light: np.ndarray = np.where(x >= d, np.maximum(a * x + b, 0) ** g + e, c * x + f).clip(0, 1)
        return light

    return curve


def _curve(tag: memoryview) -> Curve:
    name, count = bytes(tag[:4]), int.from_bytes(tag[8:12], "big")
    if name == b"para" and (kind := count >> 16) < len(_PARAMETER_COUNTS):
        return _parametric(kind, _numbers(tag, 12, _PARAMETER_COUNTS[kind]))
    if name != b"curv" or len(tag) < 12 + 2 * count:
        raise DamagedProfile("a curve is cut short, or of an unknown type")
    table = np.frombuffer(tag, ">u2", count, 12)
    if count < 2:
        return _parametric(0, table / 256)
    return lambda x: np.interp(x, np.linspace(0, 1, count), table / 65535)


def _tags(profile: bytes) -> dict[bytes, memoryview]:
    count, whole = int.from_bytes(profile[_HEADER_BYTES : _HEADER_BYTES + 4], "big"), memoryview(profile)
    rows = profile[_HEADER_BYTES + 4 :][: 12 * count]
    if profile[36:40] != b"acsp" or not count or len(rows) < 12 * count:
        raise DamagedProfile("its header is cut short, or is not a profile's")
    return {name: whole[start : start + size] for name, start, size in struct.iter_unpack(">4sII", rows)}


@functools.lru_cache(maxsize=256)
def read_profile(profile: bytes) -> MatrixProfile | None:
    """None for a profile that is made of tables, which takes a colour engine."""
    tags, space = _tags(profile), profile[16:20]
    if space not in SIGNATURES.values():
        raise DamagedProfile("it is not for gray, RGB or CMYK")
    if space == b"CMYK" or profile[20:24] != b"XYZ " or any(name in tags for name in _TABLES):
        return None
    names = [b"kTRC"] if space == b"GRAY" else [b"rTRC", b"gTRC", b"bTRC", b"rXYZ", b"gXYZ", b"bXYZ"]
    if missing := [name.decode() for name in names if name not in tags]:
        raise DamagedProfile(f"it lacks the tag {missing[0]}")
    curves = tuple([_curve(tags[name]) for name in names[:3]])
    columns = [_numbers(tags[name], 8, 3) for name in names[3:]] or [np.array(_D50_XYZ)]
    if len(columns) == 3 and not (abs(np.linalg.det(columns)) > 1e-4 and 0.5 < np.sum(columns, 0)[1] < 2):
        raise DamagedProfile("its primaries are not those of any display")
    return MatrixProfile(curves, np.array(adaptation(_D50_XYZ, D65_XYZ).rows) @ np.stack(columns, 1))
