"""Björn Ottosson's Oklab, with the matrices as recalculated for CSS Color 4, which take D65 to exactly (1, 0, 0)."""

from lpytorch.spaces.curves import gamma_curve
from lpytorch.spaces.polar import polar_space
from lpytorch.spaces.space import XYZ, ChannelSpec, ColorSpace
from lpytorch.spaces.steps import Chain, Matrix, PerChannel

_TO_CONES = Matrix.of(
    [
        (0.8190224379967030, 0.3619062600528904, -0.1288737815209879),
        (0.0329836539323885, 0.9292868615863434, 0.0361446663506424),
        (0.0481771893596242, 0.2642395317527308, 0.6335478284694309),
    ]
)
_TO_OPPONENTS = Matrix.of(
    [
        (0.2104542683093140, 0.7936177747023054, -0.0040720430116193),
        (1.9779985324311684, -2.4285922420485799, 0.4505937096174110),
        (0.0259040424655478, 0.7827717124575296, -0.8086757549230774),
    ]
)
_CUBE = gamma_curve(3.0)

OKLAB = ColorSpace(
    "oklab",
    base=XYZ,
    channels=(ChannelSpec("L"), ChannelSpec("a", -0.4, 0.4), ChannelSpec("b", -0.4, 0.4)),
    from_base=Chain.of(_TO_CONES, PerChannel(_CUBE.encode), _TO_OPPONENTS),
    to_base=Chain.of(_TO_OPPONENTS.inverse(), PerChannel(_CUBE.decode), _TO_CONES.inverse()),
)

SPACES = (OKLAB, polar_space("oklch", OKLAB, max_chroma=0.4))
