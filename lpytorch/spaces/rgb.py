"""RGB spaces: a linear one from primaries and a white, and an encoded one on top of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from lpytorch.spaces.curves import BT2020_CURVE, SRGB_CURVE, Curve, gamma_curve
from lpytorch.spaces.space import XYZ, ChannelSpec, ColorSpace
from lpytorch.spaces.steps import Matrix, PerChannel
from lpytorch.spaces.tree import lineage
from lpytorch.spaces.white import D65, D65_XYZ, adaptation, xy_to_xyz

_CHANNELS = (ChannelSpec("R"), ChannelSpec("G"), ChannelSpec("B"))


@dataclass(frozen=True, repr=False, eq=False)
class RGBSpace(ColorSpace):
    """A space in which one channel means gray, and two mean gray and alpha."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearRGBSpace(RGBSpace):
    """An RGB space whose values add like light."""

    luminance: tuple[float, ...]


def linear_rgb(
    name: str,
    primaries: Sequence[Sequence[float]],
    white: Sequence[float] = D65,
    luminance: tuple[float, ...] | None = None,
) -> LinearRGBSpace:
    """Derive the matrix from xy chromaticities. XYZ is relative to D65, so another white is adapted to it."""
    directions = Matrix.of([(x, y, 1 - x - y) for x, y in primaries]).transposed()
    white_xyz = xy_to_xyz(white[0], white[1])
    to_xyz = adaptation(white_xyz, D65_XYZ).after(
        directions.after(Matrix.diagonal(directions.inverse().times(white_xyz)))
    )
    return LinearRGBSpace(
        name, XYZ, _CHANNELS, to_xyz.inverse(), to_xyz, integer_coded=True, luminance=luminance or to_xyz.rows[1]
    )


def encoded_rgb(name: str, linear: LinearRGBSpace, curve: Curve) -> RGBSpace:
    return RGBSpace(name, linear, _CHANNELS, PerChannel(curve.encode), PerChannel(curve.decode), integer_coded=True)


# Lpy is defined on sRGB's four-digit weights, which differ from the derived Y row by up to 4e-5.
LINEAR_SRGB = linear_rgb("linear_srgb", [(0.64, 0.33), (0.30, 0.60), (0.15, 0.06)], luminance=(0.2126, 0.7152, 0.0722))
_LINEAR_P3 = linear_rgb("linear_display_p3", [(0.680, 0.320), (0.265, 0.690), (0.150, 0.060)])
_LINEAR_ADOBE = linear_rgb("linear_adobe_rgb", [(0.64, 0.33), (0.21, 0.71), (0.15, 0.06)])
_LINEAR_REC2020 = linear_rgb("linear_rec2020", [(0.708, 0.292), (0.170, 0.797), (0.131, 0.046)])

SRGB = encoded_rgb("srgb", LINEAR_SRGB, SRGB_CURVE)

SPACES = (
    SRGB,
    LINEAR_SRGB,
    encoded_rgb("display_p3", _LINEAR_P3, SRGB_CURVE),
    encoded_rgb("adobe_rgb", _LINEAR_ADOBE, gamma_curve(563 / 256)),
    encoded_rgb("rec2020", _LINEAR_REC2020, BT2020_CURVE),
)


def working_space(space: ColorSpace) -> LinearRGBSpace:
    """The linear RGB in which a picture is filtered, and whose cube is its gamut: its own, or else sRGB's."""
    for ancestor in lineage(space):
        if isinstance(ancestor, LinearRGBSpace):
            return ancestor
    return LINEAR_SRGB
