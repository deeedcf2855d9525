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
HEIGHT_WORD = Operand._fields.index("height")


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

        outputs: list[torch.Tensor] = []
        for number, (dtype, channels) in enumerate(traces.main.outputs):
            size = found[traces.main.scattered[number]][3][-2:] if number in traces.main.scattered else (rows, width)
            size = (*shape[:-3], channels, *size)
            steps = dense_strides(size, order) if out is None else out.stride()
            outputs.append(tensor := allocate(size, steps, dtype, device) if out is None else out)
            last = channels * size[-2] * size[-1] + (steps[0] * (size[0] - 1) if len(size) > 3 else 0)
            found.append((tensor, tensor.data_ptr(), dtype, size, steps, last))
        for number in traces.main.scattered:
            outputs[number].zero_()

        if transposed:
            rows, width = width, rows
        words: list[int] = []
        layouts: list[Layout] = []
        tensors, flat, wide = [], not traces.placed, rows * width >= MOST_NARROW
        for number, (tensor, address, _, size, steps, last) in enumerate(found):
            (channels, height, length), (channel, row, pixel) = size[-3:], steps[-3:]
            if transposed and number not in traces.anywhere:
                height, length, row, pixel = length, height, pixel, row
            apart = steps[0] if len(steps) > 3 else 0
            if pixel > 1:
                layouts.append("interleaved" if channel == 1 and pixel == channels <= 4 else "strided")
            else:
                layouts.append("planar" if pixel else "repeated")
            flat = flat and (rows == 1 or row == width * pixel)
            wide = wide or (last >= MOST_NARROW and last - apart * (size[0] - 1) >= MOST_NARROW)
            # A stride that is never used may not fit 32 bits.
            words += address, apart, channel, row * (height > 1), pixel * (length > 1), height, length
            tensors.append(tensor)
        self.rows, self.width = (1, rows * width) if flat else (rows, width)
        self.work, self.numbers, self.images = work, numbers, shape[0] if len(shape) > 3 else 1
        self.words, self.layouts, self.tensors, self.outputs = words, tuple(layouts), tensors, outputs
        self.flat, self.wide, self.transposed = flat, wide, transposed
