"""Walking many samples through a recipe side by side, so that each member draws once for all of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from lpytorch.backends.choice import on_host
from lpytorch.backends.torch_state import CPU
from lpytorch.image.picture import Picture
from lpytorch.passes.lazy import LazyValue, work_out
from lpytorch.plan.columns import column, columns_of, values_of
from lpytorch.recipe.containers import InTurn, OneOf, Sometimes
from lpytorch.recipe.groups import Deferred, Group
from lpytorch.recipe.items import Batch
from lpytorch.recipe.run import step_for
from lpytorch.recipe.step import Params, Step

_WHOLE_NUMBERS = ("top", "left", "height", "width", "translate")
_SIGNS = np.array([1, -1])  # For tails and heads.


def _one_by_one(runs: Sequence[Deferred]) -> list[Deferred]:
    """A run for each sample, in their order."""
    return sorted([single for run in runs for single in run.split()], key=lambda run: run.numbers)


def _count(runs: Sequence[Deferred]) -> int:
    return sum([len(run.numbers) for run in runs])


def _by_choice(runs: Sequence[Deferred], choices: list[Any]) -> list[tuple[Deferred, Any]]:
    """Split the runs so that each has one choice. There is one for each of their samples in turn."""
    chosen = dict(zip([number for run in runs for number in run.numbers], choices, strict=True))
    parts = [part for run in runs for part in run.split([chosen[number] for number in run.numbers])]
    return [(part, chosen[part.numbers[0]]) for part in parts]


def _coins(runs: Sequence[Deferred], p: float) -> np.ndarray:
    return torch.rand(_count(runs), dtype=torch.float32, device=CPU).numpy() < np.float64(p)


def hand_out_coins(runs: Sequence[Deferred], heads: Sequence[bool] | np.ndarray) -> None:
    """There is one for each sample in turn. A group stays whole: the only steps that it meets here are flips."""
    start = 0
    for run in runs:
        if isinstance(run, Group):
            run.params = {"sign": column(_SIGNS.take(heads[start : start + len(run.numbers)]))}
        else:
            run.heads = bool(heads[start])
        start += len(run.numbers)


def _parts(values: np.ndarray, counts: Sequence[int]) -> list[Any]:
    """For runs of so many pictures each: plain numbers for one, and a column for more."""
    parts, start = [], 0
    for count in counts:
        parts.append(values[start].tolist() if count == 1 else column(values[start : start + count]))
        start += count
    return parts


def _fields(params: Params, counts: Sequence[int]) -> list[list[Any]]:
    """The `_parts` of each parameter, however deep its draws lie. One launch works out all that are `LazyValue`."""
    fields = {
        name: ([value], None) if isinstance(value, LazyValue) else tree_flatten(value) for name, value in params.items()
    }
    drawn = [leaf for leaves, _ in fields.values() for leaf in leaves if isinstance(leaf, LazyValue)]
    with on_host():
        rows, found = iter(work_out(drawn)[0].numpy(force=True)[:, 0] if drawn else ()), []

    def parts_of(leaf: Any, dtype: type) -> list[Any]:
        if not isinstance(leaf, (LazyValue, torch.Tensor)):
            return [leaf] * len(counts)
        return _parts((next(rows) if isinstance(leaf, LazyValue) else leaf.numpy(force=True)).astype(dtype), counts)

    for name, (leaves, structure) in fields.items():
        parts = [parts_of(leaf, np.int64 if name in _WHOLE_NUMBERS else np.float64) for leaf in leaves]
        found.append(
            parts[0]
            if structure is None or structure.is_leaf()
            else [tree_unflatten(row, structure) for row in zip(*parts, strict=True)]
        )
    return found


def shared_out(params: Params, counts: Sequence[int]) -> list[Params]:
    """From draws for many pictures to those for runs of so many each."""
    is_ready = {*map(type, params.values())} == {np.ndarray}
    fields = [_parts(values, counts) for values in params.values()] if is_ready else _fields(params, counts)
    return [dict(zip(params, row, strict=True)) for row in zip(*fields, strict=True)]


def sizes_of(run: Deferred, picture: Picture) -> list[tuple[int, int]]:
    count = len(run.numbers)
    if count == 1:
        return [(picture.height, picture.width)]
    return list(zip(values_of(picture.height, count).tolist(), values_of(picture.width, count).tolist(), strict=True))


def _draw_for_all(runs: Sequence[Deferred], step: type[Step], member: Any) -> list[Deferred]:
    by_size = step._draws_together == "for each size"
    if by_size:
        runs = [part for run in runs for part in (run.split(sizes_of(run, run.items[0])) if run.numbers[1:] else [run])]
    alike: dict[Any, list[tuple[Deferred, Picture]]] = {}
    for run in runs:
        pictures = run.pictures()
        if pictures is not None and step._fuses(member, pictures[0]):
            alike.setdefault(by_size and (pictures[0].height, pictures[0].width), []).append((run, pictures[0]))
    for pairs in alike.values():
        picture, counts = pairs[0][1], [len(run.numbers) for run, _ in pairs]
        if len(pairs) > 1 and not by_size:
            picture, sizes = picture.copy(), [size for pair in pairs for size in sizes_of(*pair)]
            picture.height, picture.width = columns_of(sizes)
        drawn = step._draw_each(member, [picture], Batch(sum(counts), CPU, is_list=True))
        for (run, _), params in zip(pairs, shared_out(drawn, counts), strict=True):
            run.params = params
    return list(runs)


def _visit_optional(runs: list[Deferred], members: Sequence[Any], per_sample: bool) -> list[Deferred]:
    for run in runs:
        run.enter_optional()
    runs = visit_together(runs, members, per_sample)
    for run in runs:
        run.leave_optional()
    return runs


def _visit_container(runs: list[Deferred], step: type[Step], container: Any, per_sample: bool) -> list[Deferred]:
    members = container.transforms
    if issubclass(step, InTurn) or (issubclass(step, Sometimes) and container.p >= 1):
        return visit_together(runs, members, per_sample)
    if issubclass(step, Sometimes):
        tossed = _by_choice(runs, _coins(runs, container.p).tolist())
        taking = _visit_optional([run for run, heads in tossed if heads], members, per_sample)
        return [run for run, heads in tossed if not heads] + taking
    picks = torch.multinomial(torch.tensor(container.p, device=CPU), _count(runs), replacement=True).tolist()
    picked = _by_choice(runs, picks)
    return [
        done
        for index, member in enumerate(members)
        for done in _visit_optional([run for run, choice in picked if choice == index], [member], per_sample)
    ]


def _visit(runs: list[Deferred], member: Any, per_sample: bool) -> list[Deferred]:
    """A member that cannot draw for many pictures at once draws for one after the other."""
    step, per_sample_inside = step_for(member), per_sample or (isinstance(member, Step) and member.per_sample)
    if per_sample_inside and any(run.batch(True) for run in runs):
        step = None
    if step is not None and issubclass(step, (InTurn, Sometimes, OneOf)):
        return _visit_container(runs, step, member, per_sample_inside)
    if step is None or not step._takes_columns:
        runs = _one_by_one(runs)
    if step is not None and step._flips_coin:
        hand_out_coins(runs, _coins(runs, member.p))
    elif step is not None and step._draws_together:
        runs = _draw_for_all(runs, step, member)
    return [done for run in runs for done in run.take(member, per_sample)]


def visit_together(runs: list[Deferred], members: Sequence[Any], per_sample: bool) -> list[Deferred]:
    """Give the runs that come out, which hold the same samples."""
    for member in members if runs else ():
        runs = _visit(runs, member, per_sample)
    return runs
