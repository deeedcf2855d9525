"""CIE 1976 Lab and Luv, relative to D65."""

from lpytorch.pixel import Channel, Color, maximum, power, ratio, where
from lpytorch.spaces.polar import polar_space
from lpytorch.spaces.space import XYZ, ChannelSpec, ColorSpace
from lpytorch.spaces.steps import Chain, Matrix, dot
from lpytorch.spaces.white import D65_XYZ

_EPSILON = 216 / 24389
_KAPPA = 24389 / 27
_LIGHTNESS = ChannelSpec("L", 0.0, 100.0)

# The formulas below see XYZ divided by the white's, in which a gray has three equal channels.
_TO_ABSOLUTE = Matrix.diagonal(D65_XYZ)
_TO_RELATIVE = _TO_ABSOLUTE.inverse()


def _lightness(relative: Channel) -> Channel:
    curved = (power(maximum(relative, _EPSILON), 1 / 3) - 1) * 116 + 100
    return where(relative <= _EPSILON, relative * _KAPPA, curved)


def _relative(lightness: Channel) -> Channel:
    root = (lightness - 100) / 116 + 1
    return where(lightness <= _KAPPA * _EPSILON, lightness / _KAPPA, root * root * root)


def _to_lab(x: Channel, y: Channel, z: Channel) -> Color:
    lightness = _lightness(y)
    return lightness, (_lightness(x) - lightness) * (500 / 116), (lightness - _lightness(z)) * (200 / 116)


def _from_lab(lightness: Channel, a: Channel, b: Channel) -> Color:
    return _relative(lightness + a * (116 / 500)), _relative(lightness), _relative(lightness - b * (116 / 200))


# Shares of X, 15 Y and 3 Z in the white's u'v' denominator. u' and v' over the white's are x / d and y / d.
_PARTS = (D65_XYZ[0], 15 * D65_XYZ[1], 3 * D65_XYZ[2])
_SHARES = tuple(part / sum(_PARTS) for part in _PARTS)
_U_SCALE, _V_SCALE = 13 * 4 * _SHARES[0], 13 * 9 / 15 * _SHARES[1]


def _to_luv(x: Channel, y: Channel, z: Channel) -> Color:
    lightness, denominator = _lightness(y), dot(_SHARES, (x, y, z))
    scale = ratio(lightness, denominator)
    return lightness, (x - denominator) * scale * _U_SCALE, (y - denominator) * scale * _V_SCALE


def _from_luv(lightness: Channel, u: Channel, v: Channel) -> Color:
    y = _relative(lightness)
    u, v = u / _U_SCALE, v / _V_SCALE
    scale = ratio(y, lightness + v)
    x_offset, denominator_offset = (u - v) * scale, -v * scale
    return y + x_offset, y, y + (denominator_offset - x_offset * _SHARES[0]) / _SHARES[2]


LAB = ColorSpace(
    "lab",
    base=XYZ,
    channels=(_LIGHTNESS, ChannelSpec("a", -128.0, 128.0), ChannelSpec("b", -128.0, 128.0)),
    from_base=Chain.of(_TO_RELATIVE, _to_lab),
    to_base=Chain.of(_from_lab, _TO_ABSOLUTE),
)
LUV = ColorSpace(
    "luv",
    base=XYZ,
    channels=(_LIGHTNESS, ChannelSpec("u", -84.0, 176.0), ChannelSpec("v", -135.0, 108.0)),
    from_base=Chain.of(_TO_RELATIVE, _to_luv),
    to_base=Chain.of(_from_luv, _TO_ABSOLUTE),
)

SPACES = (LAB, polar_space("lchab", LAB, max_chroma=134.0), LUV)
