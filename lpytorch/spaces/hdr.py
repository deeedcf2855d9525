"""The curves of ITU-R BT.2100, and BT.2390's roll-off. As in CSS, linear 1.0 is reference white, 203 nits."""

import math

from lpytorch.pixel import (
    Channel,
    Color,
    clamp,
    copysign,
    exp,
    log,
    maximum,
    minimum,
    power,
    signed_power,
    where,
    with_gradient,
)
from lpytorch.spaces.curves import Curve

WHITE_NITS = 203
PQ_PEAK = 10000 / WHITE_NITS
_M1, _M2, _C3, _DEPTH = 2610 / 16384, 2523 / 32, 2392 / 128, 1 - 3424 / 4096
# At its peak, PQ goes on along its tangent. The standard's formula has a pole at a signal of 2.
_TOP_SLOPE = _M1 * _M2 * _DEPTH / (1 + _C3) / PQ_PEAK
# Light and signal near the first 8-bit code. Below it the slope is held constant, as in `signed_power`.
_TOE_LIGHT, _TOE_SIGNAL = 2.5e-6, 0.004

# PQ raises a number near 1 to the 79th power, which float32 cannot do to 1e-5. So both directions work on that
# number's distance from 1, with series that are exact in float64 over its short range.


def _log1p(x: Channel) -> Channel:
    s = x / (2 + x)
    total = s * s * (1 / 13) + 1 / 11
    for odd in (9, 7, 5, 3, 1):
        total = total * (s * s) + 1 / odd
    return 2 * s * total


def _expm1(x: Channel) -> Channel:
    total = x * (1 / 3628800) + 1 / 362880
    for factorial in (40320, 5040, 720, 120, 24, 6, 2, 1):
        total = total * x + 1 / factorial
    return x * total


def _pq_signal(light: Channel) -> Channel:
    t = power(minimum(light, PQ_PEAK) / PQ_PEAK, _M1)
    return (
        exp(_log1p((t - 1) * _DEPTH / (t * _C3 + 1)) * _M2) + where(light > PQ_PEAK, light - PQ_PEAK, 0.0) * _TOP_SLOPE
    )


def _pq_light(signal: Channel) -> Channel:
    near = _expm1(log(clamp(signal, 1e-7, 1.0)) / _M2)
    t = maximum((near + _DEPTH) / (_DEPTH - near * _C3), 1e-5)
    return power(t, 1 / _M1) * PQ_PEAK + where(signal > 1, signal - 1, 0.0) / _TOP_SLOPE


def _encode_pq(linear: Channel) -> Channel:
    size = abs(linear)
    value = where(size < 1e-28, 0.0, copysign(_pq_signal(maximum(size, 1e-28)), linear))
    steady = copysign(_pq_signal(maximum(size, _TOE_LIGHT)), linear)
    return with_gradient(value, where(size < _TOE_LIGHT, linear * (_TOE_SIGNAL / _TOE_LIGHT / 2), steady))


def _decode_pq(signal: Channel) -> Channel:
    value = where(signal == 0, 0.0, copysign(_pq_light(abs(signal)), signal))
    return with_gradient(value, where(abs(signal) < _TOE_SIGNAL, signal * (2 * _TOE_LIGHT / _TOE_SIGNAL), value))


_A = 0.17883277
_B, _C = 1 - 4 * _A, 0.5 - _A * math.log(4 * _A)
_HLG_WHITE = (math.exp((0.75 - _C) / _A) + _B) / 12  # Reference white has a signal of 75%.
HLG_PEAK = (math.exp((1 - _C) / _A) + _B) / 12 / _HLG_WHITE


def _encode_hlg(linear: Channel) -> Channel:
    scene = linear * _HLG_WHITE
    upper = log(maximum(abs(scene), 1 / 12) * 12 - _B) * _A + _C
    return where(abs(scene) <= 1 / 12, signed_power(scene * 3, 0.5), copysign(upper, linear))


def _decode_hlg(signal: Channel) -> Channel:
    upper = (exp((clamp(abs(signal), 0.5, 8.0) - _C) / _A) + _B) / 12
    return where(abs(signal) <= 0.5, signed_power(signal, 2) / 3, copysign(upper, signal)) / _HLG_WHITE


PQ_CURVE, HLG_CURVE = Curve(_decode_pq, _encode_pq), Curve(_decode_hlg, _encode_hlg)


def hlg_on_display(scene: Color, luminance: Channel, peak: Channel) -> Color:
    """The light that a display with this peak shows for HLG's scene light: BT.2100's system gamma."""
    gamma = 1.2 + log(peak * (WHITE_NITS / 1000)) * (0.42 / math.log(10))
    gain = power(maximum(luminance * _HLG_WHITE, 1e-9), gamma - 1) * (peak * _HLG_WHITE)
    return tuple([channel * gain for channel in scene])


def roll_off(light: Channel, source: Channel, target: Channel) -> Channel:
    """The factor that brings light up to `source` below `target`. It is 1 up to the knee.

    BT.2390's Hermite curve has slope 1 at the knee and slope 0 at the top. With its choice of knee, it is a plain cubic
    about its top.
    """
    peak = maximum(source, target)
    top, goal, light = _pq_signal(peak), _pq_signal(target), maximum(light, _TOE_LIGHT)
    knee, signal = maximum(1.5 * goal - 0.5 * top, 0.0), _pq_signal(minimum(light, peak))
    below_top = clamp((top - signal) / maximum(top - knee, 1e-6), 0.0, 1.0)
    rolled = _pq_light(goal - (goal - knee) * below_top**3)
    return minimum(where(signal > knee, minimum(rolled, light), light), target) / light
