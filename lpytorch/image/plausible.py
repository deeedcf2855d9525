"""Warnings for what is plainly not a colour picture. They never change a result.

Each check takes a sample of the pixels and gives the rest of a sentence that starts with the caller's name, or None.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from lpytorch._warnings import warn_once
from lpytorch.backends.peeking import can_peek, peek
from lpytorch.spaces.catalog import DATA
from lpytorch.spaces.rgb import LinearRGBSpace, peak_of
from lpytorch.spaces.space import ColorSpace

_AS_DATA = 'pass space="data" to treat the values as plain numbers, as torchvision does'
_NEAREST = 'Pass interpolation="nearest" to keep labels, or name the interpolation that you want.'
PALETTE = f"blends a palette image as colours, so labels would be lost. {_NEAREST}"


class Expectation(NamedTuple):
    """What a step takes its pictures to be."""

    space: ColorSpace
    peak: float = math.inf  # Where it cuts light off.
    takes_data: bool = False
    guesses_alpha: bool = False  # Whether it weights by a second or fourth channel, without having been told to.
    blends_by_default: bool = False  # Whether it interpolates, without having been told how.
    lowest: float = -0.5  # Out-of-gamut colours and ringing stay above this.
    too_low: str = "It looks already normalised: put Normalize after this step"


def _range_problem(values: np.ndarray, expected: Expectation) -> str | None:
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    found, otherwise = (
        f"expected floats in 0..1, got {low:.3g} to {high:.3g}.",
        f", or {_AS_DATA}." if expected.takes_data else ".",
    )
    if isinstance(expected.space, LinearRGBSpace):  # Light may be far above 1.
        peak = peak_of(expected.space, expected.peak)
        if high > 2 * peak:
            return f"cuts light off at peak={peak:g}, and got up to {high:.3g}. For HDR, pass peak=math.inf."
    elif high > 2 and expected.takes_data and values.shape[-3] == 1 and low >= expected.lowest:
        return f"{found} If it is depth or another measurement, {_AS_DATA}. If it is 0..255, divide by 255."
    elif high > 8:
        return f"{found} It looks like 0..255: divide by 255, or pass the uint8 picture itself{otherwise}"
    return f"{found} {expected.too_low}{otherwise}" if low < expected.lowest else None


def _is_coverage(colors: np.ndarray, alpha: np.ndarray) -> bool:
    """Real alpha is flat, a ramp, or often exactly 0 or 1. A stack of masks is that too, but its colours tell."""
    if alpha.min() < -1e-3 or alpha.max() > 1 + 1e-3:
        return False
    if np.isin(colors, (0, 1)).all() and np.isin(alpha, (0, 1)).all():
        lit = np.asarray(colors.any(-3))
        return not lit[alpha == 0].any() or (colors.shape[-3] == 3 and bool(alpha.any() and lit[alpha == 1].all()))
    is_ramp = (alpha == alpha[..., :1, :]).all() or (alpha == alpha[..., :1]).all()
    return bool(is_ramp or ((alpha <= 1e-3) | (alpha >= 1 - 1e-6)).mean() >= 0.05)


def _float_problem(pixels: torch.Tensor, expected: Expectation, side: int) -> str | None:
    if expected.guesses_alpha and pixels.shape[-3] in (2, 4):
        values = peek(pixels, max(side, 96), max(side, 96))
        if not _is_coverage(values[..., :-1, :, :], values[..., -1, :, :]):
            return (
                f"reads the last of {pixels.shape[-3]} channels as alpha, and it does not look like one. For flow, "
                f'masks or raw planes, {_AS_DATA}. If it is alpha, pass alpha="straight".'
            )
    return _range_problem(peek(pixels, side, side), expected) if expected.space.integer_coded else None


def _label_problem(pixels: torch.Tensor) -> str | None:
    """A label map has few values. They are small, or else they come in flat regions."""
    runs = peek(pixels, 32, 32, run=2)
    own, right = runs[..., 0], runs[..., -1]
    values = np.unique(own[(own > 0) & (own < 255)])  # 255 often marks pixels to ignore.
    are_small = len(values) > 0 and values[-1] <= 35 and (own == 0).any()
    is_flat = 1 < len(values) <= 32 and own.size >= 256 and (own == right)[own > 0].mean() >= 0.7
    return f"blends the values of what looks like a label map. {_NEAREST}" if are_small or is_flat else None


def is_worth_checking(dtype: torch.dtype, channels: int, expected: Expectation) -> bool:
    if dtype == torch.uint8:
        return channels == 1 and expected.blends_by_default
    return dtype.is_floating_point and channels <= 4 and expected.space is not DATA


def problem_with(pixels: torch.Tensor, expected: Expectation, side: int = 1024) -> str | None:
    """It looks at about `side` by `side` pixels of each picture."""
    return _label_problem(pixels) if pixels.dtype == torch.uint8 else _float_problem(pixels, expected, side)


def check_function_input(name: str, pixels: torch.Tensor, expected: Expectation) -> None:
    """A function cannot tell its first picture from the others, so it takes a quick look at each."""
    if is_worth_checking(pixels.dtype, pixels.shape[-3], expected) and can_peek(pixels, name):
        problem = problem_with(pixels, expected, 16)
        if problem is not None:
            warn_once((name, problem.partition(",")[0], problem[-30:]), f"{name} {problem}")
