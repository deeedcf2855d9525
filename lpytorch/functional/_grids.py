"""Where each output pixel of a warp reads from.

A grid is [..., H, W, 2] in `grid_sample`'s coordinates. Its leading dimensions are those of the settings, which are
numbers or tensors with one value an image.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.pixel import Value, ratio
from lpytorch.spaces.steps import cofactors


class Frame(NamedTuple):
    """The source picture's size, and where and in what precision to compute."""

    height: int
    width: int
    device: torch.device
    dtype: torch.dtype

    def centres(self, height: int, width: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The x and y of an output's pixel centres, from its middle."""
        x, y = (
            torch.arange(count, device=self.device, dtype=self.dtype) - (count - 1) / 2 for count in (width, height)
        )
        return x[None, :], y[:, None]

    def grid(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """The grid for source positions in pixels from the middle."""
        return torch.stack(torch.broadcast_tensors(x * 2 / self.width, y * 2 / self.height), -1)

    def from_middle(self, point: Sequence[Value] | None) -> tuple[Any, Any]:
        return (0.0, 0.0) if point is None else (_plane(point[0]) - self.width / 2, _plane(point[1]) - self.height / 2)


def _plane(value: Value) -> Any:
    return value[..., None, None] if isinstance(value, torch.Tensor) else value


def _cos_sin(degrees: Value) -> tuple[Any, Any]:
    radians = _plane(degrees) * (math.pi / 180)
    return (
        (radians.cos(), radians.sin()) if isinstance(radians, torch.Tensor) else (math.cos(radians), math.sin(radians))
    )


def affine_grid(
    frame: Frame,
    angle: Value,
    translate: Sequence[Value] = (0.0, 0.0),
    scale: Value = 1.0,
    shear: Sequence[Value] = (0.0, 0.0),
    center: Sequence[Value] | None = None,
    size: Sequence[int] | None = None,
) -> torch.Tensor:
    """Undo, in turn, torchvision's translation, clockwise rotation, scale and two shears about `center`."""
    x, y = frame.centres(*(size or (frame.height, frame.width)))
    (cx, cy), zoom = frame.from_middle(center), _plane(scale)
    x, y = (x - cx - _plane(translate[0])) / zoom, (y - cy - _plane(translate[1])) / zoom
    (cos, sin), (cos_x, sin_x), (cos_y, sin_y) = _cos_sin(angle), _cos_sin(shear[0]), _cos_sin(shear[1])
    # Each source coordinate is kept as (factor on x, factor on y), so that the full grid costs one addition.
    across, down = (cos, sin), (-sin + cos * sin_y / cos_y, cos + sin * sin_y / cos_y)
    across = (across[0] + down[0] * sin_x / cos_x, across[1] + down[1] * sin_x / cos_x)
    return frame.grid((x * across[0] + cx) + y * across[1], (x * down[0] + cy) + y * down[1])


def _from_unit_square(corners: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """The projective matrix that takes the unit square's corners to these."""
    (x0, y0), (x1, y1), (x2, y2), (x3, y3) = corners
    sum_x, sum_y = x0 - x1 + x2 - x3, y0 - y1 + y2 - y3
    area = (x1 - x2) * (y3 - y2) - (x3 - x2) * (y1 - y2)
    if not isinstance(area, torch.Tensor) and area == 0:
        raise ValueError(f"Expected four corners of which no three lie on a line, got {corners}.")
    inverse = ratio(1.0, area) if isinstance(area, torch.Tensor) else 1 / area
    g, h = (sum_x * (y3 - y2) - sum_y * (x3 - x2)) * inverse, (sum_y * (x1 - x2) - sum_x * (y1 - y2)) * inverse
    return [[x1 - x0 + g * x1, x3 - x0 + h * x3, x0], [y1 - y0 + g * y1, y3 - y0 + h * y3, y0], [g, h, 1.0]]


def homography(startpoints: Sequence[Sequence[Value]], endpoints: Sequence[Sequence[Value]]) -> list[Value]:
    """Nine coefficients, row by row, that take the end points to the start points."""
    start, end = _from_unit_square(startpoints), cofactors(_from_unit_square(endpoints))
    return [row[0] * column[0] + row[1] * column[1] + row[2] * column[2] for row in start for column in end]


def perspective_grid(frame: Frame, coefficients: Sequence[Value]) -> torch.Tensor:
    x, y = frame.centres(frame.height, frame.width)
    x, y = x + frame.width / 2, y + frame.height / 2
    across, down, depth = (
        (x * _plane(coefficients[i]) + _plane(coefficients[i + 2])) + y * _plane(coefficients[i + 1]) for i in (0, 3, 6)
    )
    return frame.grid(ratio(across, depth) - frame.width / 2, ratio(down, depth) - frame.height / 2)


def elastic_grid(frame: Frame, displacement: torch.Tensor) -> torch.Tensor:
    return frame.grid(*frame.centres(frame.height, frame.width)) + displacement.to(frame.device, frame.dtype)


def radial_grid(
    frame: Frame, coefficients: Sequence[Value], center: Sequence[Value] | None, focal_length: Value
) -> torch.Tensor:
    x, y = frame.centres(frame.height, frame.width)
    (cx, cy), (k1, k2, k3) = frame.from_middle(center), [_plane(k) for k in coefficients]
    x, y = x - cx, y - cy
    squared = (x * x + y * y) / _plane(focal_length) ** 2
    gain = 1 + squared * (k1 + squared * (k2 + squared * k3))
    return frame.grid(x * gain + cx, y * gain + cy)
