"""A stretch on which the pictures of a group take different ops of one size, and after which they go on together."""

from collections.abc import Sequence
from typing import Any

from lpytorch.backends.tensor_lists import TensorList
from lpytorch.image.picture import Picture
from lpytorch.passes.jobs import Job, run_jobs
from lpytorch.plan.columns import OneForEach, pick
from lpytorch.plan.ops import Op
from lpytorch.plan.planner import Meaning, Planner
from lpytorch.plan.slots import Slot
from lpytorch.sources.source import TensorSource
from lpytorch.spaces.space import ColorSpace

# The rows of a group, and the ops that they take.
Branch = tuple[list[int], list[Op]]


class _Branches(OneForEach):
    def __init__(self, branches: Sequence[Branch], count: int) -> None:
        self.branches, self.count = branches, count

    def pick(self, rows: Sequence[int]) -> "_Branches":
        places, found = {row: place for place, row in enumerate(rows)}, []
        for own, ops in self.branches:
            if kept := [place for place, row in enumerate(own) if row in places]:
                picked = [(kind, tuple([pick(number, kept) for number in numbers])) for kind, numbers in ops]
                found.append(([places[own[place]] for place in kept], picked))
        return _Branches(found, len(rows))


def _forked(pixels: Any, meaning: Meaning, fork: _Branches) -> list[Any]:
    """A picture that takes no branch stays where it is in memory."""
    each, jobs = list(pixels.tensors) if fork.count > 1 else [pixels], []
    for rows, ops in fork.branches:
        picture = Picture(TensorSource(pick(pixels, rows)), type(each[0]))
        picture.add(Planner.resume, (meaning,))
        picture.ops += ops
        picture.add(Planner.hand_back, (meaning,))
        jobs.append(Job(*picture.bind(), rows))
    for row, result in run_jobs(jobs).items() if jobs else ():
        each[row] = result
    return [TensorList(each) if fork.count > 1 else each[0]]


_forked.takes_groups = True  # type: ignore[attr-defined]


def _plan_fork(planner: Planner, space: ColorSpace, branches: Slot) -> None:
    (planner.source,) = planner.call(_forked, 1, *planner.hand_over(space), branches)
    planner.finite = planner.finite and not planner.dtype.is_floating_point  # A warp's fill may be NaN.


def add_fork(picture: Picture, branches: Sequence[Branch], space: ColorSpace) -> None:
    if branches:
        picture.add(_plan_fork, (space,), (_Branches(branches, picture.count),))
