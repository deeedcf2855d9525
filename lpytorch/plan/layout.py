"""Memory layouts: telling them apart, and giving a result the layout of its input."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch.compiler import is_dynamo_compiling

from lpytorch.plan.columns import Column, larger, smaller

# A tensor's dimensions, from outermost in memory to innermost.
Order: TypeAlias = tuple[int, ...]


def dim_order(shape: Sequence[int], strides: Sequence[int]) -> Order:
    """Planar and interleaved win where sizes of 1 leave doubt."""
    rank = len(shape)
    if rank == 3 and strides[1] >= strides[2] > strides[0] > 0 and shape[0] > 1 and shape[2] > 1:  # A decoder's.
        return (1, 2, 0)
    if rank == 3 and strides[0] >= strides[1] >= strides[2]:
        return (0, 1, 2)
    if list(strides) == sorted(strides, reverse=True):
        return tuple(range(rank))
    telling = [d for d in range(rank) if shape[d] > 1 and strides[d] > 0]
    for order in (tuple(range(rank)), _interleaved(rank)):
        steps = [strides[d] for d in order if d in telling]
        if all(outer >= inner for outer, inner in itertools.pairwise(steps)):
            return order
    ranked = iter(sorted(telling, key=lambda d: -strides[d]))
    return tuple([next(ranked) if d in telling else d for d in range(rank)])


def _interleaved(rank: int) -> Order:
    return (*range(rank - 3), rank - 2, rank - 1, rank - 3)


def order_of(image: Any) -> Order:
    shape, strides = image.shape, image.stride()
    # Ranking symbolic strides would tie a compiled graph to one size.
    if is_dynamo_compiling() or torch.SymInt in map(type, shape):
        return _interleaved(len(shape)) if shape[-3] > 1 and strides[-3] == 1 else tuple(range(len(shape)))
    return dim_order(shape, strides)


def batch_order(order: Order) -> Order:
    """The order to compute in once the leading dimensions have been merged into one."""
    merged = len(order) - 4
    return order if merged <= 0 else (0, *[d - merged for d in order if d > merged])


def dense_strides(shape: Sequence[int], order: Sequence[int]) -> tuple[int, ...]:
    strides, step = [0] * len(shape), 1
    for dim in reversed(order):
        strides[dim] = step
        step *= shape[dim]
    return tuple(strides)


def larger_size(a: Any, b: Any) -> Any:
    """`max` would tie an export to one order of symbolic sizes; torch 2.9 cannot compile `sym_max` of plain ones."""
    if isinstance(a, int) and isinstance(b, int):
        return max(a, b)
    return larger(a, b) if type(a) is Column or type(b) is Column else torch.sym_max(a, b)


def smaller_size(a: Any, b: Any) -> Any:
    if isinstance(a, int) and isinstance(b, int):
        return min(a, b)
    return smaller(a, b) if type(a) is Column or type(b) is Column else torch.sym_min(a, b)


def is_symbolic(*sizes: Any) -> bool:
    """Whether they stand for any size, as in an export. torch.compile guards a branch on them, and an export cannot."""
    return not is_dynamo_compiling() and torch.SymInt in map(type, sizes)


def is_transposed(order: Order) -> bool:
    """Whether memory runs down columns."""
    return order.index(len(order) - 1) < order.index(len(order) - 2)


def in_order(result: torch.Tensor, order: Order) -> torch.Tensor:
    """`result` with its dimensions in this order in memory; copied only if they are not yet."""
    return result.permute(order).contiguous().permute([order.index(d) for d in range(len(order))])
