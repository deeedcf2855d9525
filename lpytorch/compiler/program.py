"""What one kernel computes: a formula or its gradient, between stored inputs and stored outputs."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch

from lpytorch.compiler.derive import pull_back
from lpytorch.compiler.graph import Graph, Node, Place
from lpytorch.compiler.lower import lower
from lpytorch.compiler.shortcuts import fit_encoding
from lpytorch.compiler.storage import to_storage
from lpytorch.pixel import Color

# Called with one tuple of channels for each image, then the parameters.
Formula: TypeAlias = Callable[..., Color]


def unchanged(pixel: Color) -> Color:
    return pixel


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
    wanted: tuple[bool, ...] | None = None
    order: tuple[int, ...] | None = None  # The outputs' dimensions in memory, if not as in the first image.
    ahead: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """A lowered program. `stores` has the nodes of each output's channels."""

    nodes: dict[int, Node]
    inputs: tuple[Format, ...]
    parameters: int
    outputs: tuple[Format, ...]
    stores: tuple[tuple[int, ...], ...]
    sums: tuple[int, ...]


@functools.lru_cache(maxsize=1024)
def trace(program: Program, inputs: tuple[Format, ...], parameter_count: int, tables: bool) -> Trace:
    """Trace and lower a program. With `tables`, 8-bit codes are decoded by lookup."""
    graph = Graph(tables)
    pixels = [
        tuple(graph.read(Place(operand, channel, dtype)) for channel in range(channels))
        for operand, (dtype, channels) in enumerate(inputs)
    ]
    parameters = [graph.add("parameter", value=index) for index in range(parameter_count)]

    gradients: list[Any] = []
    if program.wanted and not program.ahead:
        if program.dtype is None:
            kept = len(program.wanted) - len(pixels)
            parameters, gradients = parameters[:kept], parameters[kept:]
        else:
            gradients = list(pixels.pop())
    results = _call(program.formula, graph, pixels, parameters)

    if program.wanted is None:
        images, sums = ([], results) if program.dtype is None else ([(program.dtype, results)], [])
    else:
        roots, gradients = (results[:1], [graph.symbol(1)]) if program.ahead else (results, gradients)
        images = [
            (inputs[operand].dtype, pull_back(roots, gradients, [graph.symbol(channel) for channel in pixel]))
            for operand, pixel in enumerate(pixels)
            if program.wanted[operand]
        ]
        settings = list(itertools.compress(parameters, program.wanted[len(pixels) :]))
        sums = results if program.ahead else pull_back(roots, gradients, settings)

    stored = [_stored(graph, channel, dtype) for dtype, pixel in images for channel in pixel]
    lowered = lower([*stored, *sums])
    final, indices = lowered[0].graph, iter([symbol.index for symbol in lowered])
    return Trace(
        nodes={index: final.nodes[index] for index in final.needed_for(symbol.index for symbol in lowered)},
        inputs=inputs,
        parameters=parameter_count,
        outputs=tuple(Format(dtype, len(pixel)) for dtype, pixel in images),
        stores=tuple(tuple(itertools.islice(indices, len(pixel))) for _, pixel in images),
        sums=tuple(indices),
    )


def _stored(graph: Graph, channel: Any, dtype: torch.dtype) -> Any:
    if dtype == torch.uint8 and channel.index in graph.curves:
        curve, argument = graph.curves[channel.index]
        if fitted := fit_encoding(curve):
            return fitted.code(argument)
    return graph.add("bfloat16_bits", channel) if dtype == torch.bfloat16 else graph.symbol(to_storage(channel, dtype))


def _call(formula: Formula, graph: Graph, pixels: list[Color], parameters: list[torch.Tensor]) -> list[Any]:
    try:
        return [graph.symbol(result) for result in formula(*pixels, *parameters)]
    except (TypeError, AttributeError) as error:
        raise Untraceable(
            f"a formula could not be traced ({error}). Write it with arithmetic and the functions of lpytorch.pixel"
        ) from error
