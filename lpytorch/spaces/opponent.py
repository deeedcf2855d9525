"""Luma and two colour differences, on encoded RGB.

After Kh. B. Predko, M. R. Kryk and M. V. Shovheniuk, "Equation of chromatic coordinates of colour".
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from lpytorch._names import choose
from lpytorch._warnings import warn_once
from lpytorch.spaces.rgb import SRGB
from lpytorch.spaces.space import ChannelSpec, ColorSpace
from lpytorch.spaces.steps import Chain, Matrix, Shift

YCBCR_STANDARDS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


def luma_matrix(kr: float, kb: float, chroma: Sequence[Sequence[float]] = ((1, 0), (0, 1))) -> Matrix:
    """RGB to Y and ``chroma · (R - Y, B - Y)``."""
    if not (kr > 0 and kb > 0 and kr + kb < 1):
        raise ValueError(f"Expected positive luma weights with kr + kb < 1, got kr={kr}, kb={kb}.")
    kg = 1 - kr - kb
    differences = Matrix.of([(kr, kg, kb), (1 - kr, -kg, -kb), (-kr, -kg, 1 - kb)])
    return Matrix.of([(1, 0, 0), (0, *chroma[0]), (0, *chroma[1])]).after(differences)


def matrix_space(name: str, base: ColorSpace, matrix: Matrix, names: Sequence[str]) -> ColorSpace:
    """A linear map of the RGB cube, whose corners give the ranges."""
    channels = tuple(
        ChannelSpec(label, sum(min(w, 0.0) for w in row), sum(max(w, 0.0) for w in row))
        for label, row in zip(names, matrix.rows, strict=True)
    )
    return ColorSpace(name, base, channels, from_base=matrix, to_base=matrix.inverse())


def ycbcr_name(standard: str, full_range: bool) -> str:
    return f"ycbcr{standard.removeprefix('bt')}{'_full' if full_range else ''}"


# FFmpeg's and PyAV's names.
_STANDARD_ALIASES = {"bt470bg": "bt601", "smpte170m": "bt601", "itu601": "bt601", "itu709": "bt709"}
_STANDARD_ALIASES |= {"bt2020nc": "bt2020", "bt2020_ncl": "bt2020"}
_RANGES = dict.fromkeys(("tv", "mpeg", "limited", "studio", "false"), False) | dict.fromkeys(
    ("pc", "jpeg", "full", "true"), True
)


def ycbcr_standard(name: str) -> str:
    return choose(_STANDARD_ALIASES.get(str(name).lower(), name), YCBCR_STANDARDS, "YCbCr standard")


def is_full_range(given: Any) -> bool:
    name = getattr(given, "name", given)  # An enum's.
    if isinstance(name, str) and name.lower() in _RANGES:
        return _RANGES[name.lower()]
    if isinstance(given, str) or (isinstance(given, numbers.Integral) and not isinstance(given, bool) and given == 1):
        reading = "full" if given else "studio"
        warn_once(
            ("full_range", str(given)),
            f'full_range={given!r} is read as {reading} range. Pass True or False, or "pc" or "tv". '
            "In FFmpeg's color_range, 1 means studio range and 2 full range.",
        )
    return bool(given)


def _ycbcr(standard: str, full_range: bool) -> ColorSpace:
    kr, kb = YCBCR_STANDARDS[standard]
    black, luma_codes, chroma_codes = (0, 255, 255) if full_range else (16, 219, 224)
    unit = luma_matrix(kr, kb, [(0, 0.5 / (1 - kb)), (0.5 / (1 - kr), 0)])
    matrix = Matrix.diagonal([luma_codes / 255, chroma_codes / 255, chroma_codes / 255]).after(unit)
    shift = Shift((black / 255, 128 / 255, 128 / 255))
    low, high = (128 - chroma_codes / 2) / 255, (128 + chroma_codes / 2) / 255
    luma = ChannelSpec("Y", black / 255, (black + luma_codes) / 255)
    return ColorSpace(
        ycbcr_name(standard, full_range),
        base=SRGB,
        channels=(luma, ChannelSpec("Cb", low, high), ChannelSpec("Cr", low, high)),
        from_base=Chain.of(matrix, shift),
        to_base=Chain.of(shift.inverse(), matrix.inverse()),
        integer_coded=True,
    )


_KR, _KB = YCBCR_STANDARDS["bt601"]
_U, _V = 0.436 / (1 - _KB), 0.615 / (1 - _KR)
_COS, _SIN = math.cos(math.radians(33)), math.sin(math.radians(33))
_H1, _H2 = (math.sqrt(3) - 1) / 2, -(math.sqrt(3) + 1) / 2
_HARTLEY = Matrix.diagonal([1 / math.sqrt(3)] * 3).after(Matrix.of([(1, 1, 1), (1, _H1, _H2), (1, _H2, _H1)]))

SPACES = (
    matrix_space("yuv", SRGB, luma_matrix(_KR, _KB, [(0, _U), (_V, 0)]), "YUV"),
    matrix_space("yiq", SRGB, luma_matrix(_KR, _KB, [(_V * _COS, -_U * _SIN), (_V * _SIN, _U * _COS)]), "YIQ"),
    matrix_space("photoycc", SRGB, luma_matrix(_KR, _KB, [(0, 1), (1, 0)]), ("Y", "C1", "C2")),
    matrix_space("icas", SRGB, _HARTLEY, "ICS"),
    *(_ycbcr(standard, full_range) for standard in YCBCR_STANDARDS for full_range in (False, True)),
)
