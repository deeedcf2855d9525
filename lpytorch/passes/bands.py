"""Taking a large picture a few rows at a time, so that a step with temporary copies needs little memory."""

from collections.abc import Callable, Sequence

import torch

from lpytorch.backends.torch_state import needs_gradient, why_unreadable
from lpytorch.plan.layout import dense_strides, dim_order

_VALUES = 2**20
ALL_ROWS = slice(None)


def bands(image: torch.Tensor, height: int, *others: object) -> list[slice]:
    """`height` rows, split as finely as `image` is large. `others` are the step's further inputs.

    There is one band where autograd would keep the copies anyway, and where each band would cost launches or a trace.
    """
    tensors = [value for value in (image, *others) if isinstance(value, torch.Tensor)]
    if needs_gradient(tensors) or not image.is_cpu or why_unreadable(tensors) or image.numel() <= _VALUES:
        return [ALL_ROWS]
    step = max(8, _VALUES * height // image.numel())
    return [ALL_ROWS] if step >= height else [slice(top, top + step) for top in range(0, height, step)]


def in_bands(
    make: Callable[[slice], torch.Tensor], image: torch.Tensor, size: Sequence[int], *others: object
) -> torch.Tensor:
    """`image` at a new size, filled by ``make(rows)``."""
    parts = bands(image, size[0], *others)
    if len(parts) == 1:
        return make(ALL_ROWS)
    shape = (*image.shape[:-2], *size)
    result = image.new_empty_strided(shape, dense_strides(shape, dim_order(image.shape, image.stride())))
    for rows in parts:
        result[..., rows, :] = make(rows)
    return result
