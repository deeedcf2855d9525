"""Settings with one value an image, worked out only when a pass needs them.

Arithmetic on per-sample draws is recorded, not run. `evaluate` then computes all that a pass needs in one launch, where
torch would make one for each operator. Such settings have no gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from lpytorch._memo import memoize
from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import working_dtype
from lpytorch.compiler.user_formulas import pixel_function
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Traced

# What a recorded call refers to: ("image" | "number" | "call", place, part of the result).
_Reference = tuple[str, int, int]


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.arguments = function, arguments


class LazyValue(Traced):
    """One result of a recorded call. Once it is known, `value` has the shape of the images that it is for."""

    def __init__(self, call: _Call, part: int) -> None:
        self.call, self.part = call, part
        self.value: torch.Tensor | None = None

    def record(self, op: str, *args: Any) -> Any:
        return LazyValue(_Call(pixel_function(op), args), -1)

    def __pow__(self, exponent: float) -> Any:
        return self.record("power", self, exponent)


class Rows:
    """A [K, ...] tensor as an argument of `later`, whose function gets its K rows."""

    def __init__(self, table: torch.Tensor) -> None:
        self.table = table


def later(function: Callable[..., Sequence[Any]], results: int, *arguments: Any) -> list[Any]:
    """``function(*arguments)``, a formula of numbers, `Rows`, tensors and other such results."""
    call = _Call(function, arguments)
    found = [LazyValue(call, part) for part in range(results)]
    # A compiler fuses torch's operators by itself.
    return evaluate(found) if torch.compiler.is_compiling() else found


@memoize
def _formula(calls: tuple[tuple[Callable[..., Any], tuple[_Reference, ...]], ...], wanted: Any, images: int) -> Formula:
    def formula(*given: Any) -> Any:
        known: dict[str, Any] = {"image": given[:images], "number": given[images:], "call": []}

        def find(kind: str, place: int, part: int) -> Any:
            return known[kind][place] if part < 0 else known[kind][place][part]

        for function, arguments in calls:
            known["call"].append(function(*[find(*reference) for reference in arguments]))
        return tuple([find(*reference) for reference in wanted])

    return formula


class _Recording:
    """The calls behind some results, with their numbers taken out, so that other numbers need no other kernel."""

    def __init__(self) -> None:
        self.calls: list[Any] = []
        self.places: dict[_Call, int] = {}
        self.tables: list[torch.Tensor] = []
        self.numbers: list[float] = []

    def refer(self, value: Any) -> _Reference:
        if isinstance(value, LazyValue):
            if value.value is not None:
                return self.refer(value.value)
            if value.call not in self.places:
                self.calls.append((value.call.function, tuple([self.refer(item) for item in value.call.arguments])))
                self.places[value.call] = len(self.calls) - 1
            return "call", self.places[value.call], value.part
        if isinstance(value, (Rows, torch.Tensor)):
            self.tables.append(value.table if isinstance(value, Rows) else value.detach()[None])
            return "image", len(self.tables) - 1, -1 if isinstance(value, Rows) else 0
        self.numbers.append(value)
        return "number", len(self.numbers) - 1, -1


def work_out(values: Sequence[LazyValue]) -> tuple[torch.Tensor, Sequence[int]]:
    """Their numbers as [values, 1, images], and the shape of those images."""
    recording = _Recording()
    wanted = tuple([recording.refer(value) for value in values])
    tables = recording.tables
    shape = tables[0].shape[1:]
    if len(shape) != 1 or any([table.shape[1:] != shape for table in tables[1:]]):  # noqa: C419
        rank = max([table.ndim for table in tables])
        tables = [table.reshape(*table.shape, *[1] * (rank - table.ndim)) for table in tables]
        shape = torch.broadcast_shapes(*[table.shape[1:] for table in tables])
        tables = [table.expand(-1, *shape).reshape(len(table), shape.numel()) for table in tables]
    # Each table becomes a picture one pixel high, with a pixel for each image.
    images = [table.unsqueeze(1) for table in tables]
    formula = _formula(tuple(recording.calls), wanted, len(images))
    return map_pixels(formula, images, recording.numbers, working_dtype(*[table.dtype for table in tables])), shape


def evaluate(values: Sequence[Any]) -> list[Any]:
    """The values, with a tensor for each `LazyValue`."""
    waiting = list(dict.fromkeys([value for value in values if isinstance(value, LazyValue) and value.value is None]))
    if waiting:
        results, shape = work_out(waiting)
        for value, result in zip(waiting, results.reshape(len(waiting), *shape).unbind(), strict=True):
            value.value = result
    return [value.value if isinstance(value, LazyValue) else value for value in values]


def evaluated(params: dict[str, Any]) -> dict[str, Any]:
    """A member's draws, with a tensor for each `LazyValue`, however deep it lies."""
    leaves, structure = tree_flatten(params)
    result: dict[str, Any] = tree_unflatten(evaluate(leaves), structure)
    return result
