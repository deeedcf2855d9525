"""The dice of ``together=True``: each step draws for all samples of a list at once, on the host.

What they give depends on the seed, and on the samples' order and sizes. It does not depend on how those are grouped.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from lpytorch.plan.columns import Column, column, in_parts, pick_all, values_of
from lpytorch.recipe.dice import ATTEMPTS, Dice, Range, box_attempt, box_fits, box_ranges
from lpytorch.recipe.dice.stream import Stream


class Each(list[Any]):
    """What each sample drew by itself. It holds None for those that do not take the step."""


def rows_where(when: Any, count: int) -> list[int]:
    return when.values.nonzero()[0].tolist() if type(when) is Column else [*range(count)]


class _Row:
    """One sample of the list, as `Stream` asks about it."""

    def __init__(self, samples: Any, row: int) -> None:
        self.samples, self.row, self.picture_count = samples, row, samples.samples[row].picture_count

    def shape(self) -> Any:
        return pick_all(self.samples.shape(), [self.row]) if self.samples.is_regular() else None

    def pictures_and_annotations(self) -> Any:
        self.samples.catch_up()
        return self.samples.samples[self.row].pictures_and_annotations()


class Together(Dice):
    def __init__(self, samples: Any, rows: list[int]) -> None:
        """It draws for these rows of a `SampleList`."""
        self.samples, self.rows, self.count = samples, rows, len(rows)

    def draw(self, step: Any, member: Any, when: Any) -> Any:
        """Columns, or what each sample drew."""

        def for_rows(rows: list[int]) -> Any:
            return step._draw(member, Together(self.samples, rows) if rows[1:] else Stream(_Row(self.samples, rows[0])))

        parts = in_parts(for_rows, rows_where(when, self.count))
        if len(parts) == 1 and len(rows := parts[0][0]) > 1:  # The other rows get a neighbour's numbers.
            return (
                pick_all(parts[0][1], np.searchsorted(rows[:-1], self.rows).tolist())
                if when is not None
                else parts[0][1]
            )
        found = Each([None] * self.count)
        for rows, params in parts:
            for place, row in enumerate(rows):
                found[row] = pick_all(params, [place]) if rows[1:] else params
        return found

    def size(self) -> Sequence[Any]:
        size = self.samples.shape()[-2:]
        return size if self.count == len(self.samples.samples) else pick_all(size, self.rows)  # type: ignore[no-any-return]

    def _table(self, rows: int) -> np.ndarray:
        return torch.rand(rows, self.count, dtype=torch.float32, device="cpu").numpy().astype(np.float64)

    def uniforms(self, *ranges: Range) -> list[Any]:
        shares = map(column, self._table(len(ranges)))
        return [share * (high - low) + low for share, (low, high) in zip(shares, ranges, strict=True)]

    def coin(self, p: float) -> Any:
        return column(self._table(1)[0] < p)

    def offsets(self, *rooms: Any) -> list[Any]:
        limits = np.array([values_of(room + 1, self.count) for room in rooms])
        return [*map(column, (self._table(len(rooms)) * limits).astype(np.int64))]

    def box(self, scale: Range, ratio: Range, fallback: Callable[..., Any]) -> Sequence[Any]:
        size, count, table = self.size(), self.count, self._table(2 * ATTEMPTS + 2)
        whole, functions = np.array([values_of(side, count) for side in size], np.float64), (np.exp, np.sqrt, np.rint)
        tall, wide = box_attempt(table[:ATTEMPTS], table[ATTEMPTS:-2], whole, box_ranges(scale, ratio), functions)
        fits = box_fits(tall, wide, *whole)
        first = fits.argmax(0) * count + np.arange(count)
        sides, found = np.array([tall.take(first), wide.take(first)]), fits.take(first)
        corner = table[-2:] * (whole - sides + 1)
        if np.count_nonzero(found) < count:
            sides = np.where(found, sides, [values_of(side, count) for side in fallback(*size)])
            corner = np.where(found, corner, (whole - sides) / 2)
        return [*map(column, np.array([*corner, *sides]).astype(np.int64))]

    def choice(self, weights: Sequence[float]) -> Any:
        return column(torch.multinomial(torch.tensor(weights, device="cpu"), self.count, replacement=True).numpy())

    def permutation(self, count: int) -> list[Any]:
        return [*map(column, self._table(count).argsort(0))]
