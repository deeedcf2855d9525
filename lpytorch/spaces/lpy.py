"""Lpy and its cylindrical forms, after S. Z. Sverdlov, "Orthogonal color coordinate system"."""

import math

from lpytorch.pixel import TINY, Channel, Color, clamp, maximum, minimum, ratio, where, with_gradient
from lpytorch.spaces.polar import polar_space
from lpytorch.spaces.rgb import LINEAR_SRGB, LinearRGBSpace
from lpytorch.spaces.space import HUE, ChannelSpec, ColorSpace
from lpytorch.spaces.steps import Matrix, dot

_LUMINANCE = ChannelSpec("L")


def lpy_matrix(rgb: LinearRGBSpace) -> Matrix:
    """Each primary is a unit vector, the three sum to (1, 0, 0), and yellow has hue 90°."""
    red, green, blue = rgb.luminance
    s = math.sqrt(1 - blue**2)
    y_red, y_green = (green + red * blue) / s, (red + green * blue) / s
    k = math.sqrt(1 - red**2 - y_red**2)
    return Matrix.of([(red, green, blue), (k, -k, 0.0), (y_red, y_green, -s)])


def lpy_of(name: str, rgb: LinearRGBSpace) -> ColorSpace:
    matrix = lpy_matrix(rgb)
    p_max, y_max = matrix.rows[1][0], -matrix.rows[2][2]
    channels = (_LUMINANCE, ChannelSpec("p", -p_max, p_max), ChannelSpec("y", -y_max, y_max))
    return ColorSpace(name, rgb, channels, from_base=matrix, to_base=matrix.inverse())


def fit_gamut(luminance: Channel, chroma: Color, peak: float = 1.0) -> Color:
    """Linear RGB from a luminance and each channel's offset from it, giving up as little chroma as the cube allows."""
    gray = clamp(luminance, 0.0, peak)
    above = maximum(maximum(maximum(chroma[0], chroma[1]), chroma[2]), TINY)
    below = maximum(-minimum(minimum(chroma[0], chroma[1]), chroma[2]), TINY)
    # The margin keeps rounding from deciding whether a pixel on the cube's surface is inside, and a gray has no
    # chroma to give up. Both keep their whole gradient.
    down = where(below - gray > 1e-6 * below + 2 * TINY, gray / below, 1.0)
    scale = down
    if peak < math.inf:
        scale = minimum(where(gray + above > peak * (1 + 1e-6), (peak - gray) / above, 1.0), down)
    mapped = [gray + scale * offset for offset in chroma]
    return tuple([with_gradient(clamp(channel, 0.0, peak), channel) for channel in mapped])


def split_luminance(color: Color, rgb: LinearRGBSpace) -> tuple[Channel, Color]:
    """The luminance of linear RGB and each channel's offset from it: the arguments of `fit_gamut`."""
    luminance = dot(rgb.luminance, color)
    return luminance, tuple([channel - luminance for channel in color])


def clip_color(color: Color, rgb: LinearRGBSpace, peak: float = 1.0) -> Color:
    return fit_gamut(*split_luminance(color, rgb), peak)


def _to_saturation(luminance: Channel, chroma: Channel, hue: Channel) -> Color:
    return luminance, ratio(chroma, luminance), hue


def _from_saturation(luminance: Channel, saturation: Channel, hue: Channel) -> Color:
    return luminance, saturation * luminance, hue


LPY = lpy_of("lpy", LINEAR_SRGB)
LCHPY = polar_space("lchpy", LPY, max_chroma=1.0)
LSHPY = ColorSpace("lshpy", LCHPY, (_LUMINANCE, ChannelSpec("s", 0.0, 13.82), HUE), _to_saturation, _from_saturation)

SPACES = (LPY, LCHPY, LSHPY)
