"""Cutting a long formula into stages that each get a loop of their own, over a short run of pixels.

A processor looks only some dozens of instructions ahead. In a long formula it sees few that do not wait for each other.
In a short loop it sees the next pixels too. On Zen 3, that took a third off sRGB to Lab.
"""

import collections
from typing import NamedTuple

from lpytorch.compiler.program import Trace

RUN = 64  # Pixels that go through one stage before the next.
_SHORTEST = 30  # Operations in a stage.
_OPERATIONS_A_VALUE = 10  # Handing a value on costs a store and a load, so a stage must be this much longer for each.
_MOST_VALUES = 9
_AT_HAND = ("input", "x")  # These are read again wherever they are needed.
_CONDITIONS = ("lt", "le", "eq", "and_", "or_", "invert")


class Stage(NamedTuple):
    nodes: list[int]  # Those that it computes, with any that are the same for every pixel.
    takes: tuple[int, ...] = ()  # From the stage before,
    gives: tuple[int, ...] = ()  # and to the next one.


def _needed(trace: Trace, results: tuple[int, ...], given: tuple[int, ...]) -> list[int]:
    live = set(results)
    for number in reversed(trace.nodes):
        if number in live and number not in given:
            live.update(trace.nodes[number].args)
    return sorted(live.difference(given))


def _by_level(trace: Trace, numbers: set[int]) -> list[list[int]]:
    """Grouped by the most steps that lie between each and a result, from the results backward."""
    levels, found = dict.fromkeys(trace.nodes, 0), collections.defaultdict(list)
    for number in reversed(trace.nodes):
        for arg in trace.nodes[number].args:
            levels[arg] = max(levels[arg], levels[number] + 1)
        if number in numbers:
            found[levels[number]].append(number)
    return [found[level] for level in sorted(found)]


def stages_of(trace: Trace, per_pixel: set[int]) -> list[Stage]:
    """It cuts where few values are alive. `per_pixel` are the nodes that differ along a row."""
    results = (*[n for nodes in (*trace.stores, *[one[3:] for one in trace.scatters]) for n in nodes], *trace.sums)
    computed = {number for number in per_pixel if trace.nodes[number].op not in _AT_HAND}
    cuts, alive, size, left = [results], computed.intersection(results), 0, len(computed)
    for numbers in _by_level(trace, computed):
        alive = alive.difference(numbers) | computed.intersection(arg for n in numbers for arg in trace.nodes[n].args)
        size, left = size + len(numbers), left - len(numbers)
        is_cheap = len(alive) <= min(size // _OPERATIONS_A_VALUE, _MOST_VALUES) and size >= _SHORTEST <= left
        if is_cheap and not any(trace.nodes[number].op in _CONDITIONS for number in alive):
            cuts, size = [tuple(sorted(alive)), *cuts], 0
    return [
        Stage(_needed(trace, gives, takes), takes, () if gives is results else gives)
        for takes, gives in zip([(), *cuts], cuts, strict=False)
    ]
