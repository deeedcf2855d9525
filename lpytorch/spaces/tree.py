"""Routes through the tree of spaces."""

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
