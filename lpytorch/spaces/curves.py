"""Transfer curves. All are mirrored for negative values and continue above 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from lpytorch.pixel import Channel, copysign, maximum, power, signed_power, where


class Curve(NamedTuple):
    decode: Callable[[Channel], Channel]
    encode: Callable[[Channel], Channel]


@dataclass(frozen=True)
class _PowerWithToe:
    """``c / slope`` up to the encoded value `knee`, then ``((c + offset) / (1 + offset)) ** gamma``.

    Both directions are arranged around 1, so that white is exact in every precision.
    """

    gamma: float
    offset: float
    slope: float
    knee: float

    def decode(self, encoded: Channel) -> Channel:
        size = abs(encoded)
        curved = power((maximum(size, self.knee) - 1) / (1 + self.offset) + 1, self.gamma)
        return where(size <= self.knee, encoded / self.slope, copysign(curved, encoded))

    def encode(self, linear: Channel) -> Channel:
        # sRGB's two pieces miss each other by 2e-9. Switching in the middle of the gap lets every code return.
        knee = (self.knee / self.slope + ((self.knee + self.offset) / (1 + self.offset)) ** self.gamma) / 2
        size = abs(linear)
        curved = (power(maximum(size, knee), 1 / self.gamma) - 1) * (1 + self.offset) + 1
        return where(size <= knee, linear * self.slope, copysign(curved, linear))


@dataclass(frozen=True)
class _Power:
    exponent: float

    def __call__(self, value: Channel) -> Channel:
        return signed_power(value, self.exponent)


def gamma_curve(gamma: float) -> Curve:
    return Curve(_Power(gamma), _Power(1 / gamma))


_SRGB = _PowerWithToe(gamma=2.4, offset=0.055, slope=12.92, knee=0.04045)
# The camera curve of BT.709 and BT.2020, with the unrounded constants that make its pieces meet.
_BT2020 = _PowerWithToe(gamma=1 / 0.45, offset=0.09929682680944, slope=4.5, knee=4.5 * 0.018053968510807)

SRGB_CURVE = Curve(_SRGB.decode, _SRGB.encode)
BT2020_CURVE = Curve(_BT2020.decode, _BT2020.encode)
