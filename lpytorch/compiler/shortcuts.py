"""Cheaper forms of a transfer curve for values of a known range, worked out from the curve's one formula.

Each is a line up to the knee, then a ratio of two polynomials. Unlike a table's loads, that vectorises, and it takes
half the operations of a power.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.polynomial import Polynomial

from lpytorch.compiler import polynomials
from lpytorch.compiler.polynomials import fit_ratio, horner
from lpytorch.pixel import MODERATE, Channel, clamp, copysign, minimum, positive_sqrt, where

Curve: TypeAlias = Callable[[Channel], Channel]

_CODE_TOLERANCE = 0.02 / 255  # A value this close to halfway between two codes may round to the other one.
FLOAT_TOLERANCE = 4e-7  # Of the encoded range. It is about what float32 loses in the curve itself.
_SIGNAL_TOLERANCE = 1e-6  # The same for PQ.
# Decoded white is aimed this much too high and then clipped, so that it is exact however its terms are rounded.
_HIGH_WHITE = 1 + 6e-7


class _Fit(NamedTuple):
    """The curve is ``x * slope`` up to `knee`, and ``top + (x - white) * above(x) / below(x)`` beyond."""

    slope: float
    knee: float
    white: float
    top: float
    above: Polynomial
    below: Polynomial

    def near_white(self, x: Any) -> Any:
        """This form is exact at white, and cancels toward black."""
        return (x - self.white) * _ratio(self.above, self.below, x) + self.top

    def multiplied_out(self, x: Any, scale: float = 1.0, offset: float = 0.0) -> Any:
        above = self.below * self.top + self.above * Polynomial([-self.white, 1])
        return _ratio(above * scale + self.below * offset, self.below, x)


def sampled(curve: Curve, x: np.ndarray) -> np.ndarray:
    return curve(torch.from_numpy(x)).numpy()


def _ratio(above: Polynomial, below: Polynomial, x: Any) -> Any:
    return x.record("rough_ratio", *[horner([float(c) for c in part.coef], x) for part in (above, below)])


@functools.lru_cache(maxsize=64)
def _fit(curve: Curve, white: float, reach: float, top: float, tolerance: float, decodes: bool) -> _Fit | None:
    """For x up to `reach`. None unless the curve is odd, takes `white` to 1, has a straight toe and is smooth above."""

    def exact(x: np.ndarray) -> np.ndarray:
        return sampled(curve, x / white)

    x, beyond = np.geomspace(1e-4 * white, reach * white, 2**15), white * np.geomspace(1, 1e3, 64)
    y = exact(x)
    slope = y[0] / x[0]
    bent = int(np.argmax(abs(y - slope * x) > 1e-12))
    if not 1e-3 < x[bent] / white < 0.25 or exact(beyond)[0] != 1 or exact(beyond).min() < 1 or (exact(-x) != -y).any():
        return None
    # An error counts by what it would be in codes, which weighs the shadows most.
    knee, allowed = x[bent - 1], tolerance * (np.gradient(y, x / white) if decodes else np.ones_like(y))
    if decodes:  # Beyond white, float32 itself is coarser.
        allowed = allowed * np.maximum(1, x / white)
    x, y, allowed = (values[np.linspace(bent + 1, len(values) - 64, 200).astype(int)] for values in (x, y, allowed))
    found = fit_ratio(x, (y - top) / (x - white), abs(x - white) / allowed)
    return found and _Fit(float(slope), float(knee), white, top, *found)


def from_code(curve: Curve, code: Any) -> Any:
    """The curve at ``code / 255``. Like the functions below, it gives None for a curve that has no fit."""
    fit = _fit(curve, 255.0, 1.0, _HIGH_WHITE, FLOAT_TOLERANCE, True)
    return fit and where(code <= fit.knee, code * fit.slope, minimum(fit.multiplied_out(code), 1.0))


@functools.lru_cache(maxsize=64)
def _fit_roots(curve: Curve) -> tuple[Polynomial, Polynomial, float] | None:
    """For a curve that has no toe and goes on straight beyond 1, as PQ does.

    Up to 1 it is ``x * (above(1 - √x) / below(1 - √x)) ** 2``. The third result is its slope from there on.
    """
    exact = functools.partial(sampled, curve)
    x, beyond = np.r_[np.geomspace(2e-6, 0.02, 150), np.linspace(0.021, 1, 250)], np.linspace(1, MODERATE, 64)
    y, slopes = exact(x), np.diff(exact(beyond)) / np.diff(beyond)
    if y.min() <= 0 or (exact(-x) != -y).any() or np.ptp(slopes) > 1e-9 * slopes[0] or exact(x * 0).any():
        return None
    weights = np.sqrt(x) / (_SIGNAL_TOLERANCE * np.gradient(np.sqrt(y), x))
    found = fit_ratio(1 - np.sqrt(x), np.sqrt(y / x), weights, reach=1.0)
    return found and (*found, float(slopes[0]))


@functools.lru_cache(maxsize=64)
def _fit_exponential(curve: Curve) -> tuple[float, float, Polynomial, float] | None:
    """For a curve that is a square up to a knee and an exponential beyond, as HLG is.

    It gives the square's factor, the knee, and for ``root(x - knee) ** 8 + offset`` that polynomial and that offset.
    """
    exact = functools.partial(sampled, curve)
    x = np.arange(1, MODERATE * 1024 + 1) / 1024
    y, (low, middle, high) = exact(x), exact(np.array([1.0, 1.5, 2.0]))
    factor, bend = y[0] / x[0] ** 2, low + high - 2 * middle
    bent = int(np.argmax(abs(y - factor * x * x) > 1e-9))
    offset = (low * high - middle**2) / bend if bend > 0 else np.inf
    if bent < 64 or not (y[bent - 1 :] > offset).all() or (exact(-x) != -y).any():
        return None
    knee, allowed = x[bent - 1], _SIGNAL_TOLERANCE * np.gradient(y, x)[bent - 1 :]
    x, y = x[bent - 1 :] - knee, y[bent - 1 :]
    for degree in range(4, 9):
        root = Polynomial(
            polynomials.fit(lambda t: (exact(t + knee) - offset) ** (1 / 8), 0.0, MODERATE - knee, degree)
        )
        if (abs(root(x) ** 8 + offset - y) < allowed).all():
            return float(factor), float(knee), root, float(offset)
    return None


def from_moderate(curve: Curve, x: Any) -> Any:
    if fit := _fit(curve, 1.0, MODERATE, 1.0, FLOAT_TOLERANCE, True):
        return where(abs(x) <= fit.knee, x * fit.slope, copysign(fit.multiplied_out(abs(x)), x))
    if roots := _fit_roots(curve):
        inside = clamp(x, -1.0, 1.0)
        ratio = _ratio(roots[0], roots[1], 1 - positive_sqrt(abs(inside)))
        return (x - inside) * roots[2] + ratio * ratio * inside
    if pieces := _fit_exponential(curve):
        factor, knee, root, offset = pieces
        upper = horner([float(c) for c in root(Polynomial([-knee, 1])).coef], abs(x)) ** 8 + offset
        return copysign(where(abs(x) <= knee, x * x * factor, upper), x)
    return None


def to_range(curve: Curve, linear: Any) -> Any:
    """The curve, clipped to 0..1."""
    fit = _fit(curve, 1.0, 1.0, 1.0, FLOAT_TOLERANCE, False)
    x = clamp(linear, -0.0, 1.0)  # With 0.0, LLVM makes two instructions of the maximum.
    return fit and where(x <= fit.knee, x * fit.slope, fit.near_white(x))


def to_code(curve: Curve, linear: Any) -> Any:
    """The curve's 8-bit code before it is truncated. NaN gives 0."""
    fit = _fit(curve, 1.0, 1.0, 1.0, _CODE_TOLERANCE, False)
    x = minimum(where(linear > 1e-9, linear, 1e-9), 1.0)
    return fit and where(x <= fit.knee, x * (255 * fit.slope) + 0.5, fit.multiplied_out(x, 255, 0.5))
