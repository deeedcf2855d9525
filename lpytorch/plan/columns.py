"""One number for each picture of a group, in a form that code written for one picture can compute with.

So a list of like pictures is described, bound and lined up once. Where that code needs one answer for all and the
pictures disagree, as in an ``if`` or a cache's key, the column raises `SplitGroup`. The caller then tries each part.
"""

import operator
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch

LEAST_ROWS = 4  # Fewer pictures are quicker one by one.
_Result = TypeVar("_Result")


class SplitGroup(Exception):
    """Only pictures with equal `keys` can stay together. Without keys, none can."""

    def __init__(self, keys: Sequence[Any] | None = None) -> None:
        self.keys = keys

    def parts(self, count: int) -> list[list[int]]:
        found = [] if self.keys is None else rows_by_key(self.keys)
        return found if len(found) > 1 else [[row] for row in range(count)]


def rows_by_key(keys: Sequence[Any]) -> list[list[int]]:
    """The rows that have each key. Where they are too few for a group, each row is a part of its own."""
    if len(keys) >= LEAST_ROWS and keys.count(keys[0]) == len(keys):
        return [list(range(len(keys)))]
    found: dict[Any, list[int]] = {}
    for row, key in enumerate(keys):
        found.setdefault(key, []).append(row)
    return [part for rows in found.values() for part in ([rows] if len(rows) >= LEAST_ROWS else [[r] for r in rows])]


def the_same(keys: list[Any]) -> Any:
    """The key that all pictures have."""
    if keys.count(keys[0]) < len(keys):
        raise SplitGroup(keys)
    return keys[0]


def among(items: list[Any], rows: Sequence[int]) -> list[Any]:
    """The items in these rows, which are in order. If that is all of them, it is the very list."""
    return items if len(rows) == len(items) else [items[row] for row in rows]


def in_parts(function: Callable[[list[int]], _Result], rows: list[int]) -> list[tuple[list[int], _Result]]:
    """``function(rows)``, or the same for each part of the rows that it can take together. Each comes with its rows."""
    try:
        return [(rows, function(rows))]
    except SplitGroup as split:
        if len(rows) == 1:
            raise
        parts = split.parts(len(rows))
    return [found for part in parts for found in in_parts(function, among(rows, part))]


def _operator(function: Callable[[Any, Any], Any], swap: bool = False, idle: int | None = None) -> Callable[..., Any]:
    """With the number `idle` on the right, the operator changes nothing."""

    def method(self: "Column", other: Any) -> Any:
        if type(other) is Column:
            other = other.values
        elif type(other) is not int and not isinstance(other, (int, float, np.number)):
            return NotImplemented
        elif other == idle and type(other) is not float and self.values.itemsize > 1:
            return self
        return column(function(other, self.values) if swap else function(self.values, other))

    return method


class Column:
    """Make one with `column`. Its values are never all the same."""

    __slots__ = ("values",)
    __array_ufunc__ = None  # NumPy's numbers then leave the arithmetic to us.

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    __add__ = __radd__ = _operator(operator.add, idle=0)
    __mul__ = __rmul__ = _operator(operator.mul, idle=1)
    __and__ = __rand__ = _operator(operator.and_)
    __or__ = __ror__ = _operator(operator.or_)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, swap=True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, swap=True)
    __floordiv__, __rfloordiv__ = _operator(operator.floordiv), _operator(operator.floordiv, swap=True)
    __mod__, __rmod__ = _operator(operator.mod), _operator(operator.mod, swap=True)
    __pow__, __rpow__ = _operator(operator.pow), _operator(operator.pow, swap=True)
    __lt__, __le__, __eq__ = _operator(operator.lt), _operator(operator.le), _operator(operator.eq)
    __gt__, __ge__, __ne__ = _operator(operator.gt), _operator(operator.ge), _operator(operator.ne)

    def __neg__(self) -> "Column":
        return Column(-self.values)

    def __abs__(self) -> Any:
        return column(abs(self.values))

    def __round__(self) -> Any:
        return column(np.rint(self.values).astype(np.int64))

    def __bool__(self) -> bool:
        if np.count_nonzero(self.values) < len(self.values):
            raise SplitGroup((self.values != 0).tolist())
        return True

    def __index__(self) -> NoReturn:
        raise SplitGroup(self.values.tolist())

    __int__ = __float__ = __hash__ = __index__


PLAIN_NUMBERS = frozenset((int, float, Column))  # The types of numbers that are on the host, unlike a tensor's.


def each_of(function: Callable[..., Any], *values: Any) -> Any:
    """A function of plain numbers, for each picture."""
    for value in values:
        if type(value) is Column:
            return column_of([*map(function, *[values_of(one, len(value.values)).tolist() for one in values])])
    return function(*values)


def for_any(condition: Any) -> bool:
    """Whether it holds for any picture."""
    return type(condition) is Column or bool(condition)


def is_whole(value: Any) -> bool:
    return type(value) is int or (type(value) is Column and value.values.dtype.kind == "i")


def column(values: np.ndarray) -> Any:
    """A `Column`, or a plain number if all pictures have the same."""
    held = values.tobytes()
    return values.item(0) if held == held[: values.itemsize] * len(values) else Column(values)


def column_of(numbers: Sequence[Any]) -> Any:
    """As `column`, from Python's numbers."""
    return numbers[0] if numbers.count(numbers[0]) == len(numbers) else column(np.array(numbers))


def columns_of(rows: Sequence[Sequence[Any]]) -> list[Any]:
    """From the numbers of each picture to a `column` for each number."""
    return [*map(column_of, zip(*rows, strict=True))]


def pick(value: Any, rows: Sequence[int]) -> Any:
    """What some pictures of a group have of a column, or of anything else that has a method `pick`."""
    if type(value) is Column:
        return value.values.item(rows[0]) if len(rows) == 1 else column(value.values[rows])
    return value.pick(rows) if isinstance(value, OneForEach) else value


class OneForEach:
    """Things other than numbers, of which each picture of a group has one."""

    count: int

    def pick(self, rows: Sequence[int]) -> Any:
        """For one row, the thing itself."""
        raise NotImplementedError


def pick_all(value: Any, rows: Sequence[int]) -> Any:
    """`pick`, through lists, tuples and dictionaries."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind([pick_all(part, rows) for part in value])
    return {name: pick_all(part, rows) for name, part in value.items()} if kind is dict else pick(value, rows)


def merged(values: Sequence[Any]) -> Any:
    """From one value for each picture, of any depth, to one for the group. Numbers that differ become columns."""
    first, kinds = values[0], {*map(type, values)}
    if kinds <= {int, float} or kinds == {bool} or kinds == {str}:
        return column_of(values)
    if all(map(operator.is_, values, values[1:])):
        return first
    kind = type(first) if len(kinds) == 1 else the_same([*map(type, values)])
    if kind is dict:
        the_same([*map(tuple, values)])
        return dict(zip(first, map(merged, zip(*map(dict.values, values), strict=True)), strict=True))
    if kind is tuple or kind is list:
        the_same([*map(len, values)])
        return kind(map(merged, zip(*values, strict=True)))
    if kind is torch.Tensor and all([x.is_cpu and x.numel() <= 4 and not x.requires_grad for x in values]):  # noqa: C419
        numbers = [value.tolist() for value in values]  # torchvision draws an order or a colour as a tensor.
        if first.dtype == torch.int64 and first.ndim == 1:
            return merged(numbers)
        if numbers.count(numbers[0]) == len(numbers):
            return first
    raise SplitGroup


def values_of(value: Any, count: int) -> np.ndarray:
    return value.values if type(value) is Column else np.full(count, value)


def _elementwise(function: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    return column(function(a.values if type(a) is Column else a, b.values if type(b) is Column else b))


def smaller(a: Any, b: Any) -> Any:
    return _elementwise(np.minimum, a, b) if type(a) is Column or type(b) is Column else min(a, b)


def larger(a: Any, b: Any) -> Any:
    return _elementwise(np.maximum, a, b) if type(a) is Column or type(b) is Column else max(a, b)


def largest(value: Any) -> Any:
    return max(value.values.tolist()) if type(value) is Column else value


def smallest(value: Any) -> Any:
    return min(value.values.tolist()) if type(value) is Column else value


def table_of(values: Sequence[Any], count: int, kind: str) -> np.ndarray:
    """A row for each picture, of an `array`'s kind. A number beyond float32 becomes infinite, as in a cast."""
    row, columns = [*values], [place for place, value in enumerate(values) if type(value) is Column]
    for place in columns:
        row[place] = 0
    table = np.frombuffer(array(kind, row) * count, kind).reshape(count, len(row))
    for place in columns:
        table[:, place] = array(kind, values[place].values.tolist())
    return table
