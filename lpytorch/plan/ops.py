"""What a call hands to the planner: the form of a picture, and the ops to apply to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from lpytorch.plan.layout import Order


class Form(NamedTuple):
    """All that a plan knows of its source.

    The device and the need for a gradient are left out. They choose who runs a pass, not which passes there are.
    """

    dtype: torch.dtype
    channels: int
    order: Order


class Kind(NamedTuple):
    """The part of an op that decides the passes. The planner calls ``rule(planner, *options, *slots)``."""

    rule: Callable[..., None]
    options: tuple[Any, ...]
    slots: int  # How many numbers the op has.
    optional_step: int  # Which optional step it belongs to, such as a member of `RandomApply`; 0 for none.


class Op(NamedTuple):
    """One step as a value. `numbers` may differ on every call: sizes, boxes and factors, or tensors of them."""

    kind: Kind
    numbers: tuple[Any, ...]
