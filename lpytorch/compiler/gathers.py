"""Splitting a trace whose first image is read from whole rows and columns, as in a flip, a pad or a nearest resize."""

import dataclasses
import functools
from collections.abc import Iterable

from lpytorch.compiler.graph import Node, needed_for
from lpytorch.compiler.program import Format, Trace

_MOST_CHANNELS = 4


def _pruned(nodes: dict[int, Node], results: Iterable[int]) -> dict[int, Node]:
    return {number: nodes[number] for number in needed_for(nodes, results)}


def _reads(trace: Trace) -> list[int]:
    """The first image's fetches by channel, if they are of one pixel whose row only y decides, and column only x."""
    reads = {number: node for number, node in trace.nodes.items() if node.op == "fetch" and node.value.operand == 0}
    places = {(*node.args, node.value.count, node.value.half) for node in reads.values()}
    if len(places) != 1 or trace.scatters:
        return []
    row, column, *kind = places.pop()

    def depends_on(place: int, *ops: str) -> bool:
        return place in trace.following(lambda node: node.op in (*ops, "input", "fetch"))

    if kind != [1, None] or depends_on(row, "x") or depends_on(column, "y"):
        return []
    return sorted(reads, key=lambda number: reads[number].value.channel)


@functools.lru_cache(maxsize=1024)
def split_gather(trace: Trace) -> tuple[Trace, Trace | None] | None:
    """A trace that only copies those pixels, and one that does the rest with the copy as its first input.

    The second is None if nothing is left to do. It gives None for a trace that reads its image in another way.
    """
    reads = _reads(trace)
    if not reads:
        return None
    stored = [number for channels in trace.stores for number in channels]
    source, form = trace.inputs[0], Format(trace.inputs[0].dtype, len(reads))
    only_stores = len(trace.inputs) == len(trace.outputs) == 1 and not trace.sums and set(stored) == set(reads)
    if only_stores and trace.outputs[0].dtype == source.dtype:
        return trace, None
    copied = {number: Node("input", value=(0, channel)) for channel, number in enumerate(reads)}
    nodes = _pruned(trace.nodes | copied, [*stored, *trace.sums])
    if len(reads) > _MOST_CHANNELS or any(node.op == "side" and node.value[0] == 0 for node in nodes.values()):
        return None
    copy = Trace(_pruned(trace.nodes, reads), (source,), (0,), trace.parameters, (form,), ((*reads,),), (), {}, ())
    fetched = tuple([operand for operand in trace.fetched if operand])
    return copy, dataclasses.replace(trace, nodes=nodes, inputs=(form, *trace.inputs[1:]), fetched=fetched)
