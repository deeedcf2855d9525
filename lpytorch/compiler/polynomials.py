"""Fitting and evaluating polynomials."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial


def fit(function: Callable[[Any], Any], low: float, high: float, degree: int) -> list[float]:
    """Coefficients, lowest first, that interpolate at Chebyshev points: nearly the best polynomial there is."""
    points = (low + high) / 2 + (high - low) / 2 * np.cos((np.arange(degree + 1) + 0.5) * math.pi / (degree + 1))
    return [float(c) for c in np.linalg.solve(np.vander(points, increasing=True), function(points))]


def _ratio_of_degrees(x: Any, y: Any, weights: Any, above: int, below: int) -> tuple[Polynomial, Polynomial]:
    """C. K. Sanathanan and J. Koerner's linear steps, with Lawson's weights to even out the error."""
    terms = np.hstack([np.vander(x, above + 1, True), -y[:, None] * np.vander(x, below, True)])
    emphasis, divisor = weights, 1.0
    for step in range(20):
        rows = terms * (emphasis / divisor)[:, None]
        sizes = np.linalg.norm(rows, axis=0)
        found = np.linalg.lstsq(rows / sizes, y * x**below * emphasis / divisor, rcond=1e-15)[0] / sizes
        parts = Polynomial(found[: above + 1]), Polynomial([*found[above + 1 :], 1])
        divisor = parts[1](x)
        if step > 2:
            errors = abs(parts[0](x) / divisor - y) * weights
            if not 1 <= errors.max() < 8:  # Evening out gains less than that.
                break
            emphasis = emphasis * (errors + 1e-3) ** 0.25
    return parts


def _has_no_pole(below: Polynomial, reach: float) -> bool:
    return bool((below.coef if reach == math.inf else below(np.linspace(0, reach, 2**16)) * below(0)).min() > 0)


def fit_ratio(x: Any, y: Any, weights: Any, reach: float = math.inf) -> tuple[Polynomial, Polynomial] | None:
    """The shortest ratio whose weighted error is below 1. Its divisor leads with 1, and has no root in 0..reach."""
    for total in range(4, 13):
        for below in range(max(2, total // 2 - 1), (total + 1) // 2 + 1):
            parts = _ratio_of_degrees(x, y, weights, total - below, below)
            if _has_no_pole(parts[1], reach) and (abs(parts[0](x) / parts[1](x) - y) * weights).max() < 1:
                return parts
    return None


def horner(coefficients: Sequence[float], x: Any) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """Estrin's scheme. Horner's has fewer operations, but each waits for the one before, and it ran a fifth slower."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        terms = [terms[i + 1] * x + terms[i] if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]
