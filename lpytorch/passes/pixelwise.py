"""The map operator: running a formula over every pixel, with gradients."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.backends.access import Target
from lpytorch.backends.choice import Backend, BoundProgram
from lpytorch.backends.reference import evaluate
from lpytorch.backends.torch_state import why_unreadable
from lpytorch.compiler.program import Formula, Program
from lpytorch.compiler.storage import to_storage
from lpytorch.passes.batches import as_batch, batch_target, image_like, lined_up, sums_like
from lpytorch.passes.kernels import Results, on_kernels
from lpytorch.pixel import Value
from lpytorch.plan.work import Work

_LIKE_THE_INPUT = Target()


def map_pixels(
    formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[Value], dtype: torch.dtype
) -> torch.Tensor:
    """An image of the formula's results, in the layout of the first input.

    The images differ at most in dtype and channels. Tensor parameters broadcast to their leading dimensions.
    """
    image: torch.Tensor = run_map(BoundProgram(Program(formula, dtype), images, parameters), _LIKE_THE_INPUT)[0]
    return image


def sum_pixels(
    formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[Value] = (), ahead: bool = False
) -> torch.Tensor:
    """Each result summed over each image, as [..., results], with no image in between."""
    sums: torch.Tensor = run_map(
        BoundProgram(Program(formula, None, ahead=ahead), images, parameters), _LIKE_THE_INPUT
    )[1]
    return sums


def sum_loss(formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[float]) -> torch.Tensor:
    """`sum_pixels` where only the first result has a gradient, and a backward pass is likely to follow at once.

    A kernel then finds that gradient beside the sums, so the formula runs once and not twice.
    """
    # Half precision could not hold the gradient before it is scaled.
    return sum_pixels(formula, images, parameters, all(x.dtype == torch.float32 for x in images if x.requires_grad))


def run_map(stage: BoundProgram, target: Target, out: torch.Tensor | None = None) -> Results:
    """A kernel writes to `out` if it can. Otherwise the result is a new tensor."""
    program, images, parameters = stage
    results, backend = on_kernels(Work(program), images, parameters, target, out)
    if results is not None:
        return results

    single = BoundProgram(program._replace(sums=None), images, parameters)
    result = None if backend is None else backend.attempt(_with_gradient, backend, single, target)
    if result is None:
        result = evaluate(single.program, images, lined_up(parameters, images[0].ndim - 3), target)
    if program.dtype is None:
        return None, result
    return result, sum_pixels(program.sums, [result]) if program.sums else None


def _with_gradient(backend: Backend, stage: BoundProgram, target: Target) -> torch.Tensor:
    first = stage.images[0]
    program, images, parameters = as_batch(stage, first)
    result = _Differentiable.apply(backend, program, batch_target(target, first), len(images), *images, *parameters)
    return sums_like(result, first) if program.dtype is None else image_like(result, first, target)


def save_inputs(ctx: Any, inputs: Sequence[Any]) -> None:
    """Through autograd, which raises if a tensor among them is changed in place before the backward pass."""
    ctx.numbers = [None if isinstance(value, torch.Tensor) else value for value in inputs]
    ctx.save_for_backward(*[value if isinstance(value, torch.Tensor) else None for value in inputs])


def saved_inputs(ctx: Any) -> list[Any]:
    return [saved if number is None else number for saved, number in zip(ctx.saved_tensors, ctx.numbers, strict=True)]


class _Differentiable(torch.autograd.Function):
    """Saves only its inputs, and a loss's gradient. The backward kernel recomputes the forward values."""

    @staticmethod
    def forward(ctx: Any, backend: Backend, program: Program, target: Target, count: int, *inputs: Any) -> torch.Tensor:
        ctx.backend, ctx.program, ctx.target, ctx.count = backend, program._replace(ahead=False), target, count
        save_inputs(ctx, inputs)
        if program.ahead:
            program = program._replace(wanted=ctx.needs_input_grad[4:])
        outputs, sums = backend.kernels.launch(Work(program), inputs[:count], inputs[count:], target)
        ctx.unscaled = outputs if program.ahead else None
        return outputs[0] if sums is None else sums

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        inputs, wanted = saved_inputs(ctx), tuple(ctx.needs_input_grad[4:])
        stage = BoundProgram(ctx.program._replace(wanted=wanted), inputs[: ctx.count], inputs[ctx.count :])
        scatters = any(wanted[operand] for operand in ctx.program.fetched)
        # These are scaled in place and given away, so a second backward pass computes its own.
        unscaled, ctx.unscaled = ctx.unscaled, None
        if torch.is_grad_enabled() or why_unreadable([gradient]) or (scatters and not ctx.backend.may_scatter()):
            found = None
        elif unscaled:
            found = [image.mul_(gradient[:, 0].view(*image.shape[:-3], 1, 1, 1)) for image in unscaled]
        else:
            found = ctx.backend.attempt(_kernel_gradients, ctx.backend, stage, ctx.target, gradient)
        remaining = iter(found or _reference_gradients(stage, ctx.target, gradient))
        return (None, None, None, None, *[next(remaining) if flag else None for flag in wanted])


def _kernel_gradients(
    backend: Backend, stage: BoundProgram, target: Target, gradient: torch.Tensor
) -> list[torch.Tensor]:
    program, images, parameters = stage
    if program.dtype is None:
        parameters = [*parameters, *gradient.unbind(-1)]
    else:
        images = [*images, gradient]
    outputs, sums = backend.kernels.launch(Work(program), images, parameters, Target(target.size))
    for place, image in enumerate(itertools.compress(stage.images, program.wanted or ())):
        if outputs[place].dtype != image.dtype:  # A scattered gradient is summed in float32.
            outputs[place] = to_storage(outputs[place], image.dtype).to(image.dtype)
    return outputs if sums is None else [*outputs, *sums.unbind(-1)]


def _reference_gradients(stage: BoundProgram, target: Target, gradient: torch.Tensor) -> Sequence[torch.Tensor]:
    """Gradients that can be differentiated again, batched, or added up in a fixed order."""
    create_graph, wanted, count = torch.is_grad_enabled(), stage.program.wanted or (), len(stage.images)
    with torch.enable_grad():
        # Fresh views make these partial derivatives even if one input was computed from another, or is passed twice.
        given: list[Any] = [*stage.images, *stage.parameters]
        inputs = [value.view_as(value) if flag else value for value, flag in zip(given, wanted, strict=True)]
        batch = inputs[0].shape[:-3]
        parameters = [value.view(batch) if isinstance(value, torch.Tensor) else value for value in inputs[count:]]
        result = evaluate(stage.program, inputs[:count], parameters, target).view(gradient.shape)
    targets = list(itertools.compress(inputs, wanted))
    return torch.autograd.grad(result, targets, gradient, create_graph=create_graph, materialize_grads=True)
