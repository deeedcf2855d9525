"""Steps that a picture may not take. Whether it does is a number, so that the draw decides no plan."""

from typing import Any

import torch

from lpytorch.image.picture import Picture
from lpytorch.plan.columns import Column, SplitGroup
from lpytorch.plan.ops import COSTLY, FIXED, Op
from lpytorch.plan.planner import Planner


def _with_flag(op: Op, flag: Any) -> Op:
    kind, numbers = op
    if kind[0] is Planner.optional:
        return kind, (numbers[0] * flag, *numbers[1:])
    return (Planner.optional, (kind,), kind[2] + 1, kind[3]), (flag, *numbers)


def _is_dear(op: Op) -> bool:
    """Whether it would cost something to keep an op that is not taken. A learned setting would get a gradient."""
    return op[0][3] == COSTLY or any([isinstance(x, torch.Tensor) and x.requires_grad for x in op[1]])  # noqa: C419


def make_optional(picture: Picture, before: Picture, flag: Any) -> None:
    """What was added since `before`, an earlier copy, applies only where `flag` is true or 1.

    The flag is a bool, a `Column` for a group, or one value for each item of a batch.
    """
    first = len(before.ops)
    ops = picture.ops[first:]
    is_alike = picture.source is before.source and picture.kind is before.kind and picture.is_rgb == before.is_rgb
    can_skip = is_alike and FIXED not in [kind[3] for kind, _ in ops]
    if type(flag) is bool and (not can_skip or any(map(_is_dear, ops))):
        if not flag:
            vars(picture).update(vars(before))
    elif can_skip:
        picture.ops[first:] = [_with_flag(op, flag * 1.0 if type(flag) in (bool, Column) else flag) for op in ops]
        picture.in_range = before.in_range if flag is False else picture.in_range and before.in_range
        picture.idle_ops += len(ops) * (flag is False)
    elif type(flag) is Column:
        raise SplitGroup(flag.values.tolist())
    else:
        _restore_unless(picture, before, flag)


def _restore_unless(picture: Picture, before: Picture, flag: Any) -> None:
    """All items of the batch take the steps, and those whose flag is 0 get their old pixels back."""
    if picture.shape != before.shape or picture.dtype != before.dtype:
        raise ValueError(
            f"Expected a step that only some pictures take to keep their shape and dtype; it turns "
            f"{list(before.shape)} {before.dtype} into {list(picture.shape)} {picture.dtype}. "
            "Use per_sample=False for it."
        )
    if picture.source is before.source:
        picture.ops.insert(len(before.ops), ((Planner.save, (), 0, FIXED), ()))
        picture.add(Planner.restore, (), (flag,))
    else:  # A step that we do not know came between, so the two share no plan.
        picture.add(Planner.restore, (), (flag, before.result()))
