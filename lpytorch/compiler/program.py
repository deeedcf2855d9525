"""What one kernel computes: a formula or its gradient, between stored inputs and stored outputs."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch

from lpytorch.compiler.derive import pull_back
from lpytorch.compiler.graph import Graph, Node, Symbol, Tables, needed_for
from lpytorch.compiler.lower import lower
from lpytorch.compiler.shortcuts import to_code
from lpytorch.compiler.storage import from_storage, to_storage
from lpytorch.pixel import Channel, Color, Value, minimum, where

# Called with one tuple of channels for each image, then the parameters.
Formula: TypeAlias = Callable[..., Color]
# What a formula gets for an image that it fetches from: (row, column, count) gives `count` pixels of a row.
Fetch: TypeAlias = Callable[[Channel, Channel, int], list[Color]]


def unchanged(pixel: Color) -> Color:
    return pixel


def within(index: Channel, last: Value) -> Channel:
    """Clamp to 0..last, NaN included. Every fetch passes through this, so no setting can send it out of bounds."""
    return minimum(where(index > 0, index, 0.0), last)


class Untraceable(RuntimeError):
    """A formula uses something other than arithmetic and the primitives."""


class Format(NamedTuple):
    dtype: torch.dtype
    channels: int


class Program(NamedTuple):
    """A formula whose results form an image of `dtype`, or are summed over each image when `dtype` is None.

    With `wanted`, a flag for each image and parameter, it is the backward pass. The gradient of the results then comes
    last among the images (or among the parameters, for sums). Wanted images get an output and wanted parameters a sum.
    With `ahead` too, it is both passes of a loss: the sums, and the wanted images' gradients of the first sum.
    """

    formula: Formula
    dtype: torch.dtype | None
    sums: Formula | None = None  # From each resulting pixel to values that are summed while the image is written.
    fetched: tuple[int, ...] = ()  # The images for which the formula gets a `Fetch`. They may have any size.
    grid: bool = False  # Whether the formula gets the pixel's (x, y) after the images.
    wanted: tuple[bool, ...] | None = None
    ahead: bool = False


class Fetched(NamedTuple):
    """What a "fetch" node reads: one channel of one of `count` pixels. Its arguments are the row and the column."""

    operand: int
    channel: int
    shift: int
    count: int  # type: ignore[assignment]
    half: tuple[int, int] | None  # See `Graph.halves`. It holds wherever that column lies inside the image.


class Scatter(NamedTuple):
    """Add a node's value to an output, at the place that a fetch read."""

    output: int
    channel: int
    shift: int
    row: int
    column: int
    value: int


@dataclass(frozen=True, eq=False)
class Trace:
    """A lowered program. `stores` has the nodes of each output's channels.

    The gradient of a fetched image has none: it starts as zeros of the size of the input named in `scattered`.
    """

    nodes: dict[int, Node]
    inputs: tuple[Format, ...]
    fetched: tuple[int, ...]
    parameters: int
    outputs: tuple[Format, ...]
    stores: tuple[tuple[int, ...], ...]
    sums: tuple[int, ...]
    scattered: dict[int, int]
    scatters: tuple[Scatter, ...]

    @property
    def is_placed(self) -> bool:
        """Whether it depends on where a pixel is."""
        return any(node.op in ("x", "y") for node in self.nodes.values())

    def following(self, varies: Callable[[Node], bool]) -> set[int]:
        """The nodes that `varies` picks, and all that are computed from them."""
        found: set[int] = set()
        for number, node in self.nodes.items():
            if varies(node) or found.intersection(node.args):
                found.add(number)
        return found


def _value(stored: Symbol, dtype: torch.dtype) -> Any:
    value = stored.graph.symbol(from_storage(stored, dtype))  # type: ignore[arg-type]
    if dtype == torch.uint8:
        stored.graph.codes[value.index] = stored
    elif dtype == torch.uint16:
        stored.graph.words[value.index] = stored
    return value


class _Source:
    """A `Fetch` that remembers what was read."""

    def __init__(self, graph: Graph, operand: int, form: Format) -> None:
        self.graph, self.operand, self.form = graph, operand, form
        self.reads: dict[int, tuple[int, int, Symbol, Symbol, Symbol]] = {}

    def __call__(self, row: Any, column: Any, count: int) -> list[Color]:
        graph, (dtype, channels) = self.graph, self.form
        height, width = (graph.add("side", value=(self.operand, axis)) for axis in range(2))
        place = [graph.add("to_integer", index) for index in (within(row, height - 1), within(column, width - count))]

        half = graph.halves.get(graph.symbol(column).index) if count == 1 else None

        def read(channel: int, shift: int) -> Any:
            value = _value(graph.add("fetch", *place, value=Fetched(self.operand, channel, shift, count, half)), dtype)
            self.reads[value.index] = (channel, shift, place[0], place[1], value)
            return value

        return [tuple(read(channel, shift) for channel in range(channels)) for shift in range(count)]


@functools.lru_cache(maxsize=1024)
def trace(program: Program, inputs: tuple[Format, ...], parameter_count: int, tables: Tables = Tables.NONE) -> Trace:
    """Trace and lower a program."""
    graph = Graph(tables, branches=program.wanted is None)  # A gradient needs a step's values again, after later steps.
    pixels: list[Any] = [
        _Source(graph, operand, form)
        if operand in program.fetched
        else tuple(_value(graph.add("input", value=(operand, c)), form.dtype) for c in range(form.channels))
        for operand, form in enumerate(inputs)
    ]
    parameters = [graph.add("parameter", value=index) for index in range(parameter_count)]

    gradients: list[Any] = []
    if program.wanted and not program.ahead:
        if program.dtype is None:
            kept = len(program.wanted) - len(pixels)
            parameters, gradients = parameters[:kept], parameters[kept:]
        else:
            gradients = list(pixels.pop())
    grid = [(graph.add("x"), graph.add("y"))] if program.grid else []
    results = _call(program.formula, graph, *pixels, *grid, *parameters)

    images: list[tuple[Format, list[Any]]] = []
    scattered: dict[int, int] = {}
    scatters: list[tuple[Any, ...]] = []
    if program.wanted is not None:
        roots, gradients = (results[:1], [graph.symbol(1)]) if program.ahead else (results, gradients)
        for operand, pixel in itertools.compress(enumerate(pixels), program.wanted):
            if isinstance(pixel, _Source):
                reads = list(pixel.reads.values())
                found = pull_back(roots, gradients, [read[-1] for read in reads])
                scatters += [(len(images), *read[:-1], part) for read, part in zip(reads, found, strict=True)]
                scattered[len(images)] = operand
                images.append((Format(torch.float32, pixel.form.channels), []))
            else:
                images.append((inputs[operand], pull_back(roots, gradients, pixel)))
        settings = list(itertools.compress(parameters, program.wanted[len(pixels) :]))
        sums = results if program.ahead else pull_back(roots, gradients, settings)
    elif program.dtype is None:
        sums = results
    else:
        images.append((Format(program.dtype, len(results)), results))
        sums = _call(program.sums, graph, tuple(results)) if program.sums else []

    stored = [_stored(graph, channel, form.dtype) for form, pixel in images for channel in pixel]
    lowered = lower([*stored, *[symbol for scatter in scatters for symbol in scatter[3:]], *sums])
    final, indices = lowered[0].graph, iter([symbol.index for symbol in lowered])
    return Trace(
        nodes={index: final.nodes[index] for index in needed_for(final.nodes, [symbol.index for symbol in lowered])},
        inputs=inputs,
        fetched=program.fetched,
        parameters=parameter_count,
        outputs=tuple(form for form, _ in images),
        stores=tuple(tuple(itertools.islice(indices, len(pixel))) for _, pixel in images),
        scatters=tuple(Scatter(*scatter[:3], *itertools.islice(indices, 3)) for scatter in scatters),
        sums=tuple(indices),
        scattered=scattered,
    )


def _chooses_among(graph: Graph, index: int, read: dict[int, Symbol]) -> bool:
    """Whether a node is a `where` that may give one of these nodes, as a pad or a shuffle of channels does."""
    node = graph.nodes[index]
    return node.op == "where" and any(arg in read or _chooses_among(graph, arg, read) for arg in node.args[1:])


def _stored(graph: Graph, channel: Any, dtype: torch.dtype) -> Any:
    """An integer that was read and not changed is stored as it is."""
    read = {torch.uint8: graph.codes, torch.uint16: graph.words}.get(dtype, {})
    if channel.index in read:
        return read[channel.index]
    if read and _chooses_among(graph, channel.index, read):
        condition, *choices = [Symbol(graph, arg) for arg in graph.nodes[channel.index].args]
        return graph.add("where", condition, *[_stored(graph, choice, dtype) for choice in choices])
    curve = graph.curves.get(channel.index) if dtype == torch.uint8 else None
    if curve and (code := to_code(*curve)) is not None:
        return code
    return graph.add("bfloat16_bits", channel) if dtype == torch.bfloat16 else graph.symbol(to_storage(channel, dtype))


def _call(formula: Formula, graph: Graph, *arguments: Any) -> list[Any]:
    try:
        return [graph.symbol(result) for result in formula(*arguments)]
    except (TypeError, AttributeError) as error:
        raise Untraceable(
            f"a formula could not be traced ({error}). Write it with arithmetic and the functions of lpytorch.pixel"
        ) from error
