"""What a back end is asked to do, without the pictures and the numbers that it is done with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lpytorch.compiler.program import Formula, Program
from lpytorch.plan.taps import Axis

# The places of an axis's numbers. Its formula takes those from LENGTH on.
TAPS, SIZE, OFFSET, LOW, STEP, LENGTH = range(6)


class AxisKind(NamedTuple):
    formula: Formula
    mirrored: bool
    numbers: int

    def bind(self, numbers: Sequence[Any]) -> Axis:
        taps, size, offset, low, step, length, *settings = numbers
        return Axis(self.formula, taps, self.mirrored, size, offset, low, step, length, tuple(settings))


def unbind(axis: Axis) -> tuple[AxisKind, list[Any]]:
    numbers = [axis.taps, axis.size, *axis.values()]
    return AxisKind(axis.formula, axis.mirrored, len(numbers)), numbers


class Filter(NamedTuple):
    """A separable filter, and the program that each source pixel passes through first."""

    down: AxisKind
    across: AxisKind
    before: Program
    images: int = 1  # How many of a launch's images are those of `before`,
    parameters: int = 0  # and how many of its numbers.

    def axes(self, numbers: Sequence[Any]) -> tuple[Axis, Axis]:
        split = self.down.numbers
        return self.down.bind(numbers[:split]), self.across.bind(numbers[split : split + self.across.numbers])


class Work(NamedTuple):
    """A program over every pixel of an image, or of a filter's result.

    With a filter, a launch's numbers are those of its two axes, of `before`, and then of `program`.
    """

    program: Program
    filter: Filter | None = None


def plain_filter(down: Axis, across: Axis, copy: Program) -> tuple[Work, list[Any]]:
    """The work and the numbers for filtering values as they are."""
    (vertical, first), (horizontal, second) = unbind(down), unbind(across)
    return Work(copy, Filter(vertical, horizontal, copy)), first + second
