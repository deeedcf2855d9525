"""Everything about a launch that follows from shapes and strides, worked out once for both kernel back ends."""

import functools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import torch

from lpytorch.backends.layout import dense_strides, dim_order, is_transposed
from lpytorch.compiler.program import Format, Program, Trace, trace

Layout: TypeAlias = Literal["planar", "interleaved", "repeated", "strided"]


class View(NamedTuple):
    """A tensor of three or four dimensions, without its data."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class Steps(NamedTuple):
    """Strides in elements."""

    image: int
    channel: int
    row: int
    pixel: int

    @staticmethod
    def of(strides: tuple[int, ...], transposed: bool = False) -> "Steps":
        image, channel, row, pixel = (0, *strides)[-4:]
        return Steps(image, channel, pixel, row) if transposed else Steps(image, channel, row, pixel)

    def layout(self, channels: int) -> Layout:
        if self.pixel <= 1:
            return "planar" if self.pixel else "repeated"
        return "interleaved" if self.channel == 1 and self.pixel == channels else "strided"


@dataclass(frozen=True, eq=False)
class Plan:
    """`steps` and `layouts` cover the inputs, then the outputs. Rows that follow each other in memory count as one."""

    trace: Trace
    images: int
    rows: int
    width: int
    outputs: tuple[View, ...]
    steps: tuple[Steps, ...]
    layouts: tuple[Layout, ...]


@functools.lru_cache(maxsize=1024)
def plan(program: Program, views: tuple[tuple[Any, ...], ...], parameter_count: int, tables: bool) -> Plan:
    """`views` holds each input's (dtype, shape, strides)."""
    inputs = [View(*view) for view in views]
    traced = trace(program, tuple(Format(view.dtype, view.shape[-3]) for view in inputs), parameter_count, tables)
    *leading, _, rows, width = inputs[0].shape
    order = list(program.order or dim_order(inputs[0].shape, inputs[0].strides))
    shapes = [(*leading, channels, rows, width) for _, channels in traced.outputs]
    outputs = [View(out.dtype, s, dense_strides(s, order)) for out, s in zip(traced.outputs, shapes, strict=True)]

    transposed = is_transposed(order) or width == 1
    steps = [Steps.of(view.strides, transposed) for view in (*inputs, *outputs)]
    if transposed:
        rows, width = width, rows
    if all(step.row == width * step.pixel for step in steps):
        rows, width = 1, rows * width
    layouts = tuple(step.layout(view.shape[-3]) for step, view in zip(steps, (*inputs, *outputs), strict=True))
    return Plan(traced, leading[0] if leading else 1, rows, width, tuple(outputs), tuple(steps), layouts)
