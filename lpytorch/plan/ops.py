"""What a call hands to the planner: the form of a picture, and the ops to apply to it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch

from lpytorch.plan.layout import Order


class Form(NamedTuple):
    """All that a plan knows of its source.

    The device and the need for a gradient are left out. They choose who runs a pass, not which passes there are.
    """

    dtype: torch.dtype
    channels: int
    order: Order


# Whether a kernel can skip an op for the pictures that do not take it. One that is `COSTLY` does work for those too,
# such as summing them, so it is left out if no picture takes it.
FIXED, SKIPPABLE, COSTLY = range(3)

# Ops are made for every picture, and a named tuple takes five times as long to make as a plain one.

# The part of an op that decides the passes: (rule, options, how many numbers it has, whether it can be skipped). The
# planner calls ``rule(planner, *options, *slots)``.
Kind: TypeAlias = tuple[Callable[..., None], tuple[Any, ...], int, int]
# One step as a value: (kind, numbers). The numbers may differ on every call: sizes, boxes and factors, or tensors.
Op: TypeAlias = tuple[Kind, tuple[Any, ...]]
