"""torchvision's ways to name an interpolation."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

from torchvision.transforms import InterpolationMode

from lpytorch._names import choose

Interpolation: TypeAlias = InterpolationMode | str | int

WARP_MODES = ("nearest", "bilinear", "bicubic")
NEAREST_MODES = ("nearest", "nearest-exact")
_PILLOW = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic", 4: "box", 5: "hamming"}


def mode_name(interpolation: Interpolation, allowed: Sequence[str]) -> str:
    if isinstance(interpolation, InterpolationMode):
        interpolation = interpolation._value_  # `value` is a property, and five times as slow.
    elif not isinstance(interpolation, str) and isinstance(interpolation, Integral):
        interpolation = _PILLOW.get(int(interpolation), interpolation)
    return choose(interpolation, allowed, "interpolation")
