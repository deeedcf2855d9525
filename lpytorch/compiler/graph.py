"""Record a formula as a straight-line graph.

`torch.fx` could do it, but it patches `nn.Module` globally while it traces, which is unsafe beside other threads, and
it does not merge repeated subexpressions, which the gradient relies on.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

from lpytorch.compiler.shortcuts import decoding_table
from lpytorch.compiler.storage import from_storage
from lpytorch.pixel import Traced, power, where


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()
    value: Any = None


class Place(NamedTuple):
    """Where a kernel finds a stored number. `offset` holds a symbol's distance from the current pixel, in elements."""

    operand: int
    channel: int
    dtype: torch.dtype
    offset: tuple["Symbol", ...] = ()


class Graph:
    """Nodes in the order they were made. An operation that is asked for twice is recorded once.

    With `tables`, a curve of an 8-bit code becomes a lookup.
    """

    def __init__(self, tables: bool = False) -> None:
        self.tables = tables
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}
        # Nodes that hold the value of a stored number.
        self.places: dict[int, Place] = {}
        # Nodes that are a curve of one other node.
        self.curves: dict[int, tuple[Callable[[Any], Any], Symbol]] = {}

    def add(self, op: str, *args: Any, value: Any = None) -> Any:
        node = Node(op, tuple(self.symbol(arg).index for arg in args), value)
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, self._indices[node])

    def read(self, place: Place) -> Any:
        value = self.symbol(from_storage(self.add("input", *place.offset, value=place[:2]), place.dtype))
        self.places[value.index] = place
        return value

    def symbol(self, value: Any) -> "Symbol":
        return value if isinstance(value, Symbol) else self.add("constant", value=float(value))

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The nodes that these results depend on, in order."""
        live = set(results)
        for index in reversed(range(len(self.nodes))):
            if index in live:
                live.update(self.nodes[index].args)
        return sorted(live)


def _operator(op: str, swap: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *other: Any) -> Any:
        return self.graph.add(op, *other, self) if swap else self.graph.add(op, self, *other)

    return method


class Symbol(Traced):
    """One node of a graph, behaving like a channel."""

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    @property
    def constant(self) -> float | None:
        node = self.graph.nodes[self.index]
        return node.value if node.op == "constant" else None

    def record(self, op: str, *args: Any) -> Any:
        if op != "tabulated":
            return self.graph.add(op, *args)
        function = args[0]
        place = self.graph.places.get(self.index)
        if not (self.graph.tables and place and place.dtype == torch.uint8):
            result = self.graph.symbol(function(self))
            self.graph.curves[result.index] = function, self
            return result
        return self.graph.add("decode", *place.offset, value=(*place[:2], decoding_table(function)))

    def moved(self, rows: Any, row_step: Any, columns: Any, pixel_step: Any) -> Any:
        """This channel of an input, at another pixel. It has no gradient."""
        offset = self.graph.add("offset", rows, row_step, columns, pixel_step)
        return self.graph.read(self.graph.places[self.index]._replace(offset=(offset,)))

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
    __le__, __ge__ = _operator("at_most"), _operator("at_most", swap=True)
    __and__, __or__, __invert__ = _operator("and"), _operator("or"), _operator("not")
    __neg__, __abs__ = _operator("neg"), _operator("abs")

    def __eq__(self, other: Any) -> Any:
        return self.graph.add("equal", self, other)

    def __ne__(self, other: Any) -> Any:
        return ~self.__eq__(other)

    def __pow__(self: Any, exponent: Any) -> Any:
        if isinstance(exponent, Symbol) or exponent != int(exponent):
            return where(self < 0, math.nan, power(self, exponent))
        if exponent < 0:
            return 1 / self**-exponent
        if exponent <= 1:
            return self if exponent else self.graph.symbol(1)
        return self ** (exponent // 2) * self ** (exponent - exponent // 2)

    def __rpow__(self: Any, base: float) -> Any:
        return power(self.graph.symbol(base), self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a pixel's value; use lpytorch.pixel.where")
