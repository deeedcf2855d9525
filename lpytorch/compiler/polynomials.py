"""Fitting and evaluating polynomials."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def fit(function: Callable[[Any], Any], low: float, high: float, degree: int) -> list[float]:
    """Coefficients, lowest first, that interpolate at Chebyshev points: nearly the best polynomial there is."""
    points = (low + high) / 2 + (high - low) / 2 * np.cos((np.arange(degree + 1) + 0.5) * math.pi / (degree + 1))
    return [float(c) for c in np.linalg.solve(np.vander(points, increasing=True), function(points))]


def polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """Estrin's scheme. Horner's has fewer operations, but each waits for the one before, and it ran a fifth slower."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        terms = [terms[i + 1] * x + terms[i] if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]
