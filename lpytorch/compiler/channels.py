"""Finding out whether a trace does the same to every channel, as a transfer curve or a normalisation does."""

import functools

from lpytorch.compiler.program import Trace


@functools.lru_cache(maxsize=1024)
def counterparts(trace: Trace) -> dict[int, tuple[int, ...]] | None:
    """For each node, the nodes that play its part in each channel. None if the channels mix or are treated unlike.

    Each channel may have parameters of its own.
    """
    counts = {form.channels for form in (*trace.inputs, *trace.outputs)}
    if len(counts) > 1 or trace.sums or trace.fetched or trace.is_placed:
        return None
    found: dict[int, tuple[int, ...]] = {}
    waiting = list(trace.stores)
    while waiting:
        group = waiting.pop()
        if found.get(group[0]) == group:
            continue
        nodes = [trace.nodes[number] for number in group]
        first = nodes[0]
        if len(set(group)) not in (1, len(group)) or not found.keys().isdisjoint(group):
            return None
        for channel, node in enumerate(nodes):
            value = (first.value[0], channel) if first.op == "input" else first.value
            if node.op != first.op or (node.op != "parameter" and node.value != value):
                return None
        found |= dict.fromkeys(group, group)
        waiting += zip(*[node.args for node in nodes], strict=True)
    return found
