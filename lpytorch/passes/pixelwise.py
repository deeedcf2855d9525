"""Running a formula over every pixel, with gradients."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.backends.choice import Backend, Kernels, abstraction, dispatch, needs_gradient
from lpytorch.backends.layout import keep_layout
from lpytorch.backends.reference import evaluate
from lpytorch.compiler.program import Formula, Program
from lpytorch.pixel import Value


def map_pixels(
    formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[Value], dtype: torch.dtype
) -> torch.Tensor:
    """An image of the formula's results, in the layout of the first input.

    The images differ at most in dtype and channels. Tensor parameters broadcast to their leading dimensions.
    """
    return _apply(Program(formula, dtype), images, parameters)


def sum_pixels(formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[Value] = ()) -> torch.Tensor:
    """Each result summed over each image, as [..., results], with no image in between."""
    return _apply(Program(formula, None), images, parameters)


def sum_loss(formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[float]) -> torch.Tensor:
    """`sum_pixels` where only the first result has a gradient, and a backward pass is likely to follow at once.

    A kernel then finds that gradient beside the sums, so the formula runs once and not twice.
    """
    # Half precision could not hold the gradient before it is scaled.
    ahead = all(image.dtype == torch.float32 for image in images if image.requires_grad)
    return _apply(Program(formula, None, ahead=ahead), images, parameters)


def _apply(program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]) -> torch.Tensor:
    tensors = list(images)
    for value in parameters:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
    return dispatch(
        tensors,
        program.dtype,
        lambda backend: _fused(backend, program, images, parameters, tensors),
        lambda: evaluate(program.formula, images, parameters, program.dtype),
    )


def _fused(
    backend: Backend,
    program: Program,
    images: Sequence[torch.Tensor],
    parameters: Sequence[Value],
    tensors: Sequence[torch.Tensor],
) -> torch.Tensor:
    first = images[0]
    if len(tensors) == 1 and first.ndim <= 4 and program.dtype is not None and not first.requires_grad:
        return backend.kernels.run(program, images, parameters)[0][0]  # The commonest call needs none of the rest.
    leading = first.shape[:-3]
    if len(leading) > 1:
        images = [image.flatten(0, -4) for image in images]
    if len(tensors) > len(images):
        parameters = one_for_each(parameters, first.device, leading)
    if needs_gradient(tensors):
        result: torch.Tensor = _Differentiable.apply(backend, program, len(images), *images, *parameters)
    else:
        result = _forward(backend.kernels, program, images, parameters)
    if program.dtype is None:
        return result if len(leading) == 1 else result.view(*leading, -1)
    return keep_layout(result.unflatten(0, leading), first) if len(leading) > 1 else result


def one_for_each(parameters: Sequence[Value], device: torch.device, leading: torch.Size) -> list[Value]:
    """Tensors as kernels take them. A step that would do nothing is skipped, since it would still cost microseconds."""
    prepared = []
    for value in parameters:
        if isinstance(value, torch.Tensor):
            if value.dtype != torch.float32 or value.device != device:
                value = value.to(device, torch.float32)
            value = value if value.shape == leading else value.expand(leading)
            value = value if len(leading) == 1 else value.reshape(-1)
        prepared.append(value)
    return prepared


def _forward(
    kernels: Kernels, program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
) -> torch.Tensor:
    outputs, sums = kernels.run(program, images, parameters)
    return outputs[0] if sums is None else sums


class _Differentiable(torch.autograd.Function):
    """Saves only its inputs, and a loss's gradient. The backward kernel recomputes the forward values."""

    @staticmethod
    def forward(ctx: Any, backend: Backend, program: Program, count: int, *inputs: Any) -> torch.Tensor:
        ctx.backend, ctx.program, ctx.count, ctx.unscaled = backend, program._replace(ahead=False), count, None
        ctx.numbers = [None if isinstance(value, torch.Tensor) else value for value in inputs]
        ctx.save_for_backward(*[value if isinstance(value, torch.Tensor) else None for value in inputs])
        if not program.ahead:
            return _forward(backend.kernels, program, inputs[:count], inputs[count:])
        both = program._replace(wanted=ctx.needs_input_grad[3:])
        ctx.unscaled, sums = backend.kernels.run(both, inputs[:count], inputs[count:])
        assert sums is not None
        return sums

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        inputs = [
            saved if number is None else number for saved, number in zip(ctx.saved_tensors, ctx.numbers, strict=True)
        ]
        wanted = tuple(ctx.needs_input_grad[3:])
        task = (ctx.program, inputs, ctx.count, wanted, gradient)
        # These are scaled in place and given away, so a second backward pass computes its own.
        unscaled, ctx.unscaled = ctx.unscaled, None
        if torch.is_grad_enabled() or abstraction([gradient]):
            found = _reference_gradients(*task)
        elif unscaled:
            found = [image.mul_(gradient[:, 0].view(*image.shape[:-3], 1, 1, 1)) for image in unscaled]
        else:
            found = ctx.backend.attempt(
                lambda b: _kernel_gradients(b.kernels, *task), lambda: _reference_gradients(*task)
            )
        remaining = iter(found)
        return (None, None, None, *[next(remaining) if flag else None for flag in wanted])


def _kernel_gradients(
    kernels: Kernels, program: Program, inputs: list[Any], count: int, wanted: tuple[bool, ...], gradient: torch.Tensor
) -> Sequence[torch.Tensor]:
    images, parameters = inputs[:count], inputs[count:]
    if program.dtype is None:
        parameters += gradient.unbind(-1)
    else:
        images.append(gradient)
    outputs, sums = kernels.run(program._replace(wanted=wanted), images, parameters)
    return outputs if sums is None else [*outputs, *sums.unbind(-1)]


def _reference_gradients(
    program: Program, inputs: list[Any], count: int, wanted: tuple[bool, ...], gradient: torch.Tensor
) -> Sequence[torch.Tensor]:
    """Gradients that can be differentiated again, or batched, which no kernel offers."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views make these partial derivatives even if one input was computed from another, or is passed twice.
        inputs = [value.view_as(value) if flag else value for value, flag in zip(inputs, wanted, strict=True)]
        batch = inputs[0].shape[:-3]
        parameters = [value.view(batch) if isinstance(value, torch.Tensor) else value for value in inputs[count:]]
        result = evaluate(program.formula, inputs[:count], parameters, program.dtype).view(gradient.shape)
    targets = list(itertools.compress(inputs, wanted))
    return torch.autograd.grad(result, targets, gradient, create_graph=create_graph, materialize_grads=True)
