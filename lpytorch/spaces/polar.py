"""The cylindrical form of a space with one lightness axis and two chroma axes."""

import math

from lpytorch.pixel import Channel, Color, angle, cos, hypot, sin
from lpytorch.spaces.space import HUE, ChannelSpec, ColorSpace


def _to_polar(lightness: Channel, x: Channel, y: Channel) -> Color:
    return lightness, hypot(x, y), angle(y, x)


def _from_polar(lightness: Channel, chroma: Channel, hue: Channel) -> Color:
    radians = hue * (math.pi / 180)
    return lightness, chroma * cos(radians), chroma * sin(radians)


def polar_space(name: str, base: ColorSpace, max_chroma: float) -> ColorSpace:
    channels = (base.channels[0], ChannelSpec("c", 0.0, max_chroma), HUE)
    return ColorSpace(name, base, channels, from_base=_to_polar, to_base=_from_polar)
