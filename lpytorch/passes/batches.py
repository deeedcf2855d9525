"""Kernels take one batch dimension, and one float32 value an image for a setting. This gets a call into that form."""

from collections.abc import Sequence

import torch

from lpytorch.backends.access import Target
from lpytorch.backends.choice import BoundProgram
from lpytorch.pixel import Value
from lpytorch.plan.layout import batch_order, in_order, order_of


def tensors_in(values: Sequence[object]) -> list[torch.Tensor]:
    return [value for value in values if type(value) not in (float, int) and isinstance(value, torch.Tensor)]


def lined_up(values: Sequence[Value], rank: int) -> list[Value]:
    """A setting's dimensions are a picture's first ones, so that [N] gives each clip of [N, T, C, H, W] one value."""
    return [
        value.reshape(*value.shape, *[1] * (rank - value.ndim))
        if isinstance(value, torch.Tensor) and 0 < value.ndim < rank
        else value
        for value in values
    ]


def one_for_each(values: Sequence[Value], like: torch.Tensor, dtype: torch.dtype = torch.float32) -> list[Value]:
    """Tensors get one dimension. A step that would do nothing is skipped, since it would still cost microseconds."""
    leading, prepared = like.shape[:-3], []
    for value in lined_up(values, len(leading)) if len(leading) > 1 else values:
        if isinstance(value, torch.Tensor):
            if value.dtype != dtype or value.device != like.device:
                value = value.to(like.device, dtype)
            value = value if value.shape == leading else value.expand(leading)
            value = value if len(leading) == 1 else value.reshape(-1)
        prepared.append(value)
    return prepared


def as_batch(stage: BoundProgram, like: torch.Tensor) -> BoundProgram:
    images = [image.flatten(0, -4) for image in stage.images] if like.ndim > 4 else stage.images
    return BoundProgram(stage.program, images, one_for_each(stage.parameters, like))


def batch_target(target: Target, like: torch.Tensor) -> Target:
    return Target(target.size, batch_order(target.order or order_of(like))) if like.ndim > 4 else target


def image_like(result: torch.Tensor, like: torch.Tensor, target: Target) -> torch.Tensor:
    return in_order(result.unflatten(0, like.shape[:-3]), target.order or order_of(like)) if like.ndim > 4 else result


def sums_like(sums: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    return sums if like.ndim == 4 else sums.view(*like.shape[:-3], -1)
