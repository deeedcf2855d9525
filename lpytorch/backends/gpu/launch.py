"""The Triton back end's entry points: each checks the device once, and lines up a kernel's arguments."""

import os
from collections.abc import Sequence
from typing import Any

import torch
import triton

from lpytorch.backends.access import Access, Steps, Target, formats, is_wide, output_view, plan, traced, views_of
from lpytorch.backends.addresses import View, readable
from lpytorch.backends.cache import cache_folder
from lpytorch.backends.choice import CannotRun, Stage, Written
from lpytorch.backends.gpu import guard, kernels
from lpytorch.backends.gpu.launcher import compile_ahead, is_joining, launch, next_picture, together
from lpytorch.compiler.program import Format, Program, Trace
from lpytorch.pixel import Value
from lpytorch.plan.layout import dense_strides
from lpytorch.plan.taps import Axis, across_first

__all__ = ["adds_in_order", "filter_image", "next_picture", "run", "spread", "start", "together"]

_verdicts: dict[torch.device, str | None] = {}


def start(device: torch.device) -> None:
    if device.type != "cuda" and not (device.type == "cpu" and triton.knobs.runtime.interpret):
        raise CannotRun(
            f"it takes CUDA tensors, and these are on {device}. TRITON_INTERPRET=1 lets it take CPU tensors"
        )
    _give_triton_a_cache()


def _give_triton_a_cache() -> None:
    """Triton keeps its kernels in the home folder, which many containers lack."""
    if not ({"TRITON_CACHE_DIR", "TRITON_HOME"} & os.environ.keys() or os.access(os.path.expanduser("~"), os.W_OK)):
        triton.knobs.cache.dir = str(cache_folder() / "triton")


def adds_in_order() -> bool:
    return False


def _checked(device: torch.device) -> torch.device:
    if device not in _verdicts:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            raise CannotRun(
                "its first use, which checks it, came during a CUDA graph capture. Run the call once before"
            )
        try:
            guard.check(_run, _filter, _spread, device)
            _verdicts[device] = None
        except (ArithmeticError, CannotRun) as error:
            _verdicts[device] = f"its check on {device} failed: {error}"
    if _verdicts[device] is not None:
        raise CannotRun(_verdicts[device])
    return device


def _empty(view: View, device: torch.device) -> torch.Tensor:
    return torch.empty_strided(view.shape, view.strides, dtype=view.dtype, device=device)


def _images(tensors: Sequence[torch.Tensor], steps: Sequence[Steps], flat: bool = False) -> list[Any]:
    """A stride that is never used may not fit its argument."""
    arguments: list[Any] = []
    for tensor, (image, channel, row, pixel, height, width) in zip(tensors, steps, strict=True):
        arguments += [
            tensor,
            image,
            channel,
            row * (height > 1 and not flat),
            pixel * (height * width > 1),
            height,
            width,
        ]
        arguments[-3] *= flat or width > 1
    return arguments


def _values(values: Sequence[Value], device: torch.device) -> tuple[tuple[bool, ...], list[Any]]:
    arguments: list[Any] = []
    for value in values:
        tensor = readable(value, device) if isinstance(value, torch.Tensor) else None
        arguments += [float(value)] if tensor is None else [tensor, tensor.stride(0)]
    return tuple([isinstance(value, torch.Tensor) for value in values]), arguments


def _axis(axis: Axis, source: int, device: torch.device) -> tuple[kernels.AxisKind, list[Any]]:
    formula = traced(Program(axis.formula, torch.float32), (Format(torch.float32, 2),), 1 + len(axis.settings))
    per_image, values = _values(axis.values(), device)
    return (formula, axis.mirrored, per_image), [axis.taps, source, axis.size, *values]


def _tiles(rows: int, width: int, tile: tuple[int, int]) -> list[int]:
    strips = triton.cdiv(width, tile[1])
    return [triton.cdiv(rows, tile[0]) * strips, strips, rows, width]


def _launch_with_sums(
    kernel: Any, trace: Trace, images: int, device: torch.device, arguments: list[Any], may_wait: bool
) -> torch.Tensor | None:
    tiles, count = arguments[0], len(trace.sums)
    if not count:
        launch(kernel, images * tiles, device, arguments, may_wait)
        return None
    partial = torch.empty(images * tiles * count, dtype=torch.float32, device=device)
    totals = torch.empty(images, count, dtype=torch.float32, device=device)
    arguments.append(partial)
    launch(kernel, images * tiles, device, arguments, may_wait)
    launch(kernels.total_kernel(), images * count, device, [partial, totals, tiles, count], may_wait)
    return totals


def _run(stage: Stage, target: Target, out: torch.Tensor | None = None) -> Written:
    device = stage.images[0].device
    images = [readable(image, device) for image in stage.images]
    planned = plan(stage.program, views_of(images), len(stage.parameters), target)
    trace, access = planned.trace, planned.access
    outputs = [_empty(view, device) if out is None else out for view in planned.outputs]
    for scattered in trace.scattered:
        outputs[scattered].zero_()
    per_image, values = _values(stage.parameters, device)
    tiling = _tiles(
        planned.rows, planned.width, (1, kernels.flat_block(trace)) if planned.flat else kernels.map_tile(trace)
    )
    arguments = [
        *(tiling[::3] if planned.flat else tiling),
        *_images(images + outputs, planned.steps, planned.flat),
        *values,
    ]

    has_twin = planned.flat and set(access.layouts) == {"planar"} and not (target.may_wait and is_joining())
    aligned = (
        has_twin
        and not planned.width % 4
        and not any(
            tensor.data_ptr() % (4 * tensor.element_size()) or steps.image % 4 or steps.channel % 4
            for tensor, steps in zip(images + outputs, planned.steps, strict=True)
        )
    )
    kernel = kernels.map_kernel(trace, access, per_image, planned.flat, aligned)
    sums = _launch_with_sums(kernel, trace, planned.images, device, arguments, target.may_wait)
    if has_twin:
        compile_ahead(kernels.map_kernel(trace, access, per_image, True, not aligned), device, arguments)
    return outputs, sums


def _filter(
    before: Stage, down: Axis, across: Axis, after: Stage, target: Target, out: torch.Tensor | None = None
) -> Written:
    device = before.images[0].device
    sources, others = ([readable(image, device) for image in stage.images] for stage in (before, after))
    source = View(*views_of(sources)[0])
    decode = traced(before.program, formats(views_of(sources)), len(before.parameters))
    encode = traced(after.program, (decode.outputs[0], *formats(views_of(others))), len(after.parameters))
    result = (
        _empty(output_view(encode.outputs[0], source, (down.size, across.size), target), device) if out is None else out
    )
    images, (height, width) = source.shape[0] if len(source.shape) > 3 else 1, source.shape[-2:]
    transposed = across_first(down, across, height, width)
    if transposed:
        down, across, height, width = across, down, width, height
    shape = (images, decode.outputs[0].channels, down.size, width)
    middle = _empty(View(torch.float32, shape, dense_strides(shape, range(4))), device)

    def reach(stage: Stage, tensors: list[torch.Tensor]) -> tuple[Access, tuple[bool, ...], list[Any]]:
        views = [View(*view) for view in views_of(tensors)]
        turned = [
            transposed and tensor is not middle and i not in stage.program.fetched for i, tensor in enumerate(tensors)
        ]
        steps = [Steps.of(*pair) for pair in zip(views, turned, strict=True)]
        layouts = tuple([step.layout(view.shape[-3]) for step, view in zip(steps, views, strict=True)])
        per_image, values = _values(stage.parameters, device)
        return (
            Access(layouts, transposed and stage.program.grid, is_wide(*views)),
            per_image,
            _images(tensors, steps) + values,
        )

    (vertical, down_values), (horizontal, across_values) = _axis(down, height, device), _axis(across, width, device)
    access, per_image, arguments = reach(before, [*sources, middle])
    arguments = [*_tiles(down.size, width, kernels.DOWN_TILE), *arguments, *down_values, *across_values]
    kernel = kernels.down_kernel(decode, access, per_image, vertical, horizontal)
    launch(kernel, images * arguments[0], device, arguments, target.may_wait)
    access, per_image, arguments = reach(after, [middle, *others, result])
    arguments = [*_tiles(down.size, across.size, kernels.TILE), *arguments, *across_values]
    kernel = kernels.across_kernel(encode, access, per_image, horizontal)
    return [result], _launch_with_sums(kernel, encode, images, device, arguments, target.may_wait)


def _spread(gradient: torch.Tensor, down: Axis, across: Axis, size: Sequence[int]) -> torch.Tensor:
    device, leading = gradient.device, gradient.shape[:-2]
    planes = readable(gradient, device).contiguous().view(-1, 1, *gradient.shape[-2:])
    for dim in (2, 3) if across_first(down, across, *size) else (3, 2):
        shape = [size[d - 2] if d == dim else count for d, count in enumerate(planes.shape)]
        result = torch.zeros(shape, dtype=torch.float32, device=device)
        views = [View(*view) for view in views_of([planes, result])]
        kind, values = _axis(down if dim == 2 else across, size[dim - 2], device)
        arguments = [
            *_tiles(planes.shape[2], planes.shape[3], kernels.TILE),
            *_images([planes, result], [Steps.of(view) for view in views]),
        ]
        kernel = kernels.spread_kernel(kind, dim == 2, is_wide(*views))
        launch(kernel, len(planes) * arguments[0], device, [*arguments, leading[-1], *values])
        planes = result
    return planes.view(*leading, *size)


def run(stage: Stage, target: Target, out: torch.Tensor | None = None) -> Written:
    _checked(stage.images[0].device)
    return _run(stage, target, out)


def filter_image(
    before: Stage, down: Axis, across: Axis, after: Stage, target: Target, out: torch.Tensor | None = None
) -> Written:
    _checked(before.images[0].device)
    return _filter(before, down, across, after, target, out)


def spread(gradient: torch.Tensor, down: Axis, across: Axis, size: Sequence[int]) -> torch.Tensor:
    _checked(gradient.device)
    return _spread(gradient, down, across, size)
