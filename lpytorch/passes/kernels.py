"""Handing work that needs no gradient to a back end's kernels."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch.compiler import is_dynamo_compiling

from lpytorch.backends.access import Target
from lpytorch.backends.choice import Backend, backend_for
from lpytorch.backends.torch_state import needs_gradient
from lpytorch.passes.batches import batch_target, image_like, one_for_each, sums_like
from lpytorch.plan.columns import PLAIN_NUMBERS
from lpytorch.plan.work import TAPS, Work

# What a pass gives: an image, its sums as [..., sums], or both.
Results: TypeAlias = tuple[Any, Any]


def settings_among(numbers: Sequence[Any]) -> list[torch.Tensor]:
    if not is_dynamo_compiling() and PLAIN_NUMBERS.issuperset(map(type, numbers)):
        return []
    return [value for value in numbers if isinstance(value, torch.Tensor)]


def on_kernels(
    work: Work, images: Sequence[torch.Tensor], numbers: Sequence[Any], target: Target, out: torch.Tensor | None
) -> tuple[Results | None, Backend | None]:
    """The results, or else the back end that is to find a gradient too. With neither, the reference does the work.

    Kernels write to `out` unless it has more than four dimensions.
    """
    (program, filtering), first, size, settings = work, images[0], target.size or (), settings_among(numbers)
    tensors, shape = [*images, *settings], first.shape
    sides = [shape[-2], shape[-1], *size] if filtering is not None or program.grid else []
    if filtering is not None:
        sides += numbers[TAPS], numbers[filtering.down.numbers + TAPS]
    backend = None if 0 in size else backend_for(tensors, program.dtype, sides)
    if backend is None or needs_gradient(tensors):
        return None, backend
    if settings:
        numbers = one_for_each(numbers, first)
    if len(shape) <= 4:
        written = backend.attempt(backend.kernels.launch, work, images, numbers, target, out)
    else:
        flat = [image.flatten(0, -4) for image in images]
        written = backend.attempt(backend.kernels.launch, work, flat, numbers, batch_target(target, first))
        written = written and ([image_like(image, first, target) for image in written[0]], written[1])
    if written is None:
        return None, None
    outputs, sums = written
    return (outputs[0] if outputs else None, None if sums is None else sums_like(sums, first)), None
