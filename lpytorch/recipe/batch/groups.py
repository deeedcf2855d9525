"""Samples that are described as one. Their pictures and masks are shared, with columns for sizes and draws."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from lpytorch.backends.tensor_lists import TensorList
from lpytorch.backends.torch_state import is_watched, why_unreadable
from lpytorch.image.checks import plain
from lpytorch.image.labels import Masks
from lpytorch.image.opening import TENSOR_PICTURES, can_open
from lpytorch.image.picture import Move, Picture
from lpytorch.passes.jobs import Job, run_jobs, sent_jobs
from lpytorch.plan.columns import LEAST_ROWS, Column, SplitGroup, among, in_parts, merged, pick, pick_all, the_same
from lpytorch.recipe.describe import describe
from lpytorch.recipe.dice.together import Each, rows_where
from lpytorch.recipe.items import kind_of
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import Params, Path, Step, When
from lpytorch.sources.source import SourceList, TensorSource

_tensor_traits = operator.attrgetter("dtype", "device", "layout", "is_nested", "requires_grad")
_picture_traits = operator.attrgetter("kind", "form", "device", "leading", "dtype", "channels", "is_rgb", "in_range")
# What a picture of a group keeps to itself.
_OWN = ("given", "values", "like", "image")


def _from_tensors(given: list[Any]) -> Picture:
    """As `_from_pictures`, without opening each."""
    tensors = given if type(given[0]) is torch.Tensor else [*map(plain, given)]
    the_same([*map(_tensor_traits, tensors)])
    first = tensors[0]
    if why_unreadable((first,)) or not can_open(first) or first.ndim != 3 or first.requires_grad:
        raise SplitGroup
    picture = Picture(TensorSource(TensorList(tensors)), type(given[0]))
    if not all(picture.shape):
        raise SplitGroup
    picture.given = given[0]
    return picture


def _from_pictures(pictures: list[Any]) -> Any:
    """One that stands for all of these open pictures or masks."""
    the_same([(*_picture_traits(one), type(one.given), one.idle_ops, *[op[0] for op in one.ops]) for one in pictures])
    one, sources = pictures[0].copy(), [picture.source for picture in pictures]
    if one.is_mask:
        the_same([(masks.values.dtype, masks.with_pil) for masks in pictures])
    tensors = [source.pixels for source in sources if type(source) is TensorSource]
    if len(one.leading) > one.is_mask or why_unreadable(tensors) or any(tensor.requires_grad for tensor in tensors):
        raise SplitGroup
    one.source = SourceList(sources)
    one.source_size, (one.height, one.width) = one.source.shape[-2:], merged([picture.size for picture in pictures])
    numbers = merged([[op[1] for op in picture.ops] for picture in pictures])
    one.ops = [(op[0], own) for op, own in zip(one.ops, numbers, strict=True)]
    return one


def pick_path(path: Path, rows: Sequence[int]) -> Path:
    """The path of some samples, from that of all."""

    def params_of(params: Any) -> Any:
        if type(params) is not Each:
            return pick_all(params, rows)
        return Each([params[row] for row in rows]) if len(rows) > 1 else params[rows[0]]

    return [(step, member, params_of(params), pick(when, rows)) for step, member, params, when in path]


def one_draw(params: Any, when: When) -> Any:
    """What the samples drew by themselves, as columns. Those that do not take the step borrow another's numbers."""
    if type(params) is not Each or when is False:
        return params
    borrowed = params[rows_where(when, len(params))[0]]
    return merged([borrowed if own is None else own for own in params])


class Group:
    """It answers `describe` as a `Sample` does. What it cannot do for all at once raises `SplitGroup`.

    A shared picture stands among the items of each of its samples.
    """

    def __init__(self, samples: list[Sample], own: dict[int, list[Any]] | None = None) -> None:
        self.samples, self._first = samples, samples[0]
        self._own = own or {}  # For each place that is shared: the item that each sample had there.
        self._saved: dict[int, Picture] = {}  # The shared items, as they were before this step.
        self._drawn: Any = None
        if own is None:
            the_same([(*map(kind_of, sample.items),) for sample in samples])
            if not self.roles()[0] or any(isinstance(item, np.ndarray) for item in self.items):
                raise SplitGroup
            for place, picture in [(place, self._opened(place)) for place in self.roles()[0]]:
                self._share(place, picture)

    def _opened(self, place: int) -> Picture:
        items = [sample.items[place] for sample in self.samples]
        if the_same([*map(type, items)]) in TENSOR_PICTURES:
            return _from_tensors(items)
        if not the_same([sample.pictures() is not None for sample in self.samples]):
            raise SplitGroup
        return _from_pictures([sample.items[place] for sample in self.samples])  # type: ignore[no-any-return]

    def _share(self, place: int, picture: Picture) -> None:
        self._own.setdefault(place, [sample.items[place] for sample in self.samples])
        for sample in self.samples:
            sample.items[place] = picture

    def _release(self, place: int) -> None:
        """Give each sample a picture of its own again."""
        shared = self.items[place]
        for row, (sample, own) in enumerate(zip(self.samples, self._own.pop(place), strict=True)):
            sample.items[place] = picture = shared.pick([row]) if shared.count > 1 else shared
            kept = vars(own) if isinstance(own, Picture) else {"given": own}
            vars(picture).update({name: kept[name] for name in _OWN if name in kept})
            sample.forget_roles()

    def singles(self) -> list[Sample]:
        for place in [*self._own]:
            self._release(place)
        return self.samples

    def can_stack(self) -> bool:
        """Whether its pictures can go into a batch as one."""
        shared = {place: self.items[place] for place in self._own if not self.items[place].is_mask}
        is_one_size = all(picture.ops and Column not in map(type, picture.shape) for picture in shared.values())
        return is_one_size and shared.keys() == {*self.roles()[0]}

    def _part(self, rows: list[int]) -> "Group":
        part = Group(among(self.samples, rows), {place: among(own, rows) for place, own in self._own.items()})
        for place in part._own:
            part._share(place, self._saved[place].pick(rows))
        return part

    def follow(self, path: Path) -> list["Group | Sample"]:
        """Describe the path. Give the groups and single samples that come out."""
        for turn, (step, member, params, when) in enumerate(path):
            self._saved, self._drawn = {place: self.items[place].copy() for place in self._own}, params
            try:
                if type(when) is Column and not step._skips:
                    raise SplitGroup(when.values.tolist())
                describe(self, step, member, one_draw(params, when), when)
            except (SplitGroup, TypeError, ValueError) as error:  # A real error is raised again by its own sample.
                keys = getattr(error, "keys", None) or (when.values.tolist() if type(when) is Column else None)
                parts = [(self._part(rows), rows) for rows in SplitGroup(keys).parts(len(self.samples))]
                return [done for part, rows in parts for done in part._go_on(pick_path(path[turn:], rows))]
        return [self]

    def _go_on(self, path: Path) -> list["Group | Sample"]:
        if len(self.samples) > 1:
            return self.follow(path)
        self.singles()[0].follow(path)
        return [self._first]

    # What describing asks

    @property
    def items(self) -> list[Any]:
        return self._first.items

    @property
    def is_annotated(self) -> bool:
        return bool(self.roles()[1])

    def roles(self) -> tuple[Sequence[int], Sequence[int]]:
        return self._first.roles()

    def forget_roles(self) -> None:
        for sample in self.samples:
            sample.forget_roles()

    def pictures(self) -> list[Picture]:
        if not self._own.keys() >= {*self.roles()[0]}:
            raise SplitGroup
        return [self.items[place] for place in self.roles()[0]]

    def can_join(self, step: type[Step], member: Any) -> bool:
        return all([step._fuses(member, picture) for picture in self.pictures()])  # noqa: C419

    def hand_over_all(self, *_: Any) -> None:
        raise SplitGroup

    def open_annotation(self, place: int, beside: Picture) -> Any:
        if place in self._own:
            return self.items[place]
        sizes = [pick_all(beside.size, [row]) for row in range(len(self.samples))]
        found = [sample.open_annotation(place, beside, size) for sample, size in zip(self.samples, sizes, strict=True)]
        if the_same([*map(type, found)]) is not Masks:
            return found[0]
        self._share(place, masks := _from_pictures(found))
        self._saved[place] = masks.copy()
        return masks

    def move_points(self, places: Sequence[int], moves: Sequence[Move]) -> None:
        for row, sample in enumerate(self.samples) if places else ():
            sample.move_points(places, [move.pick(row) for move in moves])

    def hand_over(self, place: int, step: type[Step], member: Any, params: Params, when: When, reason: str) -> None:
        self.finish_masks([place])
        for row in rows_where(when, len(self.samples)):
            ((_, _, own, _),) = pick_path([(step, member, self._drawn, None)], [row])
            self.samples[row].hand_over(place, step, member, own, None, reason)

    def edit(self, step: Any, member: Any) -> None:
        self.finish_masks(self.roles()[1])
        for sample in self.samples:
            sample.edit(step, member)

    def finish_masks(self, places: Sequence[int]) -> None:
        finish_masks([(self, place) for place in places if place in self._own], None)


def finish_masks(found: Sequence[tuple[Group | Sample, int]], device: torch.device | None) -> None:
    """Run the plans of the open masks in these places, all at once."""
    jobs: list[Job] = []
    targets: list[tuple[Sample, int, Masks]] = []
    for holder, place in found:
        masks, samples = holder.items[place], holder.samples if isinstance(holder, Group) else [holder]
        if isinstance(masks, Masks) and masks.ops:
            jobs.append(Job(*masks.bind(), [*range(len(targets), len(targets) + len(samples))]))
            targets += [(sample, place, masks) for sample in samples]
            getattr(holder, "_own", {}).pop(place, None)
        elif isinstance(holder, Group) and place in holder._own:
            holder._release(place)
    for number, result in run_jobs(jobs if device is None else sent_jobs(jobs, device)).items() if jobs else ():
        sample, place, masks = targets[number]
        sample.items[place] = masks.wrap(result)


def describe_all(samples: list[Sample], path: Path) -> list[Group | Sample]:
    """Take the samples along a path that holds a column or an `Each` wherever they differ."""

    def grouped(rows: list[int]) -> Group | None:
        if len(rows) > 1 and (len(rows) < LEAST_ROWS or is_watched()):
            raise SplitGroup
        return Group(among(samples, rows)) if len(rows) > 1 else None

    found: list[Group | Sample] = []
    for rows, group in in_parts(grouped, [*range(len(samples))]):
        own = path if len(rows) == len(samples) > 1 else pick_path(path, rows)
        if group is None:
            samples[rows[0]].follow(own)
        found += [samples[rows[0]]] if group is None else group.follow(own)
    return found
