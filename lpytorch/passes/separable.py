"""The filter operator: a separable filter between two formulas, with gradients."""

from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.backends.access import Target
from lpytorch.backends.choice import Backend, Stage, backend_for
from lpytorch.backends.reference import apply_filter
from lpytorch.backends.torch_state import abstraction, needs_gradient
from lpytorch.compiler.program import Program, unchanged
from lpytorch.compiler.storage import working_dtype
from lpytorch.passes.batches import as_batch, batch_target, image_like, one_for_each, sums_like, tensors_in
from lpytorch.passes.pixelwise import Results, run_map, save_inputs, saved_inputs
from lpytorch.plan.layout import order_of
from lpytorch.plan.taps import Axis

_COPY = Program(unchanged, torch.float32)


def _for_each(axis: Axis, like: torch.Tensor, dtype: torch.dtype = torch.float32) -> Axis:
    return axis.with_values(one_for_each(axis.values(), like, dtype))


def run_filter(
    before: Stage, down: Axis, across: Axis, after: Stage, target: Target, out: torch.Tensor | None = None
) -> Results:
    """Run `before`, filter the columns with `down` and the rows with `across`, and run `after`. See `run_map`."""
    first, shapes = before.images[0], tensors_in(down.values() + across.values())
    settings = shapes + tensors_in([*before.parameters, *after.parameters])
    tensors = [*before.images, *after.images, *settings]
    sides = (*first.shape[-2:], down.taps, across.taps, down.size, across.size)
    backend = backend_for(tensors, after.program.dtype, 0 if torch.compiler.is_compiling() else max(sides))
    if backend is not None and not needs_gradient(tensors):
        task = (before, down, across, after)
        if settings or first.ndim > 4:
            task = (as_batch(before, first), _for_each(down, first), _for_each(across, first), as_batch(after, first))
        place = batch_target(target, first), None if first.ndim > 4 else out
        written = backend.attempt(backend.kernels.filter_image, *task, *place)
        if written is not None:
            (result,), sums = written
            return image_like(result, first, target), None if sums is None else sums_like(sums, first)
        backend = None

    linear, dtype = first, working_dtype(first.dtype, after.program.dtype or torch.float32)
    if before.program.formula is not unchanged or first.dtype != dtype:
        linear = run_map(before._replace(program=before.program._replace(dtype=dtype)), Target())[0]
    down, across = _for_each(down, first, dtype), _for_each(across, first, dtype)
    filtered = None
    if backend is not None and not needs_gradient(shapes):  # A learned sigma stays on torch's operators.
        batch = linear.flatten(0, -4) if first.ndim > 4 else linear
        filtered = backend.attempt(_apply, batch, backend, down, across, first.shape[-2:], False)
    if filtered is None:
        filtered = apply_filter(linear, down, across)
    images = [filtered.reshape(*linear.shape[:-2], down.size, across.size), *after.images]
    return run_map(after._replace(images=images), Target(order=target.order or order_of(first)))


def _apply(image: torch.Tensor, backend: Backend, down: Axis, across: Axis, size: Sequence[int], back: bool) -> Any:
    return _Linear.apply(image, (backend, down, across, size, back), *down.values(), *across.values())


def _on_torch(image: torch.Tensor, down: Axis, across: Axis, size: Sequence[int], back: bool) -> torch.Tensor:
    if not back:
        return apply_filter(image, down, across)
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        source = torch.zeros(*image.shape[:-2], *size, dtype=image.dtype, device=image.device, requires_grad=True)
        return torch.autograd.grad(apply_filter(source, down, across), source, image, create_graph=create_graph)[0]


class _Linear(torch.autograd.Function):
    """A filter on float32 values or, going `back`, its transpose. Each is the other's gradient."""

    @staticmethod
    def forward(ctx: Any, image: torch.Tensor, task: Any, *values: Any) -> Any:
        backend, down, across, size, back = ctx.task = task
        save_inputs(ctx, values)
        if back:
            result: torch.Tensor = backend.kernels.spread(image, down, across, size)
            return result
        (result,), _ = backend.kernels.filter_image(
            Stage(_COPY, [image], ()), down, across, Stage(_COPY, (), ()), Target()
        )
        return result

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (backend, down, across, size, back), values = ctx.task, saved_inputs(ctx)
        split = len(down.values())
        task = (down.with_values(values[:split]), across.with_values(values[split:]), size, not back)
        result = None
        if not abstraction([gradient]) and (back or backend.may_scatter()):
            result = backend.attempt(_apply, gradient, backend, *task)
        return (_on_torch(gradient, *task) if result is None else result, None, *[None] * len(values))
