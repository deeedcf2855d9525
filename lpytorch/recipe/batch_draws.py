"""Random draws with one value for each item of a batch. They are made on its device, in one call for each step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from lpytorch.passes.lazy import Rows, later
from lpytorch.pixel import Channel, Color, exp, floor, minimum, rounded, sqrt, where
from lpytorch.plan.columns import values_of
from lpytorch.recipe.items import Batch

ATTEMPTS = 10


def _table(rows: int, batch: Batch) -> torch.Tensor:
    return torch.rand(rows, batch.count, dtype=torch.float32, device=batch.device)


def _between(shares: Color, *bounds: Channel) -> Color:
    return tuple([share * (bounds[2 * i + 1] - bounds[2 * i]) + bounds[2 * i] for i, share in enumerate(shares)])


def uniforms(batch: Batch, *ranges: Sequence[float]) -> list[Any]:
    if not ranges:
        return []
    bounds = [float(bound) for low, high in ranges for bound in (low, high)]
    return later(_between, len(ranges), Rows(_table(len(ranges), batch)), *bounds)


def with_chance(share: Any, p: float) -> Any:
    """1 where a draw from 0..1 is below `p`, and otherwise 0."""
    return where(share < p, share * 0.0 + 1, 0.0)


def coins(batch: Batch, p: float) -> Any:
    return with_chance(uniforms(batch, (0, 1))[0], p)


def offset_within(share: Channel, room: Any) -> Channel:
    """A whole number from 0 to `room`."""
    return minimum(floor(share * (room + 1)), room)


def _attempt(area: Any, aspect: Any, rows: Any, columns: Any, ranges: Sequence[Any], functions: Any) -> tuple[Any, Any]:
    """The height and the width of a box, from two draws from 0..1. `functions` are exp, sqrt and round."""
    (least, most, narrowest, widest), (power, root, nearest) = ranges, functions
    area, aspect = (area * (most - least) + least) * (rows * columns), power(aspect * (widest - narrowest) + narrowest)
    return nearest(root(area / aspect)), nearest(root(area * aspect))


def _fits(height: Any, width: Any, rows: Any, columns: Any) -> Any:
    return (height > 0) & (height <= rows) & (width > 0) & (width <= columns)


def _ranges(scale: Sequence[float], ratio: Sequence[float]) -> tuple[float, ...]:
    return min(scale), max(scale), math.log(min(ratio)), math.log(max(ratio))


def _first_fit(areas: Color, aspects: Color, rest: Color, *settings: Channel) -> Color:
    rows, columns, height, width, margin, *ranges = settings
    found = rest[0] < 0
    for area, aspect in zip(areas[::-1], aspects[::-1], strict=True):
        tall, wide = _attempt(area, aspect, rows, columns, ranges, (exp, sqrt, rounded))
        fits = _fits(tall, wide, rows - margin, columns - margin)
        height, width, found = where(fits, tall, height), where(fits, wide, width), found | fits
    top, left = (
        where(found, offset_within(share, room), floor(room / 2))
        for share, room in zip(rest[:2], (rows - height, columns - width), strict=True)
    )
    return top, left, height, width, *rest[2:]


def boxes(
    batch: Batch,
    size: Sequence[int],
    scale: Sequence[float],
    ratio: Sequence[float],
    fallback: Sequence[int],
    margin: int = 0,
    spare: int = 0,
) -> list[Any]:
    """torchvision's distribution: the first of ten boxes that fits with this margin, or else a central `fallback`.

    It gives top, left, height and width, and then `spare` more draws from 0..1. `ratio` is width over height.
    """
    table = _table(2 * ATTEMPTS + 2 + spare, batch)  # An item's attempts lie side by side, so a seed keeps its boxes.
    tries = [Rows(part.view(batch.count, ATTEMPTS).T) for part in (table[:ATTEMPTS], table[ATTEMPTS : 2 * ATTEMPTS])]
    settings = *size, *fallback, margin, *_ranges(scale, ratio)
    return later(_first_fit, 4 + spare, *tries, Rows(table[2 * ATTEMPTS :]), *settings)


def boxes_for_list(
    batch: Batch, size: Sequence[Any], scale: Sequence[float], ratio: Sequence[float], fallback: Callable[..., Any]
) -> np.ndarray:
    """As `boxes`, for pictures whose sizes are columns. The host needs the numbers at once, so NumPy finds them.

    ``fallback(*size)`` is only called if a picture needs it.
    """
    count, table = batch.count, _table(2 * ATTEMPTS + 2, batch).numpy().astype(np.float64)
    whole = np.array([values_of(side, count) for side in size], np.float64)
    (rows, columns), areas, aspects = whole, table[:ATTEMPTS], table[ATTEMPTS:-2]
    tall, wide = _attempt(areas, aspects, rows, columns, _ranges(scale, ratio), (np.exp, np.sqrt, np.rint))
    fits = _fits(tall, wide, rows, columns)
    first = fits.argmax(0) * count + np.arange(count)
    sides, found = np.array([tall.take(first), wide.take(first)]), fits.take(first)
    corner = table[-2:] * (whole - sides + 1)
    if np.count_nonzero(found) < count:
        sides = np.where(found, sides, [values_of(side, count) for side in fallback(*size)])
        corner = np.where(found, corner, (whole - sides) / 2)
    return np.array([*corner, *sides]).astype(np.int64)


def _remainders(values: Color, *divisors: Channel) -> Color:
    return tuple([value - floor(value / n) * n for value, n in zip(values, divisors, strict=True)])


def whole_numbers_below(batch: Batch, limits: Sequence[int]) -> list[Any]:
    """As one `torch.randint` for each limit gives them."""
    common = min(math.prod(set(limits)), 2**22)
    table = torch.randint(common, (len(limits), batch.count), dtype=torch.float32, device=batch.device)
    return later(_remainders, len(limits), Rows(table), *limits)
