"""Memory layouts: telling them apart, and giving a result the layout of its input."""

import itertools
from collections.abc import Sequence

import torch


def dim_order(shape: Sequence[int], strides: Sequence[int]) -> list[int]:
    """The dimensions from outermost in memory to innermost. Planar and interleaved win where sizes of 1 leave doubt."""
    rank = len(shape)
    telling = [d for d in range(rank) if shape[d] > 1 and strides[d] > 0]
    planar = list(range(rank))
    for order in (planar, [*planar[:-3], rank - 2, rank - 1, rank - 3]):
        steps = [strides[d] for d in order if d in telling]
        if all(outer >= inner for outer, inner in itertools.pairwise(steps)):
            return order
    ranked = iter(sorted(telling, key=lambda d: -strides[d]))
    return [next(ranked) if d in telling else d for d in planar]


def dense_strides(shape: Sequence[int], order: Sequence[int]) -> tuple[int, ...]:
    strides, step = [0] * len(shape), 1
    for dim in reversed(order):
        strides[dim] = step
        step *= shape[dim]
    return tuple(strides)


def larger_size(a: int, b: int) -> int:
    """`max` would tie an export to one order of symbolic sizes; torch 2.9 cannot compile `sym_max` of plain ones."""
    size: int = max(a, b) if isinstance(a, int) and isinstance(b, int) else torch.sym_max(a, b)
    return size


def is_transposed(order: list[int]) -> bool:
    """Whether memory runs down columns."""
    return order.index(len(order) - 1) < order.index(len(order) - 2)


def keep_layout(result: torch.Tensor, image: torch.Tensor) -> torch.Tensor:
    """`result` with its dimensions in the memory order of `image`; copied only if they are not yet."""
    if torch.compiler.is_compiling():
        # Ranking symbolic strides would tie the compiled graph to one size.
        interleaved = image.shape[-3] > 1 and image.stride(-3) == 1
        return result.movedim(-3, -1).contiguous().movedim(-1, -3) if interleaved else result.contiguous()
    order = dim_order(image.shape, image.stride())
    return result.permute(order).contiguous().permute([order.index(d) for d in range(len(order))])
