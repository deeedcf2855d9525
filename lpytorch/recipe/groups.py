"""The runs of a batch. Each has one sample, or a group of like ones whose pictures it walks as one."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from lpytorch._memo import memoize
from lpytorch.backends.tensor_lists import TensorList
from lpytorch.backends.torch_state import is_watched, why_unreadable
from lpytorch.image.checks import plain
from lpytorch.image.files import ImageFile
from lpytorch.image.opening import TENSOR_PICTURES, can_open
from lpytorch.image.picture import Picture
from lpytorch.plan.columns import LEAST_ROWS, SplitGroup, among, pick, rows_by_key, the_same
from lpytorch.recipe.items import Batch, roles_of
from lpytorch.recipe.nesting import leaves_of_all, with_leaf
from lpytorch.recipe.run import Run, known_step
from lpytorch.recipe.sample import END
from lpytorch.recipe.step import Params, Step
from lpytorch.sources.source import TensorSource

_what_lists_share = operator.attrgetter("dtype", "device", "layout", "is_nested")


class Deferred(Run):
    """A run whose pixels are computed only when all samples have been walked."""

    # What has been drawn for the next member, if anything.
    heads: bool | None = None
    params: Params | None = None

    def __init__(self, sample: Any, numbers: list[int]) -> None:
        """`numbers` are the places of its samples in the batch."""
        super().__init__((sample,))
        self.numbers = numbers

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

    def take(self, member: Any, per_sample: bool) -> list["Deferred"]:
        """Visit a member with what has been drawn for it. Give the runs that go on from there."""
        self.visit(member, per_sample)
        self.heads = self.params = None
        return [self]

    def split(self, keys: Sequence[Any] | None = None) -> list["Deferred"]:
        """Into runs whose samples have equal keys. Without keys, into single samples."""
        return [self]


class Group(Deferred):
    """Samples that each hold one picture, in the same place, and no annotation. Sizes and draws are columns."""

    def __init__(self, picture: Picture, place: int, samples: list[Any], numbers: list[int]) -> None:
        """`place` is that of the picture among the leaves of each of the `samples`."""
        super().__init__(picture, numbers)
        self.picture, self.place, self.samples = picture, place, samples
        self._items, self._pictures = [picture], [picture]

    def take(self, member: Any, per_sample: bool) -> list[Deferred]:
        """The member's step `_takes_columns`, and has drawn already."""
        step, before = known_step(member), self.picture.copy()
        try:
            if not step._fuses(member, self.picture):
                raise SplitGroup
            self.picture.optional_step = self.optional_step
            step._describe(member, self.picture, self.params or {})
        except SplitGroup as unlike:
            self.picture = before
            parts = [self._part(rows) for rows in unlike.parts(len(self.numbers))]
        else:
            self.params = None
            return [self]
        return [run for part in parts for run in part.take(member, per_sample)]

    def split(self, keys: Sequence[Any] | None = None) -> list[Deferred]:
        parts = rows_by_key(range(len(self.numbers)) if keys is None else keys)
        return [self._part(rows) for rows in parts] if len(parts) > 1 else [self]

    def _part(self, rows: list[int]) -> Deferred:
        picture, numbers = self.picture.pick(rows), [self.numbers[row] for row in rows]
        if len(rows) > 1:
            part: Deferred = Group(picture, self.place, [self.samples[row] for row in rows], numbers)
        else:
            part = Deferred(with_leaf(self.samples[rows[0]]), numbers)
            part.put(self.place, picture, part.items[self.place])
        part.optional_step, part._outer_steps = self.optional_step, self._outer_steps
        part._optional_steps = self._optional_steps
        part.params = self.params and {name: pick(value, rows) for name, value in self.params.items()}
        return part


@memoize
def _place_of_lone_picture(kinds: tuple[type, ...]) -> int | None:
    """None unless these leaves hold one tensor picture, no annotation, and nothing that a step could make a picture."""
    places, annotations = roles_of(kinds)
    if len(places) != 1 or annotations or kinds[places[0]] not in TENSOR_PICTURES:
        return None
    # A plain tensor is the picture if it comes first, once `ToPureTensor` has made all of them plain.
    rivals = [kind for kind in kinds[: places[0]] if issubclass(kind, torch.Tensor)]
    return None if rivals or any(issubclass(kind, (np.ndarray, ImageFile)) for kind in kinds) else places[0]


def _group_of(samples: list[Any], numbers: list[int]) -> Group | None:
    """It raises if the samples differ in their leaves, or their pictures in dtype, device or layout."""
    leaves = leaves_of_all(samples)
    kinds = tuple([type(each[0]) for each in leaves])
    place = _place_of_lone_picture(kinds)
    if place is None:
        return None
    tensors = leaves[place] if kinds[place] is torch.Tensor else [*map(plain, leaves[place])]
    the_same([*map(_what_lists_share, tensors)])
    first = tensors[0]
    if first.dtype.is_floating_point:
        the_same([tensor.requires_grad for tensor in tensors])
    if why_unreadable((first,)) or not can_open(first) or first.ndim != 3 or first.requires_grad:
        return None
    pixels: Any = TensorList(tensors)
    return Group(Picture(TensorSource(pixels), kinds[place]), place, samples, numbers) if all(pixels.shape) else None


def runs_for(samples: Iterable[Any]) -> list[Deferred]:
    """Groups of as many samples as can be walked as one, and a run for each other sample."""
    # An iterator may fill one container anew for each sample.
    samples = [*samples] if isinstance(samples, (list, tuple)) else [*map(with_leaf, samples)]
    runs: list[Deferred] = []
    waiting, left, may_group = [[*range(len(samples))]], [], not is_watched()
    while waiting:
        numbers = waiting.pop()
        try:
            group = _group_of(among(samples, numbers), numbers) if may_group and len(numbers) >= LEAST_ROWS else None
        except SplitGroup as unlike:
            waiting += [among(numbers, rows) for rows in unlike.parts(len(numbers))[::-1]]
            continue
        if group is None:
            left += numbers
        else:
            runs.append(group)
    return runs + [Deferred(with_leaf(samples[number]), [number]) for number in sorted(left)]
