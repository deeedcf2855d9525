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


@functools.lru_cache(maxsize=64)
def decoding_table(curve: Callable[[Channel], Channel]) -> bytes:
    """The curve at each code, as float32."""
    codes = torch.arange(256, dtype=torch.float64, device="cpu")
    return curve(from_storage(codes, torch.uint8)).float().numpy().tobytes()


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
        # The even and the odd powers of the root are polynomials in the value itself, which need not wait for it.
        even, odd = (
            functools.reduce(lambda total, coefficient: total * inside + coefficient, reversed(part))
            for part in (self.coefficients[::2], self.coefficients[1::2])
        )
        curved = odd * inside.record("sqrt", inside) + even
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
