"""Cheaper forms of a transfer curve for 8-bit codes. Both are worked out from the curve's one formula."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from lpytorch.compiler.polynomials import fit, polynomial
from lpytorch.compiler.storage import from_storage, to_storage
from lpytorch.pixel import Channel, minimum, where

_TOLERANCE = 0.02  # Codes. A value this close to halfway between two codes may round to the other one.
_DECODING_TOLERANCE = 1e-4  # Codes. It is 4e-7 of the range, about what float32 loses in the curve itself.


def _even_and_odd(coefficients: list[float], x: Any, square: Any) -> Any:
    """A polynomial in x as two in its square, neither of which waits for the other."""
    even, odd = (
        functools.reduce(lambda total, coefficient: total * square + coefficient, reversed(part))
        for part in (coefficients[::2], coefficients[1::2])
    )
    return odd * x + even


class FittedDecoding(NamedTuple):
    """Linear light from a code: a line up to the knee, then a polynomial. Unlike a table's loads, it vectorises."""

    slope: float
    knee: float
    coefficients: list[float]

    def linear(self, code: Any) -> Any:
        x = code * (1 / 128) - 1
        return where(code <= self.knee, code * self.slope, minimum(_even_and_odd(self.coefficients, x, x * x), 1.0))


@functools.lru_cache(maxsize=64)
def fit_decoding(curve: Callable[[Channel], Channel]) -> FittedDecoding | None:
    """None unless the curve runs from 0 to 1, has a straight toe, and is smooth above it."""
    codes = np.arange(256.0)
    exact = curve(from_storage(torch.from_numpy(codes), torch.uint8)).numpy()
    bent = int(np.argmax(abs(exact - exact[1] * codes) > 1e-12))
    if not (4 <= bent <= 64 and exact[255] == 1):
        return None
    # White is aimed a little high and then clipped, so that it is exact however the sum is rounded.
    x, wanted = codes[bent:255] / 128 - 1, exact[bent:255]
    white, top = 255 / 128 - 1, 1 + 2e-7
    # An error counts by what it would be in codes, which weighs the shadows most.
    weights = exact[1] / np.gradient(exact)[bent:255]
    for degree in range(5, 13):
        rest = np.polynomial.Polynomial.fit(x, (wanted - top) / (x - white), degree - 1, w=weights * (white - x))
        fitted = rest.convert() * np.polynomial.Polynomial([-white, 1]) + top
        if (abs(fitted(x) - wanted) * weights).max() < _DECODING_TOLERANCE * exact[1]:
            return FittedDecoding(float(exact[1]), bent - 1, [float(c) for c in fitted.coef])
    return None


class FittedEncoding(NamedTuple):
    """Codes before truncation: a line up to the knee, then a polynomial in the square root.

    On the CPU this ran in two thirds of the time of a table, whose loads do not vectorise.
    """

    black: float
    slope: float
    knee: float
    coefficients: list[float]

    def code(self, linear: Any) -> Any:
        inside: Any = minimum(where(linear > 1e-9, linear, 1e-9), 1.0)
        curved = _even_and_odd(self.coefficients, inside.record("sqrt", inside), inside)
        return where(inside <= self.knee, inside * self.slope + self.black, curved)


@functools.lru_cache(maxsize=64)
def fit_encoding(curve: Callable[[Channel], Channel]) -> FittedEncoding | None:
    """None unless the curve has a straight toe, is smooth above it, and clips outside 0..1."""

    def codes(linear: np.ndarray) -> np.ndarray:
        return to_storage(curve(torch.from_numpy(linear)), torch.uint8).numpy()

    roots = np.linspace(0, 1, 4097)
    linear = roots**2
    exact = codes(linear)
    slope = (exact[1] - exact[0]) / linear[1]
    bent = np.argmax(abs(exact - exact[0] - slope * linear) > _TOLERANCE / 2)
    top = np.argmax(exact == 255)
    if not 16 <= bent < top or codes(-linear).max() >= 1 or codes(1 + linear).min() < 255:
        return None
    for degree in range(3, 10):
        coefficients = fit(lambda root: codes(root**2), roots[bent], roots[top - 1], degree)
        fitted = polynomial(coefficients, roots)
        if abs(fitted - exact)[bent:top].max() < _TOLERANCE and fitted[top:].max() < 255.9:
            return FittedEncoding(exact[0], slope, linear[bent], coefficients)
    return None
