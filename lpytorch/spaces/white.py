"""White points: D65, the colours of real lights, and adaptation from one white to another."""

from collections.abc import Sequence
from typing import TypeVar

from lpytorch.pixel import Channel, hypot, where
from lpytorch.spaces.steps import Matrix

_Number = TypeVar("_Number", float, Channel)

D65 = (0.3127, 0.3290)
D65_KELVIN = 6504.0
# Kelvin. The Planckian fit is made for up to 15000, and is 0.001 off in uv at 25000.
LOCUS_RANGES = {"planckian": (1000.0, 25000.0), "daylight": (4000.0, 25000.0)}

# XYZ to the cone responses of the Bradford transform.
BRADFORD = Matrix.of([(0.8951, 0.2664, -0.1614), (-0.7502, 1.7135, 0.0367), (0.0389, -0.0685, 1.0296)])


def xy_to_xyz(x: _Number, y: _Number) -> tuple[_Number, _Number, _Number]:
    """The XYZ of a chromaticity, with Y = 1."""
    return x / y, y * 0 + 1, (1 - x - y) / y


D65_XYZ = xy_to_xyz(*D65)


def adaptation(source: Sequence[float], target: Sequence[float]) -> Matrix:
    """The Bradford matrix on XYZ that takes one white to another."""
    gains = [to / start for start, to in zip(BRADFORD.times(source), BRADFORD.times(target), strict=True)]
    return BRADFORD.inverse().after(Matrix.diagonal(gains)).after(BRADFORD)


def _planckian_uv(kelvin: Channel) -> tuple[Channel, Channel]:
    """M. Krystek, "An algorithm to calculate correlated colour temperature"."""
    t = kelvin
    u = (0.860117757 + t * (1.54118254e-4 + t * 1.28641212e-7)) / (1 + t * (8.42420235e-4 + t * 7.08145163e-7))
    v = (0.317398726 + t * (4.22806245e-5 + t * 4.20481691e-8)) / (1 + t * (-2.89741816e-5 + t * 1.61456053e-7))
    return u, v


def _daylight_uv(kelvin: Channel) -> tuple[Channel, Channel]:
    """The CIE daylight series."""
    t = 1000 / kelvin
    warm = 0.244063 + t * (0.09911 + t * (2.9678 - t * 4.6070))
    cool = 0.237040 + t * (0.24748 + t * (1.9018 - t * 2.0064))
    x = where(kelvin <= 7000, warm, cool)
    y = x * (2.870 - 3 * x) - 0.275
    scale = 1 / (12 * y - 2 * x + 3)
    return 4 * x * scale, 6 * y * scale


def light_xyz(kelvin: Channel, tint: Channel, locus: str) -> tuple[Channel, Channel, Channel]:
    """The XYZ (Y = 1) of a light on a locus, moved toward green by `tint`, a distance in CIE 1960 uv."""
    u, v = _planckian_uv(kelvin) if locus == "planckian" else _daylight_uv(kelvin)
    # Tint runs along an isotherm, which is perpendicular to the Planckian locus by definition.
    (u_warm, v_warm), (u_cool, v_cool) = _planckian_uv(kelvin * 0.97), _planckian_uv(kelvin * 1.03)
    du, dv = u_warm - u_cool, v_warm - v_cool
    step = tint / hypot(du, dv)
    u, v = u - dv * step, v + du * step
    scale = 1 / (2 * u - 8 * v + 4)
    return xy_to_xyz(3 * u * scale, 2 * v * scale)
