"""Which pixel nearest sampling picks. Pictures and masks both come here, so they stay aligned.

torch and Pillow disagree: by half a pixel in a resize, and on ties in a warp. A tensor gets torch's picks and a PIL
image Pillow's, as in torchvision. To settle ties alike, the formulas round where those libraries round.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from lpytorch._memo import memoize
from lpytorch.pixel import Channel, Color, floor, minimum, ratio, rounded, single
from lpytorch.plan.planner import Planner
from lpytorch.plan.slots import Slot

Pick = Callable[..., Color]
# Below this, Pillow's 16.16 fixed point does not overflow, and its digits' sums are exact in float32.
LONGEST_FIXED_POINT_SIDE = 2**14


@memoize
def resize_pick(exact: bool) -> Pick:
    """torch's ``"nearest"`` and ``"nearest-exact"``."""

    def along(index: Channel, length: Channel, size: Channel) -> Channel:
        return minimum(floor(single((index + 0.5 if exact else index) * single(length / size))), length - 1)

    return lambda x, y, columns, rows, width, height: (along(x, columns, width), along(y, rows, height))


@memoize
def position_pick(position: Callable[..., Color]) -> Pick:
    """For a warp that torchvision lacks. Its settings are the mapping's, then the output's width and height."""

    def pick(x: Channel, y: Channel, columns: Channel, rows: Channel, *values: Channel) -> Color:
        *settings, width, height = values
        x, y = position(x - (width - 1) * 0.5, y - (height - 1) * 0.5, *settings)
        return rounded(x + (columns - 1) * 0.5), rounded(y + (rows - 1) * 0.5)

    return pick


# torch warps through a float32 grid, on which the source runs from -1 to 1.


def _dot(x: Channel, y: Channel, row: Sequence[Channel], side: Any = 2.0) -> Channel:
    a, b, c = [single(single(value) / (side * 0.5)) for value in row]
    return single(single(single(x * a) + single(y * b)) + c)


def _from_grid(place: Channel, side: Channel) -> Channel:
    return rounded(single(single(single(place + 1) * (side * 0.5)) - 0.5))


def affine_pick(x: Channel, y: Channel, columns: Channel, rows: Channel, *values: Channel) -> Color:
    x, y = x - (values[6] - 1) * 0.5, y - (values[7] - 1) * 0.5
    return _from_grid(_dot(x, y, values[:3], columns), columns), _from_grid(_dot(x, y, values[3:6], rows), rows)


def perspective_pick(x: Channel, y: Channel, columns: Channel, rows: Channel, *values: Channel) -> Color:
    x, y, matrix = x + 0.5, y + 0.5, values[2:11]
    depth = _dot(x, y, matrix[6:])
    return tuple(
        [
            _from_grid(single(single(ratio(_dot(x, y, row, side), depth)) - 1), side)
            for row, side in ((matrix[:3], columns), (matrix[3:6], rows))
        ]
    )


def elastic_pick(
    x: Channel, y: Channel, columns: Channel, rows: Channel, dx: Channel, dy: Channel, *_: Channel
) -> Color:
    return tuple(
        [
            _from_grid(single(single((2 * index + 1 - side) / side) + single(shift)), side)
            for index, side, shift in ((x, columns, dx), (y, rows, dy))
        ]
    )


# Pillow computes an affine warp in 16.16 fixed point. If the axes are independent it adds up steps in float64, and for
# a perspective it divides in float64. Kernels have no float64, so those two are tables.


def table_pick(x: Channel, y: Channel, columns: Channel, rows: Channel, column: Channel, row: Channel) -> Color:
    return column, row


def _stepped(start: float, step: float, count: int) -> np.ndarray:
    steps = np.full(count, step, np.float64)
    steps[0] = start + step * 0.5
    return np.add.accumulate(steps)


def _tables(source: torch.Tensor, height: int, width: int, *numbers: float) -> list[torch.Tensor]:
    if len(numbers) == 4:
        places = [_stepped(numbers[0], numbers[1], width), _stepped(numbers[2], numbers[3], height)[:, None]]
    else:
        x, y = np.arange(width) + 0.5, np.arange(height)[:, None] + 0.5
        across, down, depth = [numbers[i] * x + numbers[i + 1] * y + numbers[i + 2] for i in (0, 3, 6)]
        with np.errstate(all="ignore"):
            places = [np.nan_to_num(place / depth, nan=-1).clip(-1, 2**24) for place in (across, down)]
    tables = [torch.from_numpy(np.floor(place).astype(np.float32)).to(source.device) for place in places]
    return [table.expand(*source.shape[:-3], 1, height, width) for table in tables]


def pillow_tables(planner: Planner, height: Slot, width: Slot, numbers: Sequence[Slot]) -> list[Slot]:
    """The fields for `table_pick`. `numbers` are a 3×3 matrix, or an edge and a step: across, then down."""
    return planner.call(_tables, 2, planner.source, height, width, *numbers)


def fixed_point_digits(row: Sequence[float]) -> list[int]:
    """The settings of `fixed_point_pick` for one row of Pillow's matrix: whole parts, high bytes and low bytes."""
    a, b, c = row
    numbers = [math.floor(value * 65536 + 0.5) for value in (a, b, c + a * 0.5 + b * 0.5)]
    return [*[n >> 16 for n in numbers], *[n >> 8 & 255 for n in numbers], *[n & 255 for n in numbers]]


def fixed_point_pick(x: Channel, y: Channel, columns: Channel, rows: Channel, *digits: Channel) -> Color:
    def along(first: int) -> Channel:
        whole, high, low = [x * digits[i] + y * digits[i + 1] + digits[i + 2] for i in range(first, first + 9, 3)]
        return whole + floor((high + floor(low * (1 / 256))) * (1 / 256))

    return along(0), along(9)
