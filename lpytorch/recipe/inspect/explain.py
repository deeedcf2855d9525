"""A recipe's plan in plain words. It walks the members as a call does, on stand-ins that have no pixels."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch.utils._pytree import tree_map
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.backends.torch_state import is_plain
from lpytorch.image.checks import plain
from lpytorch.image.files import is_file
from lpytorch.image.labels import Masks
from lpytorch.image.opening import open_colors
from lpytorch.image.picture import Picture
from lpytorch.plan.plan import Call
from lpytorch.recipe.describe import describe
from lpytorch.recipe.dice.stream import Stream
from lpytorch.recipe.inspect.random_state import random_state_kept
from lpytorch.recipe.items import in_colors, is_picture, like
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import Params, Path, Step, When, name_of
from lpytorch.recipe.walk import Walk
from lpytorch.sources.files import FileSource
from lpytorch.sources.source import TensorSource

_META = torch.device("meta")


def _without_pixels(item: Any) -> Any:
    if isinstance(item, tv_tensors.Mask) or (isinstance(item, torch.Tensor) and is_picture(item) and item.ndim >= 2):
        return like(torch.empty_like(plain(item), device=_META), item)
    return item


def _as_tensor(item: Any) -> Any:
    """A stand-in for a PIL image or an array, on which torchvision's transforms touch no pixel."""
    if isinstance(item, PIL.Image.Image):
        shape = (len(item.getbands()), item.height, item.width)
    elif isinstance(item, np.ndarray) and item.ndim in (2, 3):
        shape = ((*item.shape, 1)[2], item.shape[0], item.shape[1])
    else:
        return item
    dtype = torch.from_numpy(np.empty(0, item.dtype)).dtype if isinstance(item, np.ndarray) else torch.uint8
    return torch.empty(shape, dtype=dtype, device=_META).as_subclass(tv_tensors.Image)


class _Heads(Stream):
    """Every optional step applies."""

    def coin(self, p: float) -> bool:
        return p > 0

    def draw(self, step: Any, member: Any, when: Any) -> Any:
        self.pretends = isinstance(member, (v2.RandomErasing, v2.ElasticTransform))  # Their draws are large.
        return super().draw(step, member, when)


class _Explanation(Sample):
    def __init__(self, inputs: Sequence[Any]) -> None:
        super().__init__(tree_map(_without_pixels, list(inputs), is_leaf=is_file))
        self.lines: list[str] = []
        self.passes = 0
        self.guessed = False  # Whether a step's result has been assumed.
        self._member = ""
        self._names: dict[int, tuple[Any, str]] = {}  # By the identity of an op: the op, and its member's name.

    def hand_over(self, place: int, step: type[Step], member: Any, params: Params, when: When, reason: str) -> None:
        """Later draws look only at an annotation's size."""
        item, size = self.close(place, reason), self.items[self.roles()[0][0]].shape[-2:]
        if isinstance(item, tv_tensors.Mask):
            self.items[place] = like(plain(item).new_empty(*item.shape[:-2], *size), item)
        elif isinstance(item, (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
            self.items[place] = tv_tensors.wrap(plain(item), like=item, canvas_size=size)

    def hand_over_all(self, step: type[Step], member: Any, params: Params, when: When) -> None:
        self.call(member, False)

    def pictures(self) -> list[Picture] | None:
        for place, item in enumerate(self.items):
            if isinstance(item, Picture) and isinstance(item.source, FileSource):
                self.put(place, item, item.given)
        return super().pictures()

    def put(self, place: int, picture: Picture, given: Any = None) -> Picture:
        picture.source = TensorSource(torch.empty(picture.source.shape, dtype=picture.form.dtype, device=_META))
        picture.device = _META
        return super().put(place, picture, given)

    def converted(self, item: Any) -> Picture:
        return open_colors(in_colors(item).to(torch.uint8) if isinstance(item, PIL.Image.Image) else item)

    def _name_new_ops(self) -> None:
        for item in self.items:
            for op in item.ops[item.opening_ops :] if isinstance(item, Picture) else ():
                self._names.setdefault(id(op), (op, self._member))

    def _as_member(self, member: Any, work: Callable[[], None]) -> None:
        self._name_new_ops()
        outer, self._member = self._member, name_of(member)
        work()
        self._name_new_ops()
        self._member = outer

    def follow(self, path: Path) -> None:
        for drawn in path:
            if drawn[3] is not False:
                self._as_member(drawn[1], functools.partial(describe, self, *drawn))

    def perform(self, member: Any, per_sample: bool, work: Callable[[], None], is_in_turn: bool = False) -> None:
        if is_in_turn:
            self.lines.append(f"{name_of(member)} takes the pictures one by one.")
            self.guessed = True
        else:
            self._as_member(member, functools.partial(super().perform, member, per_sample, work))

    def finish(self, picture: Picture, reason: str) -> Any:
        if picture.is_as_given:
            return picture.given
        if picture.ops:
            self._name_new_ops()
            self._describe(picture, reason)
        pixels = torch.empty(picture.shape, dtype=getattr(picture, "values", picture).dtype, device=_META)
        if isinstance(picture, Masks):
            return pixels.squeeze(-3).as_subclass(picture.kind)
        return pixels.as_subclass(tv_tensors.Image) if picture.is_pil else picture.wrap(pixels)

    def _describe(self, picture: Picture, reason: str) -> None:
        plan, values = picture.look_up()
        for task in plan.tasks:
            names = [self._names[id(picture.ops[op])][1] for op in task.ops if op >= picture.opening_ops]
            if isinstance(task, Call):
                self.lines += [f"{name} computes with torch's operators." for name in names]
                continue
            size = [values[slot] for slot in task.size]
            if picture.is_mask:
                self.lines.append(f"The mask: {', '.join(dict.fromkeys(names))} -> {[*picture.shape[:-3], *size]}.")
                continue
            if task.work is not None and (task.work.program.sums or task.work.program.dtype is None):
                names[-1] = f"the sums for {names[-1]}"
            self.passes += 1
            unnamed = "the file's profile and orientation" if is_file(picture.given) and task.ops else "a copy"
            steps, shape = ", ".join(dict.fromkeys(names)) or unnamed, [*picture.leading, task.channels, *size]
            self.lines.append(f"Pass {self.passes}: {steps} -> {shape}.")
            self.lines.append(f"  It ends because {reason if task is plan.tasks[-1] else task.reason}.")

    def call(self, member: Any, per_sample: bool) -> None:
        """The user's code is never run. A transform of torchvision's or of ours is tried on the stand-ins."""
        name = name_of(member)
        sample = tree_map(_as_tensor, self.whole(f"{name} is not a step that can join a pass"))
        self.lines.append(f"{name} runs by itself.")
        self.keep(sample)
        is_known = type(member).__module__.startswith(("torchvision.transforms.v2", "lpytorch")) and is_plain(member)
        if is_known and not isinstance(member, (v2.Lambda, v2.ToPILImage)):
            with contextlib.suppress(RuntimeError, NotImplementedError, TypeError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                member = v2.ToDtype(torch.float32, scale=True) if isinstance(member, v2.ToTensor) else member
                self.keep(member(*sample) if self.many else member(sample))
                return
        self.guessed = True


def explain(recipe: Any, inputs: Sequence[Any]) -> str:
    sample = _Explanation(inputs)
    with random_state_kept():
        try:
            Walk(sample, _Heads(sample)).take(type(recipe), recipe)
            sample.whole()
        except (TypeError, ValueError):
            if not sample.guessed:
                raise
            sample.lines.append("The rest depends on what that gives.")
    if sample.guessed and sample.lines[-1].startswith(" "):
        sample.lines.append("  The shapes assume that a step which runs by itself keeps the picture's size and type.")
    return "\n".join(sample.lines) or "No step changes the pixels."
