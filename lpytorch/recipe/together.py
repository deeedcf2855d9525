"""Walking many samples through a recipe side by side, so that each member draws once for all of them."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from lpytorch.backends.choice import on_host
from lpytorch.functional._pictures import Picture
from lpytorch.passes.drawn import settle
from lpytorch.recipe.containers import InTurn, OneOf, Sometimes
from lpytorch.recipe.items import Batch
from lpytorch.recipe.run import Run, step_for
from lpytorch.recipe.sample import END
from lpytorch.recipe.step import Params, Step
from lpytorch.sources.source import CPU

_WHOLE_NUMBERS = ("top", "left", "height", "width", "translate")


class Deferred(Run):
    """A run whose pixels are computed only when all samples have been walked."""

    # What has been drawn for the next member, if anything.
    heads: bool | None = None
    params: Params | None = None

    def coin(self, p: float) -> bool:
        return super().coin(p) if self.heads is None else self.heads

    def draw(self, step: type[Step], member: Any, inputs: list[Any], batch: Batch | None) -> Params:
        is_ready = batch is None and len(inputs) == 1  # Otherwise the member must see that all inputs have one size.
        return self.params if is_ready and self.params is not None else super().draw(step, member, inputs, batch)

    def call(self, member: Any, per_sample: bool) -> None:
        """What a step returns is copied, since it may be a buffer that the step fills anew for the next sample."""
        given = tree_leaves(self.whole(END))
        super().call(member, per_sample)
        for place, item in enumerate(self.items):
            if isinstance(item, torch.Tensor) and not any(item is other for other in given):
                self.items[place] = item.clone()


def _coins(count: int, p: float) -> list[bool]:
    return (torch.rand(count, dtype=torch.float32, device=CPU) < p).tolist()


def one_for_each_picture(params: Params, count: int) -> list[Params]:
    """From a column for each setting to plain numbers for each picture."""
    columns = []
    with on_host():
        fields = {name: tree_flatten(value) for name, value in params.items()}
        settle([leaf for leaves, _ in fields.values() for leaf in leaves])
    for name, (leaves, structure) in fields.items():
        found = [
            (leaf.long() if name in _WHOLE_NUMBERS else leaf).tolist()
            if isinstance(leaf, torch.Tensor)
            else [leaf] * count
            for leaf in settle(leaves)
        ]
        columns.append(
            found[0] if structure.is_leaf() else [tree_unflatten(row, structure) for row in zip(*found, strict=True)]
        )
    return [dict(zip(params, row, strict=True)) for row in zip(*columns, strict=True)]


def _draw_for_all(runs: Sequence[Deferred], step: type[Step], member: Any) -> None:
    groups: dict[Any, list[tuple[Deferred, Picture]]] = {}
    for run in runs:
        pictures = run.pictures()
        if pictures is not None and step._fuses(member, pictures[0]):
            size = (pictures[0].height, pictures[0].width) if step._draws_together == "for each size" else None
            groups.setdefault(size, []).append((run, pictures[0]))
    for size, group in groups.items():
        inputs = [picture for _, picture in (group[:1] if size else group)]
        drawn = step._draw_each(member, inputs, Batch(len(group), CPU, is_list=True))
        for (run, _), params in zip(group, one_for_each_picture(drawn, len(group)), strict=True):
            run.params = params


def _visit_optional(runs: Sequence[Deferred], members: Sequence[Any], per_sample: bool) -> None:
    outer = [run.optional_step for run in runs]
    for run in runs:
        run.optional_step = run.new_optional_step()
    for member in members:
        visit_together(runs, member, per_sample)
    for run, step in zip(runs, outer, strict=True):
        run.optional_step = step


def _visit_container(runs: Sequence[Deferred], step: type[Step], container: Any, per_sample: bool) -> None:
    members = container.transforms
    if issubclass(step, InTurn) or (issubclass(step, Sometimes) and container.p >= 1):
        for member in members:
            visit_together(runs, member, per_sample)
    elif issubclass(step, Sometimes):
        _visit_optional(list(itertools.compress(runs, _coins(len(runs), container.p))), members, per_sample)
    else:
        picks = torch.multinomial(torch.tensor(container.p, device=CPU), len(runs), replacement=True).tolist()
        for index, member in enumerate(members):
            _visit_optional([run for run, pick in zip(runs, picks, strict=True) if pick == index], [member], per_sample)


def visit_together(runs: Sequence[Deferred], member: Any, per_sample: bool) -> None:
    """A member that cannot draw for many pictures at once draws for one after the other."""
    step = step_for(member) if runs else None
    per_sample_inside = per_sample or (isinstance(member, Step) and member.per_sample)
    if step is not None and not (per_sample_inside and any(run.batch(True) for run in runs)):
        if issubclass(step, (InTurn, Sometimes, OneOf)):
            _visit_container(runs, step, member, per_sample_inside)
            return
        if step._flips_coin:
            for run, heads in zip(runs, _coins(len(runs), member.p), strict=True):
                run.heads = heads
        elif step._draws_together:
            _draw_for_all(runs, step, member)
    for run in runs:
        run.visit(member, per_sample)
        run.heads = run.params = None
