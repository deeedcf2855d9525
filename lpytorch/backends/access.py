"""Everything about a launch that follows from shapes and strides, worked out once for both kernel back ends."""

import functools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import torch

from lpytorch.backends.addresses import View, extent
from lpytorch.backends.torch_state import unobserved
from lpytorch.compiler.program import Format, Program, Trace, trace
from lpytorch.plan.layout import Order, dense_strides, dim_order, is_transposed

# A "line" is a row of planar floats in a CPU filter's scratch memory.
Layout: TypeAlias = Literal["planar", "interleaved", "repeated", "strided", "line"]


class Target(NamedTuple):
    """What a launch writes. What is left out is as in the first image."""

    size: tuple[int, int] | None = None
    order: Order | None = None
    strides: tuple[int, ...] | None = None  # Of a tensor that the caller provides.
    may_wait: bool = False  # Whether only kernels read the results until `catch_up` is called.


class Steps(NamedTuple):
    """Strides in elements, and the size that bounds a fetch."""

    image: int
    channel: int
    row: int
    pixel: int
    height: int
    width: int

    @staticmethod
    def of(view: View, transposed: bool = False) -> "Steps":
        image, channel, row, pixel = (0, *view.strides)[-4:]
        height, width = view.shape[-2:]
        if transposed:
            return Steps(image, channel, pixel, row, width, height)
        return Steps(image, channel, row, pixel, height, width)

    def layout(self, channels: int) -> Layout:
        if self.pixel <= 1:
            return "planar" if self.pixel else "repeated"
        return "interleaved" if self.channel == 1 and self.pixel == channels <= 4 else "strided"


class Access(NamedTuple):
    """How a kernel reaches its inputs, then its outputs. With the trace, it is all that a kernel is compiled for."""

    layouts: tuple[Layout, ...]
    transposed: bool  # Whether the kernel's rows are the pictures' columns. Fetches are never transposed.
    wide: bool  # Whether offsets within an image need 64 bits.


@dataclass(frozen=True, eq=False)
class Plan:
    """`steps` covers the inputs, then the outputs. With `flat`, rows that follow each other in memory count as one."""

    trace: Trace
    images: int
    rows: int
    width: int
    flat: bool
    outputs: tuple[View, ...]
    steps: tuple[Steps, ...]
    access: Access


@functools.lru_cache(maxsize=1024)
def traced(program: Program, formats: tuple[Format, ...], parameter_count: int) -> Trace:
    with unobserved():  # Fitting a curve calls it on tensors.
        return trace(program, formats, parameter_count)


def formats(views: tuple[Any, ...]) -> tuple[Format, ...]:
    return tuple([Format(dtype, shape[-3]) for dtype, shape, _ in views])


def is_wide(*views: View) -> bool:
    return any(extent(view.shape[-3:], view.strides[-3:]) >= 2**31 - 2**16 for view in views)


def output_view(form: Format, like: View, size: tuple[int, ...], target: Target) -> View:
    shape = (*like.shape[:-3], form.channels, *size)
    order = target.order or dim_order(like.shape, like.strides)
    return View(form.dtype, shape, target.strides or dense_strides(shape, order))


@functools.lru_cache(maxsize=1024)
def plan(program: Program, views: tuple[tuple[Any, ...], ...], parameter_count: int, target: Target) -> Plan:
    """`views` holds each input's (dtype, shape, strides)."""
    inputs, found = [View(*view) for view in views], traced(program, formats(views), parameter_count)
    first = inputs[0]
    rows, width = target.size or first.shape[-2:]
    outputs = [
        output_view(
            form, first, inputs[found.scattered[i]].shape[-2:] if i in found.scattered else (rows, width), target
        )
        for i, form in enumerate(found.outputs)
    ]
    fetched = [*program.fetched, *[len(inputs) + output for output in found.scattered]]
    placed = bool(program.grid or fetched)
    transposed = is_transposed(target.order or dim_order(first.shape, first.strides)) or (width == 1 and not placed)
    every = (*inputs, *outputs)
    steps = [Steps.of(view, transposed and i not in fetched) for i, view in enumerate(every)]
    if transposed:
        rows, width = width, rows
    flat = not placed and (rows == 1 or all(step.row == width * step.pixel for step in steps))
    if flat:
        rows, width = 1, rows * width
    layouts = tuple(step.layout(view.shape[-3]) for step, view in zip(steps, every, strict=True))
    access = Access(layouts, transposed and placed, is_wide(*every) or rows * width >= 2**31 - 2**16)
    images = first.shape[0] if len(first.shape) > 3 else 1
    return Plan(found, images, rows, width, flat, tuple(outputs), tuple(steps), access)


def views_of(images: Any) -> tuple[tuple[torch.dtype, torch.Size, tuple[int, ...]], ...]:
    return tuple([(image.dtype, image.shape, image.stride()) for image in images])
