"""How a kernel reaches its images. Both kernel back ends line a launch up here, as a row of whole numbers.

Sizes and strides are numbers in that row. A kernel is compiled only for dtypes and layouts.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import torch

from lpytorch.backends.addresses import locate
from lpytorch.backends.torch_state import unobserved
from lpytorch.compiler.program import Format, Program, Trace, trace
from lpytorch.plan.layout import Order, dense_strides, dim_order, is_transposed
from lpytorch.plan.work import LENGTH, SIZE, AxisKind, Work

# A "line" is a row of planar floats that a filter holds. An interleaved operand is "flat" to a formula that treats all
# channels alike: its values are then taken as they lie, whichever channel each belongs to.
Layout: TypeAlias = Literal["planar", "interleaved", "repeated", "strided", "line", "interleaved line", "flat"]
MOST_NARROW = 2**31 - 2**16  # From this many elements on, offsets take 64 bits.
PLAIN_NUMBERS = frozenset((int, float))  # The types of numbers that all images of a launch share.


class Target(NamedTuple):
    """What a launch writes. What is left out is as in the first image."""

    size: tuple[int, int] | None = None
    order: Order | None = None


class Operand(NamedTuple):
    """An image's part of the row: where it starts, its strides in elements, and the size that bounds a fetch."""

    address: Any
    image: Any
    channel: Any
    row: Any
    pixel: Any
    height: Any
    width: Any


OPERAND_WORDS = len(Operand._fields)
HEIGHT_WORD, _ROW_WORD = map(Operand._fields.index, ("height", "row"))


class Access(NamedTuple):
    """How a kernel reaches its inputs, then its outputs. With the trace, it is all that a kernel is compiled for."""

    layouts: tuple[Layout, ...]
    transposed: bool  # Whether the kernel's rows are the pictures' columns. Fetches are never transposed.
    wide: bool  # Whether offsets within an image need 64 bits.


class Traces(NamedTuple):
    """A `Work` in compiled form."""

    main: Trace
    before: Trace | None
    anywhere: frozenset[int]  # The operands that are read or written at computed positions.
    placed: bool  # Whether a formula depends on where a pixel is.


@functools.lru_cache(maxsize=2048)
def traced(work: Work, forms: tuple[tuple[torch.dtype, int], ...], numbers: int, tables: bool = False) -> Traces:
    """With `tables`, a filter decodes 8-bit codes by looking them up."""
    inputs, (program, filtering) = tuple([Format(*form) for form in forms]), work
    with unobserved():  # Fitting a curve calls it on tensors.
        if filtering is None:
            main = trace(program, inputs, numbers)
            anywhere = frozenset([*program.fetched, *[len(inputs) + output for output in main.scattered]])
            return Traces(main, None, anywhere, bool(program.grid or anywhere))
        down, across, first, images, parameters = filtering
        before = trace(first, inputs[:images], parameters, tables)
        main = trace(
            program, (before.outputs[0], *inputs[images:]), numbers - down.numbers - across.numbers - parameters
        )
    anywhere = frozenset([*first.fetched, *[images + operand - 1 for operand in program.fetched]])
    return Traces(main, before, anywhere, True)


def axis_trace(axis: AxisKind) -> Trace:
    return traced(Work(Program(axis.formula, torch.float32)), ((torch.float32, 2),), axis.numbers - LENGTH).main


def _reach(size: Sequence[int], steps: Sequence[int], last: int, swapped: bool) -> tuple[Layout, tuple[int, ...], bool]:
    """A tensor's layout, its `Operand` but for the address, and whether its offsets need 64 bits."""
    (channels, height, length), (channel, row, pixel) = size[-3:], steps[-3:]
    if swapped:
        height, length, row, pixel = length, height, pixel, row
    apart = steps[0] if len(steps) > 3 else 0
    if pixel > 1:
        layout: Layout = "interleaved" if channel == 1 and pixel == channels <= 4 else "strided"
    else:
        layout = "planar" if pixel else "repeated"
    # A stride that is never used may not fit 32 bits.
    words = apart, channel, row * (height > 1), pixel * (length > 1), height, length
    return layout, words, last >= MOST_NARROW and last - apart * (size[0] - 1) >= MOST_NARROW


@functools.lru_cache(maxsize=256)
def _output(size: tuple[int, ...], order: Order, given: Any, swapped: bool) -> tuple[Any, ...]:
    """Its strides, unless they are `given`, and its `_reach`. A recipe's results mostly have one size."""
    steps = given or dense_strides(size, order)
    last = size[-3] * size[-2] * size[-1] + (steps[0] * (size[0] - 1) if len(size) > 3 else 0)
    return steps, *_reach(size, steps, last, swapped)


def _rows_follow_each_other(words: Sequence[int], width: int) -> bool:
    return width > 1 and words[_ROW_WORD::OPERAND_WORDS] == [
        width * step for step in words[_ROW_WORD + 1 :: OPERAND_WORDS]
    ]


class Launch:
    """One `Work` on one picture or stacked batch, with its outputs allocated.

    `words` holds an `Operand` for each of `tensors`: the inputs, then the outputs. If the launch is `transposed`, then
    `rows`, `width`, the strides, and a filter's axes and their `numbers` have all been exchanged. If it is `flat`, rows
    that follow each other in memory count as one.
    """

    def __init__(
        self,
        work: Work,
        images: Sequence[torch.Tensor],
        numbers: Sequence[Any],
        target: Target,
        out: torch.Tensor | None,
        allocate: Callable[..., torch.Tensor],
        tables: bool = False,
    ) -> None:
        found: list[tuple[Any, ...]] = []
        device, forms = images[0].device, []
        for image in images:
            found.append(located := locate(image, device))
            forms.append((located[2], located[3][-3]))
        traces = self.traces = traced(work, tuple(forms), len(numbers), tables)
        shape, strides = found[0][3:5]
        (rows, width), order = target.size or shape[-2:], target.order or dim_order(shape, strides)
        filtering = work.filter
        if filtering is None:
            transposed = is_transposed(order) or (width == 1 and not traces.placed)
        else:
            split = filtering.down.numbers
            rows, width = numbers[SIZE], numbers[split + SIZE]
            # A filter goes down its columns first. That must not make a picture far larger than source and result.
            most = 16 * (shape[-2] * shape[-1] + rows * width)
            transposed = rows * shape[-1] > most or (0 < strides[-2] < strides[-1] and width * shape[-2] <= most)
            if transposed:
                end = split + filtering.across.numbers
                numbers = [*numbers[split:end], *numbers[:split], *numbers[end:]]
                work = Work(work.program, filtering._replace(down=filtering.across, across=filtering.down))

        words: list[int] = []
        layouts: list[Layout] = []
        tensors: list[torch.Tensor] = []
        outputs, wide = [], rows * width >= MOST_NARROW
        for tensor, address, _, size, steps, last in found:
            layout, place, is_wide = _reach(size, steps, last, transposed and len(tensors) not in traces.anywhere)
            words += address, *place
            layouts.append(layout)
            tensors.append(tensor)
            wide = wide or is_wide
        for number, (dtype, channels) in enumerate(traces.main.outputs):
            is_scattered = number in traces.main.scattered
            size = found[traces.main.scattered[number]][3][-2:] if is_scattered else (rows, width)
            size, given = (*shape[:-3], channels, *size), None if out is None else out.stride()
            steps, layout, place, is_wide = _output(size, order, given, transposed and not is_scattered)
            tensor = allocate(size, steps, dtype, device) if out is None else out
            outputs.append(tensor.zero_() if is_scattered else tensor)
            words += tensor.data_ptr(), *place
            layouts.append(layout)
            wide = wide or is_wide

        if transposed:
            rows, width = width, rows
        flat = not traces.placed and (rows == 1 or _rows_follow_each_other(words, width))
        self.rows, self.width = (1, rows * width) if flat else (rows, width)
        self.work, self.numbers, self.images = work, numbers, shape[0] if len(shape) > 3 else 1
        self.words, self.layouts, self.tensors, self.outputs = words, tuple(layouts), tensors + outputs, outputs
        self.flat, self.wide, self.transposed = flat, wide, transposed
