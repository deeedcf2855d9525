"""The pieces that a conversion is made of. They are values, so a route can merge neighbours before it runs.

Those that a route builds have defaults, because `torch.compile` in torch 2.9 hashes them before their fields are set.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from lpytorch.pixel import Channel, Color, through_curve

Step: TypeAlias = Callable[[Channel, Channel, Channel], Color]
Rows: TypeAlias = tuple[tuple[float, ...], ...]


def _snap(value: float) -> float:
    """Remove the noise that inverting or multiplying leaves on 0 and 1."""
    for exact in (0.0, 1.0, -1.0):
        if abs(value - exact) < 1e-13:
            return exact
    return value


def _weighted_sum(weights: Sequence[float], channels: Sequence[Channel]) -> Channel:
    terms = [c if w == 1 else c * w for w, c in zip(weights, channels, strict=True) if w != 0]
    total = terms[0] if terms else channels[0] * 0.0
    for term in terms[1:]:
        total = total + term
    return total


def dot(weights: Sequence[float], color: Color) -> Channel:
    """Weigh three channels. Weights that sum to 0 or 1 act on differences, so a gray gives exactly 0 or itself."""
    first, middle, last = color
    total = _snap(weights[0] + weights[1] + weights[2])
    if total in (0.0, 1.0) and weights[1] != 0:
        return _weighted_sum((total, weights[0], weights[2]), (middle, first - middle, last - middle))
    return _weighted_sum(weights, color)


def cofactors(m: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """The transpose of a 3x3 matrix's inverse, times its determinant. The entries may be tensors."""
    return [[m[i - 2][j - 2] * m[i - 1][j - 1] - m[i - 2][j - 1] * m[i - 1][j - 2] for j in range(3)] for i in range(3)]


@dataclass(frozen=True)
class Matrix:
    """A linear step.

    It is shaped for `torch.compile`, which would trace NumPy into its graph, and with ``dynamic=True`` makes a symbol
    of every stored float. So the algebra is plain Python, and the entries are held as text, which stays constant.
    """

    text: str = "1 0 0 0 1 0 0 0 1"

    @staticmethod
    def of(rows: Iterable[Iterable[float]]) -> "Matrix":
        return Matrix(" ".join([repr(_snap(float(value))) for row in rows for value in row]))

    @property
    def rows(self) -> Rows:
        entries = tuple([float(word) for word in self.text.split()])
        return entries[:3], entries[3:6], entries[6:]

    @staticmethod
    def diagonal(values: Sequence[float]) -> "Matrix":
        return Matrix.of([[values[i] if i == j else 0.0 for j in range(3)] for i in range(3)])

    def __call__(self, *color: Channel) -> Color:
        return tuple([dot(row, color) for row in self.rows])

    def times(self, vector: Sequence[float]) -> tuple[float, ...]:
        return tuple([row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2] for row in self.rows])

    def after(self, first: "Matrix") -> "Matrix":
        """The matrix product: `first`, then this one."""
        columns = first.transposed()
        return Matrix.of([columns.times(row) for row in self.rows])

    def transposed(self) -> "Matrix":
        return Matrix.of(zip(*self.rows, strict=True))

    def inverse(self) -> "Matrix":
        minors = cofactors(self.rows)
        determinant = self.times(minors[0])[0]
        if not abs(determinant) > 1e-12:
            raise ValueError(f"Expected three independent axes, but the matrix {self.rows} has no inverse.")
        return Matrix.of([[value / determinant for value in row] for row in minors]).transposed()


@dataclass(frozen=True)
class Shift:
    """Add a constant to each channel."""

    offsets: tuple[float, ...]

    def __call__(self, *color: Channel) -> Color:
        return tuple([c + offset if offset else c for c, offset in zip(color, self.offsets, strict=True)])

    def inverse(self) -> "Shift":
        return Shift(tuple([-offset for offset in self.offsets]))


@dataclass(frozen=True)
class PerChannel:
    """Apply one curve to each channel."""

    curve: Callable[[Channel], Channel]

    def __call__(self, *color: Channel) -> Color:
        return tuple([through_curve(self.curve, channel) for channel in color])


@dataclass(frozen=True)
class Chain:
    """Steps in order."""

    steps: tuple[Step, ...] = ()

    @staticmethod
    def of(*steps: Step) -> "Chain":
        """Flatten chains and multiply neighbouring matrices, which is faster and keeps grays exact through XYZ."""
        merged: list[Step] = []
        for part in steps:
            for step in part.steps if isinstance(part, Chain) else (part,):
                previous = merged[-1] if merged else None
                if isinstance(step, Matrix) and isinstance(previous, Matrix):
                    merged[-1] = step.after(previous)
                else:
                    merged.append(step)
        return Chain(tuple(merged))

    def __call__(self, *color: Channel) -> Color:
        for step in self.steps:
            color = step(*color)
        return color
