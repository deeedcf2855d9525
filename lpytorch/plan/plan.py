"""A plan: the passes that a list of ops needs, and where each of their arguments comes from.

A running plan keeps everything in one list of values: the source, its height and width, the numbers of each op in
turn, and then constants and results. Every `int` below that is called a slot is a place in that list.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from lpytorch.compiler.program import Formula, Program
from lpytorch.plan.layout import Order
from lpytorch.plan.ops import Op
from lpytorch.plan.taps import Axis

SOURCE, HEIGHT, WIDTH = range(3)
Slots: TypeAlias = tuple[int, ...]
# Top, left, height and width.
Box: TypeAlias = tuple[int, int, int, int]


class Arithmetic(NamedTuple):
    """One operator on two numbers, as when a crop moves the corner of an earlier crop."""

    function: Callable[[Any, Any], Any]
    first: int
    second: int
    result: int


class Call(NamedTuple):
    """Work between passes that torch does: ``results = function(*arguments)``."""

    function: Callable[..., Sequence[Any]]
    arguments: Slots
    results: Slots
    ops: tuple[int, ...]  # The ops that it computes, by their place in the list; none if it only rearranges values.
    last_uses: Slots = ()


class BoundProgram(NamedTuple):
    """A program, and the slots of its arguments."""

    program: Program
    images: Slots
    parameters: Slots


class BoundAxis(NamedTuple):
    """A filter along one axis. The slots are those of an `Axis`, from `taps` on."""

    formula: Formula
    mirrored: bool
    slots: Slots

    def bind(self, values: Sequence[Any]) -> Axis:
        taps, size, offset, low, step, length, *settings = [values[slot] for slot in self.slots]
        return Axis(self.formula, taps, self.mirrored, size, offset, low, step, length, tuple(settings))


class Filter(NamedTuple):
    before: BoundProgram
    down: BoundAxis
    across: BoundAxis


class Pass(NamedTuple):
    """One trip over the pixels: read, optionally filter, apply formulas, and write a picture, its sums, or both.

    A warp or a pad needs no field of its own, since it is a formula that fetches its pixels.
    """

    source: int
    filter: Filter | None
    formulas: BoundProgram | None  # None for a plain copy.
    reads: Slots  # The `Box` that it reads, if it has no filter and that is known.
    is_crop: bool  # Whether it sees just that box, as a view of the source.
    by_plane: bool  # Whether each channel is taken as a picture of its own.
    size: tuple[int, int]
    order: Order
    result: int
    sums: int
    # These three are for `explain`.
    channels: int
    ops: tuple[int, ...]
    reason: str
    last_uses: Slots = ()  # Pictures that no later task reads, so that their memory can be freed.


class Plan(NamedTuple):
    """The last task writes the result."""

    constants: tuple[Any, ...]
    arithmetic: tuple[Arithmetic, ...]
    tasks: tuple[Pass | Call, ...]
    settings: Slots  # All numbers that the passes take.

    @staticmethod
    def of(constants: Sequence[Any], arithmetic: Sequence[Arithmetic], tasks: Sequence[Pass | Call]) -> "Plan":
        settings = [slot for task in tasks if isinstance(task, Pass) for slot in _settings(task)]
        return Plan(tuple(constants), tuple(arithmetic), _with_last_uses(tasks), tuple(settings))

    def bind(self, height: int, width: int, ops: Sequence[Op]) -> list[Any]:
        """The list of values for one call. The source's slot is left for the caller to fill."""
        values: list[Any] = [None, height, width]
        for op in ops:
            values += op.numbers
        values += self.constants
        for function, first, second, result in self.arithmetic:
            values[result] = function(values[first], values[second])
        return values

    def window(self, values: Sequence[Any]) -> Box:
        """A box of the source that holds every pixel on which the result depends."""
        first, box = self.tasks[0], (0, 0, values[HEIGHT], values[WIDTH])
        if not isinstance(first, Pass) or first.last_uses.count(SOURCE) != 1:
            return box
        if first.filter is not None:
            (top, height), (left, width) = [_reach(axis.bind(values)) for axis in first.filter[1:]]
            found = top, left, height, width
        else:
            found = tuple([values[slot] for slot in first.reads])
        return found if found and all(type(side) is int for side in found) else box


def _reach(axis: Axis) -> tuple[Any, Any]:
    """The first sample that a filter reads, and their number."""
    low, length = axis.low, axis.length
    if type(low) is not int or type(length) is not int:
        return axis.offset, length
    scale, margin = 1 if axis.mirrored else length / int(axis.settings[0]), axis.taps // 2 + 1
    first = max(math.floor(low * scale) - margin, 0)
    return axis.offset + first, min(math.ceil((low + axis.size) * scale) + margin, length) - first


def _programs(task: Pass) -> list[BoundProgram]:
    return [bound for bound in (task.filter and task.filter.before, task.formulas) if bound]


def _settings(task: Pass) -> list[int]:
    axes = [slot for axis in task.filter[1:] for slot in axis.slots] if task.filter else []
    return axes + [slot for bound in _programs(task) for slot in bound.parameters]


def _with_last_uses(tasks: Sequence[Pass | Call]) -> tuple[Pass | Call, ...]:
    found: list[Pass | Call] = []
    later: list[int] = []
    for task in tasks[::-1]:
        if isinstance(task, Pass):
            read = [task.source, *[slot for bound in _programs(task) for slot in bound.images]]
            found.append(task._replace(last_uses=tuple([slot for slot in read if slot not in later])))
        else:
            read = list(task.arguments)
            pictures = [SOURCE, *[other.result for other in tasks if isinstance(other, Pass)]]
            found.append(
                task._replace(last_uses=tuple([slot for slot in read if slot in pictures and slot not in later]))
            )
        later += read
    return tuple(found[::-1])
