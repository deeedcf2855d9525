"""Routes through the tree of spaces."""

import torch

from lpytorch._memo import memoize
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.steps import Chain


def lineage(space: ColorSpace) -> list[ColorSpace]:
    """The space, its base, and so on up to XYZ."""
    return [space] if space.base is None else [space, *lineage(space.base)]


@memoize
def route(source: ColorSpace, target: ColorSpace) -> Chain:
    """The steps from one space to another through their nearest common ancestor."""
    up, down = lineage(source), lineage(target)
    while up and down and (up[-1] is down[-1] or (up[-1].name == down[-1].name and up[-1] == down[-1])):
        up, down = up[:-1], down[:-1]
    return Chain.of(*[space.to_base for space in up], *[space.from_base for space in reversed(down)])


def route_matrix(source: ColorSpace, target: ColorSpace) -> torch.Tensor:
    """For two linear spaces, the matrix that takes a column of one to the other, in float64 on the CPU."""
    return torch.stack(route(source, target)(*torch.eye(3, dtype=torch.float64, device="cpu")))
