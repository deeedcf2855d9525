"""Reading a batch at the positions of a grid, with zeros outside it."""

import torch

from lpytorch.kernels.backends import under_func_transform
from lpytorch.kernels.taps import FILTER_SHAPES


def _neighbours(positions: torch.Tensor, length: int, mode: str) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Along one axis: the index and the weight of each sample that a position reads."""
    pixel = ((positions + 1) * length - 1) / 2
    if mode == "nearest":
        taps = [(pixel.round(), torch.ones_like(pixel))]
    else:
        (support, shape), below = FILTER_SHAPES[mode, False], pixel.floor()
        steps = range(1 - support, support + 1)
        taps = [(below + step, shape(pixel - below - step if step <= 0 else below + step - pixel)) for step in steps]
    return [(index.long().clamp(0, length - 1), weight * ((index >= 0) & (index < length))) for index, weight in taps]


def sample_grid(batch: torch.Tensor, grid: torch.Tensor, mode: str) -> torch.Tensor:
    """torch's `grid_sample`. That has no forward-mode derivative, so `torch.func` and float64 get it spelled out."""
    if batch.dtype != torch.float64 and (torch.compiler.is_compiling() or not under_func_transform()):
        return torch.nn.functional.grid_sample(batch, grid, mode, "zeros", align_corners=False)
    _, channels, height, width = batch.shape
    x, y = grid.flatten(1, 2)[:, None].unbind(-1)
    columns, pixels = _neighbours(x, width, mode), batch.flatten(2)
    total = torch.zeros_like(x)
    for row, down in _neighbours(y, height, mode):
        for column, across in columns:
            total = total + pixels.gather(2, (row * width + column).expand(-1, channels, -1)) * (down * across)
    return total.unflatten(2, grid.shape[1:3])
