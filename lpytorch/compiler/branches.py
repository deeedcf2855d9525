"""Finding the nodes that a kernel may skip for a picture that does not take an optional step."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from lpytorch.compiler.program import Trace


class Block(NamedTuple):
    """Nodes that follow each other. With a `flag`, they are computed only if the parameter of that number is set.

    Otherwise each node in `kept` takes the value of the one that it names there, and the rest are not used.
    """

    nodes: list[int]
    flag: int | None = None
    kept: dict[int, int] = {}  # noqa: RUF012


@functools.lru_cache(maxsize=1024)
def _conditions(trace: Trace) -> tuple[dict[int, int], dict[int, int]]:
    """For each node that may be skipped, its "is_set" node; and for each `where` on one, its other side."""
    nodes, per_pixel = trace.nodes, trace.following(lambda node: node.op in ("input", "fetch"))
    choices = {n: node.args for n, node in nodes.items() if node.op == "where" and nodes[node.args[0]].op == "is_set"}
    # What stands in for a skipped value must have a value for each pixel too.
    uniform = {condition for condition, _, otherwise in choices.values() if otherwise not in per_pixel}
    choices = {number: args for number, args in choices.items() if args[0] not in uniform}
    needed_if: dict[int, int | None] = dict.fromkeys([*sum(trace.stores, ()), *trace.sums])
    for number in reversed(nodes) if choices else ():
        for place, arg in enumerate(nodes[number].args):
            condition = (choices[number][0] if place == 1 else None) if number in choices else needed_if.get(number)
            needed_if[arg] = condition if needed_if.get(arg, condition) == condition else None
    inner = {n: c for n, c in needed_if.items() if c is not None and n in per_pixel and nodes[n].op != "input"}
    return inner | {n: args[0] for n, args in choices.items()}, {n: args[2] for n, args in choices.items()}


def blocks_of(trace: Trace, wanted: Iterable[int]) -> list[Block]:
    """These nodes in an order that can be computed, with each optional step in one piece."""
    conditions, other_sides = _conditions(trace)
    steps = sorted(set(conditions.values()))
    blocks = [Block([])]
    for condition in steps:
        blocks += Block([], trace.nodes[trace.nodes[condition].args[0]].value, {}), Block([])
    places: dict[int, int] = {}
    for number in wanted:
        if number in conditions:
            place = 2 * steps.index(conditions[number]) + 1
        else:
            place = max([places.get(arg, 0) for arg in trace.nodes[number].args], default=0)
            place += place % 2
        places[number] = place
        blocks[place].nodes.append(number)
        if number in other_sides:
            blocks[place].kept[number] = other_sides[number]
    return [block for block in blocks if block.nodes]
