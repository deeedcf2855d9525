"""Keeping what a call drew, and taking other samples through the same steps.

A step that we know is kept with its drawn numbers. Any other is kept with the state of the random generators before it.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import PIL.Image
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.backends.torch_state import CPU
from lpytorch.passes.lazy import evaluated
from lpytorch.recipe import per_sample as each
from lpytorch.recipe.containers import InTurn, OneOf, Shuffled, Sometimes
from lpytorch.recipe.coordinates import Points
from lpytorch.recipe.inspect.random_state import random_state, set_random_state, used_since
from lpytorch.recipe.items import Batch
from lpytorch.recipe.run import Run, name_of, step_for
from lpytorch.recipe.step import Params, Step, is_plain

_FOLLOW_THE_SIZE = (v2.RandomErasing, v2.CutMix)


class Taken(NamedTuple):
    """A step that applied. Pickles of a `Draw` hold these fields by name."""

    member: Any  # A copy, which later edits of the recipe do not reach.
    params: Params | None
    state: dict[str, Any]  # The generators that it drew from by itself.
    shape: tuple[int, ...] | None  # The picture's, before the step,
    result: tuple[int, ...] | None  # and after it.
    items: int  # How many items of a batch each had their own draw, or 0.
    inner: tuple["Taken", ...] | None = None  # For `LinearLight`.
    is_idle: bool = False  # Whether it gave back the very objects that it got.
    per_sample: bool = False  # Whether a container around it asked for that.
    optional_step: int = 0  # See `Kind`. It decides where passes end, and so how values are rounded.


def _copied(value: Any) -> Any:
    """Modules and their containers are copied. Tensors are shared, so a learned setting still gets its gradient."""
    if isinstance(value, torch.nn.Module):
        other = copy.copy(value)
        vars(other).update({name: _copied(part) for name, part in vars(value).items()})
        return other
    if type(value) is list:
        return [_copied(part) for part in value]
    if isinstance(value, dict):
        entries = copy.copy(value)
        entries.update({key: _copied(part) for key, part in value.items()})
        return entries
    return value


def is_library_transform(member: Any) -> bool:
    """Whether it is torchvision's or ours, as it was written."""
    is_ours_or_theirs = type(member).__module__.startswith(("torchvision.transforms.v2", "lpytorch"))
    return is_ours_or_theirs and isinstance(member, v2.Transform) and is_plain(member)


def _shape(run: Run) -> tuple[int, ...] | None:
    """That of the first picture, or else the size of an annotation."""
    pictures, annotations = run.roles()
    for item in [run.items[place] for place in (*pictures, *annotations)]:
        if isinstance(item, PIL.Image.Image):
            return len(item.getbands()), item.height, item.width
        if isinstance(item, (Points, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
            return tuple(item.size if isinstance(item, Points) else item.canvas_size)
        if len(item.shape) >= 2:
            return tuple(item.shape)
    return None


def wraps_steps(step: type[Step] | None, member: Any) -> bool:
    return step is not None and step._walk is not None and hasattr(member, "inner")


class Recorder(Run):
    def __init__(self, inputs: Sequence[Any]) -> None:
        super().__init__(inputs)
        self.taken: list[Taken] = []
        self._params: Params | None = None
        self._state: dict[str, Any] = {}
        self._applies, self._is_idle, self._listens = True, False, True

    def coin(self, p: float) -> bool:
        self._applies = super().coin(p)
        return self._applies

    def draw(self, step: type[Step], member: Any, inputs: list[Any], batch: Batch | None) -> Params:
        params = self._params = evaluated(super().draw(step, member, inputs, batch))
        return params

    def call(self, member: Any, per_sample: bool) -> None:
        if not self._listens:
            super().call(member, per_sample)
            return
        self.whole()
        before, given = random_state(), list(self.items)
        tells = is_library_transform(member) and not self.batch(per_sample or getattr(member, "per_sample", False))
        super().call(self._telling_its_draws(member) if tells else member, per_sample)
        self._state = used_since(before)
        self._is_idle = len(given) == len(self.items) and all(a is b for a, b in zip(given, self.items, strict=True))

    def _telling_its_draws(self, member: Any) -> Any:
        def make_params(inputs: list[Any]) -> Params:
            params: Params = member.make_params(inputs)
            self._params = params
            return params

        other = copy.copy(member)
        other.make_params = make_params
        return other

    def visit(self, member: Any, per_sample: bool) -> None:
        member = member if self.substitute is None else self.substitute(member)
        step, is_asked = step_for(member), per_sample or getattr(member, "per_sample", False) is True
        batch = self.batch(is_asked and not each.mixes_pictures(member))
        passes_through = (InTurn,) if batch else (InTurn, Sometimes, OneOf, Shuffled)
        if not self._listens or (step is not None and issubclass(step, passes_through)):
            super().visit(member, per_sample)
            return
        shape, outer, inner = _shape(self), self.taken, None
        self._params, self._state, self._applies, self._is_idle = None, {}, True, False
        if wraps_steps(step, member):
            self.taken = []
            super().visit(member, per_sample)
            inner, self.taken = tuple(self.taken), outer
            self._params, self._state, self._applies = None, {}, True
        elif batch and step is not None and step._walk is not None:  # The items may each take other steps.
            before, self._listens = random_state(), False
            super().visit(member, per_sample)
            self._params, self._state, self._applies, self._listens = None, used_since(before), True, True
        else:
            super().visit(member, per_sample)
        if self._applies:
            params = self._params and {name: value for name, value in self._params.items() if name != "batch"}
            items = batch.count if batch and (self._state or "batch" in (self._params or ())) else 0
            shapes, is_idle = (shape, _shape(self)), self._is_idle and inner is None and not items
            outer.append(
                Taken(
                    _copied(member), params, self._state, *shapes, items, inner, is_idle, per_sample, self.optional_step
                )
            )


class Replay(Run):
    _taken: Taken | None = None  # The step that is being taken again, unless its generators have been restored.
    _optional_steps = 10**6  # New ones must differ from those that were kept.

    def play(self, steps: Sequence[Taken]) -> None:
        for taken in steps:
            self._check_shape(taken)
            set_random_state(taken.state)
            self._taken = None if taken.state and taken.params is None else taken
            self.optional_step = taken.optional_step
            if taken.inner is None or self.roles()[0]:
                super().visit(taken.member, taken.per_sample)
            else:
                self.play(taken.inner)

    def _check_shape(self, taken: Taken) -> None:
        shape, member = _shape(self), taken.member
        if shape is None or taken.shape is None:
            return
        moves = getattr(step_for(member), "_moves", True) or "operations" in (taken.params or ())
        is_bound = taken.params and is_library_transform(member) and (moves or isinstance(member, _FOLLOW_THE_SIZE))
        if is_bound and "sign" not in (taken.params or ()) and shape[-2:] != taken.shape[-2:]:
            raise ValueError(
                f"Expected a picture of {list(taken.shape[-2:])} pixels at {name_of(member)}, as when its draw was "
                f"made; got {list(shape[-2:])}. Resize the inputs to the size of the recorded ones."
            )
        if taken.items and (len(shape) < 3 or shape[0] != taken.items):
            raise ValueError(
                f"Expected a batch of {taken.items}, since {name_of(member)} drew for each item; got {list(shape)}."
            )

    def visit(self, member: Any, per_sample: bool) -> None:
        if self._taken is not None and self._taken.inner is not None:
            self.play(self._taken.inner)
        else:
            super().visit(member, per_sample)

    def coin(self, p: float) -> bool:
        return self._taken is not None or super().coin(p)

    def batch(self, wanted: bool) -> Batch | None:
        return super().batch(wanted and (self._taken is None or self._taken.items > 0))

    def _params(self, taken: Taken) -> Params:
        return {**(taken.params or {}), **({"batch": Batch(taken.items, CPU)} if taken.items else {})}

    def draw(self, step: type[Step], member: Any, inputs: list[Any], batch: Batch | None) -> Params:
        return super().draw(step, member, inputs, batch) if self._taken is None else self._params(self._taken)

    def call(self, member: Any, per_sample: bool) -> None:
        taken, step = self._taken, step_for(member)
        if taken is not None and taken.items and step is not None and not self.roles()[0]:
            self.whole()
            for place in self.roles()[1] if step._moves else ():
                self.items[place] = each.follow(step, member, self.items[place], self._params(taken))
            return
        if taken is not None and (taken.params is not None or (step is not None and step._flips_coin)):
            member = copy.copy(member)
            member.make_params = lambda _: self._params(taken)
            if step is not None and step._flips_coin:
                member.p = 1.0
        if self.roles()[0] or step is None or step._moves or step._edits_annotations(member):
            super().call(member, per_sample)
