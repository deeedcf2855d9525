"""Running a separable filter between a decoding and an encoding formula, with gradients."""

import math
from typing import Any

import torch

from lpytorch.backends.choice import Backend, Kernels, abstraction, dispatch, needs_gradient
from lpytorch.backends.layout import keep_layout
from lpytorch.backends.taps import Adjoint, Blur, Filter, Resampling, apply_taps
from lpytorch.compiler.program import Formula, unchanged
from lpytorch.compiler.storage import working_dtype
from lpytorch.passes.pixelwise import map_pixels


def filter_image(
    image: torch.Tensor, down: Filter, across: Filter, decode: Formula = unchanged, encode: Formula = unchanged
) -> torch.Tensor:
    """Filter the columns with `down` and the rows with `across`. Their tensors have one value for each image."""
    if image.ndim > 4:
        result = filter_image(image.flatten(0, -4), down, across, decode, encode)
        return keep_layout(result.unflatten(0, image.shape[:-3]), image)
    settings = [*down.tensors(), *across.tensors()]

    def staged(kernels: "Kernels | None" = None) -> torch.Tensor:
        linear = map_pixels(decode, [image], (), working_dtype(image.dtype))
        if kernels is None:
            filtered = keep_layout(_with_torch(linear, down, across), image)
        else:
            filtered = _Linear.apply(linear, kernels, down, across)
        return map_pixels(encode, [filtered], (), image.dtype)

    def fused(backend: Backend) -> torch.Tensor:
        if not needs_gradient((image, *settings)):
            return backend.kernels.filter_image(image, down, across, decode, encode)
        # A learned sigma, and windows that differ between images, have no transposed filter for a kernel to run.
        transposable = not any(tensor.requires_grad or not tensor.is_floating_point() for tensor in settings)
        return staged(backend.kernels if transposable else None)

    return dispatch([image, *settings], image.dtype, fused, staged)


def _with_torch(image: torch.Tensor, down: Filter, across: Filter) -> torch.Tensor:
    batch = image.reshape(math.prod(image.shape[:-3]), *image.shape[-3:])
    batch = apply_taps(batch, down.taps(image.device, image.dtype), 2)
    batch = apply_taps(batch, across.taps(image.device, image.dtype), 3)
    return batch.reshape(*image.shape[:-2], down.size, across.size)


def _transposed(axis: Filter) -> Filter:
    return Adjoint(axis) if isinstance(axis, Resampling) else axis.forward if isinstance(axis, Adjoint) else axis


def _scale_border(image: torch.Tensor, factor: float) -> torch.Tensor:
    for dim in (-2, -1):
        image.select(dim, 0).mul_(factor)
        image.select(dim, -1).mul_(factor)
    return image


class _Linear(torch.autograd.Function):
    """A filter on float32 values. Its gradient is another filter, so nothing is saved."""

    @staticmethod
    def forward(ctx: Any, image: torch.Tensor, kernels: Kernels, down: Filter, across: Filter) -> torch.Tensor:
        ctx.kernels, ctx.axes = kernels, (_transposed(down), _transposed(across))
        return kernels.filter_image(image, down, across, unchanged, unchanged)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        # A mirrored blur is its own transpose, except that the edge samples have no mirror image and count half.
        mirrored = isinstance(ctx.axes[0], Blur)
        if mirrored:
            gradient = _scale_border(gradient.clone(), 2.0)
        result = (
            _with_torch(gradient, *ctx.axes)
            if abstraction([gradient])
            else _Linear.apply(gradient, ctx.kernels, *ctx.axes)
        )
        return _scale_border(result, 0.5) if mirrored else result, None, None, None
