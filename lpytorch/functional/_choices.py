"""Steps that only some pictures of a batch take. All take them, and the others get their old pixels back."""

from typing import Any

from lpytorch.image.picture import Picture
from lpytorch.pixel import Channel, Color, where
from lpytorch.plan.light import into_light
from lpytorch.plan.planner import Planner
from lpytorch.plan.slots import Slot


def select(new: Color, old: Color, chosen: Channel) -> Color:
    return tuple([where(chosen > 0, a, b) for a, b in zip(new, old, strict=True)])


def _plan_saving(planner: Planner) -> None:
    pixels = planner.current("only some pictures take the next step, and the others are kept as they are")
    planner.saved.append((pixels, planner.pending_encode))


def _plan_restoring(planner: Planner, chosen: Slot, *given: Slot) -> None:
    pixels, pending = (given[0], None) if given else planner.saved.pop()
    planner.clip()
    if pending is None:
        planner.encode()
    else:
        into_light(planner, pending.space, pending.weighted)
    planner.apply(select, [chosen], images=[pixels])


def restore_unless(picture: Picture, before: Picture, chosen: Any) -> None:
    """Go back to `before`, an earlier copy, for each picture of the batch whose `chosen` is 0."""
    if picture.shape != before.shape or picture.dtype != before.dtype:
        raise ValueError(
            f"Expected a step that only some pictures take to keep their shape and dtype; it turns "
            f"{list(before.shape)} {before.dtype} into {list(picture.shape)} {picture.dtype}. "
            "Use per_sample=False for it."
        )
    if picture.source is before.source:
        picture.ops.insert(len(before.ops), ((_plan_saving, (), 0, 0), ()))
        picture.add(_plan_restoring, (), (chosen,))
    else:  # A step that we do not know came between, so the two share no plan.
        picture.add(_plan_restoring, (), (chosen, before.result()))
