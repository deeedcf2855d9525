"""Weighted sums over each picture of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from lpytorch._memo import memoize
from lpytorch.backends.choice import is_on_host
from lpytorch.backends.tensor_lists import BatchPlaces
from lpytorch.pixel import Color, Value, maximum, where
from lpytorch.plan.columns import column
from lpytorch.plan.light import all_finite, split_alpha, to_linear
from lpytorch.spaces.space import ColorSpace

# From a stored colour and its space to the values that are summed.
Features: TypeAlias = Callable[[Color, ColorSpace], Color]

CLIPPED = 0.99  # Of the peak. The two highest 8-bit sRGB codes lie above it.


class Weighing(NamedTuple):
    """Which pixels count. Integers are always finite, and not testing them keeps their decoding a lookup."""

    space: ColorSpace
    floats: bool
    clipped: float  # The light at which a pixel is left out. Infinity keeps all.

    def apply(self, pixel: Color, masks: tuple[Color, ...]) -> tuple[Color, Value]:
        """The stored colour, and its weight from alpha and masks. A pixel that is not finite is zeroed and weighs 0."""
        color, alpha = split_alpha(pixel)
        weight: Value = alpha[0] if alpha else 1.0
        if self.floats:
            finite = all_finite(*pixel)
            color, weight = tuple([where(finite, channel, 0.0) for channel in color]), where(finite, weight, 0.0)
        if self.clipped < math.inf:
            linear = to_linear(color, self.space)
            weight = where(maximum(maximum(linear[0], linear[1]), linear[2]) < self.clipped, weight, 0.0)
        for (mask,) in masks:
            weight = weight * mask
        return color, weight


@memoize
def weighted_sum_formula(features: Features, weighing: Weighing) -> Callable[..., Any]:
    """From a pixel and any masks to the weighted features, then the weight."""

    def formula(pixel: Color, *masks: Color) -> Any:
        color, weight = weighing.apply(pixel, masks)
        return (*[value * weight for value in features(color, weighing.space)], weight)

    return formula


def split_sums(sums: Any, is_clip: bool, count: int) -> Sequence[Any]:
    """The first `count` of a pass's sums, as settings for the next. The frames of a clip share their total."""
    if isinstance(sums, BatchPlaces):
        if is_on_host(sums.batch):
            return [*map(column, sums.batch.numpy()[sums.places].T[:count].astype(float))]
        return [BatchPlaces(values, sums.places) for values in sums.batch.unbind(-1)[:count]]
    if is_clip:
        sums = sums.sum(-2, keepdim=True)
    elif sums.ndim == 1 and not sums.requires_grad and is_on_host(sums):
        return sums.tolist()[:count]  # type: ignore[no-any-return]
    return sums.unbind(-1)[:count]  # type: ignore[no-any-return]


split_sums.takes_groups = True  # type: ignore[attr-defined]
