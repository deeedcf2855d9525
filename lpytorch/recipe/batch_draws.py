"""Random draws with one value for each item of a batch. They are made on its device, in one call for each step."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.passes.drawn import Rows, later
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


def _first_fit(areas: Color, aspects: Color, rest: Color, *settings: Channel) -> Color:
    rows, columns, height, width, margin, least, most, narrowest, widest = settings
    found = rest[0] < 0
    for area, aspect in zip(areas[::-1], aspects[::-1], strict=True):
        area, aspect = (
            (area * (most - least) + least) * (rows * columns),
            exp(aspect * (widest - narrowest) + narrowest),
        )
        tall, wide = rounded(sqrt(area / aspect)), rounded(sqrt(area * aspect))
        fits = (tall > 0) & (tall <= rows - margin) & (wide > 0) & (wide <= columns - margin)
        height, width, found = where(fits, tall, height), where(fits, wide, width), found | fits
    top, left = (
        where(found, offset_within(share, room), floor(room / 2))
        for share, room in zip(rest[:2], (rows - height, columns - width), strict=True)
    )
    return top, left, height, width, *rest[2:]


def _first_fit_in_table(table: Color, *settings: Channel) -> Color:
    return _first_fit(
        table[:ATTEMPTS], table[ATTEMPTS : 2 * ATTEMPTS], table[2 * ATTEMPTS : -4], *table[-4:], *settings
    )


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
    ranges = (min(scale), max(scale), math.log(min(ratio)), math.log(max(ratio)))
    if batch.is_list:  # The sizes differ. One table for all spares the host some work.
        table = _table(2 * ATTEMPTS + 2 + spare + 4, batch)
        table.numpy()[-4:] = [values_of(side, batch.count) for side in (*size, *fallback)]
        return later(_first_fit_in_table, 4 + spare, Rows(table), margin, *ranges)
    table = _table(2 * ATTEMPTS + 2 + spare, batch)  # An item's attempts lie side by side, so a seed keeps its boxes.
    tries = [Rows(part.view(batch.count, ATTEMPTS).T) for part in (table[:ATTEMPTS], table[ATTEMPTS : 2 * ATTEMPTS])]
    return later(_first_fit, 4 + spare, *tries, Rows(table[2 * ATTEMPTS :]), *size, *fallback, margin, *ranges)


def _remainders(values: Color, *divisors: Channel) -> Color:
    return tuple([value - floor(value / n) * n for value, n in zip(values, divisors, strict=True)])


def whole_numbers_below(batch: Batch, limits: Sequence[int]) -> list[Any]:
    """As one `torch.randint` for each limit gives them."""
    common = min(math.prod(set(limits)), 2**22)
    table = torch.randint(common, (len(limits), batch.count), dtype=torch.float32, device=batch.device)
    return later(_remainders, len(limits), Rows(table), *limits)
