"""A transfer curve as 32 short polynomials, for processors that can pick their coefficients from registers.

The bits of a float choose its piece, so there are four pieces to an octave, over eight octaves. On Zen 5 that is a
fifth quicker than the ratios of `shortcuts`, and as exact.
"""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from lpytorch.compiler.polynomials import horner
from lpytorch.compiler.shortcuts import FLOAT_TOLERANCE, Curve, sampled
from lpytorch.pixel import clamp, minimum

PIECES = 32
_SHIFT = 21  # It leaves the exponent and two bits of the mantissa.
_EDGES = np.array([2**octave * (1 + quarter / 4) for octave in range(8) for quarter in range(4)] + [256])
# For each power, lowest first, its float32 coefficient in each piece.
_Table: TypeAlias = np.ndarray


def _piece_of(key: np.ndarray) -> np.ndarray:
    return (key.astype(np.float32).view(np.int32) >> _SHIFT) % PIECES


def _as_in_a_kernel(table: _Table, piece: np.ndarray, x: np.ndarray) -> np.ndarray:
    """With a rounding to float32 after each multiply-add."""
    total = np.zeros_like(x)
    for coefficients in table[::-1]:
        total = (total * x + coefficients[piece]).astype(np.float32).astype(np.float64)
    return total


def _fit(x: np.ndarray, y: np.ndarray, piece: np.ndarray, allowed: np.ndarray, degree: int) -> _Table | None:
    """The first sample is black and the last is white, which both come out exact. None if an error is too large."""
    if not np.isfinite(y).all():
        return None
    table = np.zeros((degree + 1, PIECES), np.float32)
    for number in np.unique(piece):
        at, values = x[piece == number], y[piece == number]
        if np.allclose(values * at[-1], at * values[-1], rtol=1e-12, atol=0):
            table[1, number] = values[-1] / at[-1]
        else:
            found = Polynomial.fit(at, values, min(degree, len(at) - 1)).convert().coef
            table[: len(found), number] = found
    for _ in range(4):
        table[0, piece[-1]] += 1 - _as_in_a_kernel(table, piece[-1:], x[-1:])[0]
    found = _as_in_a_kernel(table, piece, x)
    return table if (found[0], found[-1]) == (0, 1) and (abs(found - y) <= allowed).all() else None


def _evaluate(table: _Table, key: Any, x: Any) -> Any:
    graph = x.graph
    piece = graph.add("shift_right", graph.add("bits", key), graph.add("integer", value=_SHIFT))
    return horner([graph.add("pick", piece, value=tuple(row)) for row in table.tolist()], x)


@functools.lru_cache(maxsize=64)
def _fit_codes(curve: Curve) -> _Table | None:
    codes = np.arange(256.0)
    y = sampled(curve, codes / 255)
    return _fit(codes, y, _piece_of(codes), FLOAT_TOLERANCE * np.gradient(y, codes / 255), 3)


@functools.lru_cache(maxsize=64)
def _fit_range(curve: Curve) -> tuple[_Table, float] | None:
    """The key is ``1 + x * scale``, which puts the end of the curve's straight toe between two pieces."""
    x = np.geomspace(1e-4, 1, 2**15)
    y = sampled(curve, x)
    knee = x[np.argmax(abs(y - y[0] / x[0] * x) > 1e-12) - 1]
    scales = [(edge - 1) / knee for edge in _EDGES[1:] if 0 < edge - 1 < 254 * knee]
    if not scales or sampled(curve, np.geomspace(1, 1e3, 64)).min() < 1 or sampled(curve, -x).max() > 0:
        return None
    # Samples crowd toward the edges of each piece, as Chebyshev's points do.
    shares = (1 - np.cos((np.arange(24) + 0.5) * np.pi / 24)) / 2
    x = (np.ravel(_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * shares) - 1) / scales[-1]
    x = np.r_[0, x[x < 1], 1].astype(np.float32).astype(np.float64)
    table = _fit(x, sampled(curve, x), _piece_of(1 + x * scales[-1]), np.array(FLOAT_TOLERANCE), 4)
    return None if table is None else (table, float(scales[-1]))


def from_code(curve: Curve, code: Any) -> Any:
    """The curve at ``code / 255``. Like `to_range`, it gives None for a curve that has no fit."""
    table = _fit_codes(curve)
    return None if table is None else _evaluate(table, code, code)


def to_range(curve: Curve, linear: Any) -> Any:
    """The curve, clipped to 0..1."""
    fit, x = _fit_range(curve), clamp(linear, -0.0, 1.0)
    return fit and minimum(_evaluate(fit[0], x * fit[1] + 1, x), 1.0)
