"""One call of a recipe. Each member draws as it would alone, and appends its ops to the sample's pictures."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torchvision.transforms import v2

from lpytorch.backends.torch_state import has_hooks
from lpytorch.functional._labels import Masks
from lpytorch.functional._pictures import Move, Picture
from lpytorch.recipe import per_sample as each
from lpytorch.recipe.coordinates import Points
from lpytorch.recipe.items import Batch, batch_of, check_masks
from lpytorch.recipe.quick_draws import coin
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import Params, Step, is_as_written
from lpytorch.recipe.torchvision_steps import STEPS

_NOTHING_DRAWN: Params = {}


def name_of(member: Any) -> str:
    return getattr(member, "__name__", type(member).__name__)


def step_for(member: Any) -> type[Step] | None:
    """How a recipe joins this member, or None if it has to call it."""
    kind = type(member)
    step = STEPS.get(kind) or (kind if issubclass(kind, Step) and kind._as_written else None)
    return step if step is not None and not has_hooks(member) and is_as_written(member) else None


class Run(Sample):
    optional_step = 0  # The one that is being walked; see `Kind`.
    substitute: Callable[[Any], Any] | None = None  # What to run in place of a member, as inside `LinearLight`.
    _optional_steps = 0

    def batch(self, wanted: bool) -> Batch | None:
        return batch_of([self.items[place] for place in self.roles()[0]]) if wanted else None

    def coin(self, p: float) -> bool:
        return coin(p)

    def new_optional_step(self) -> int:
        self._optional_steps += 1
        return self._optional_steps

    def visit(self, member: Any, per_sample: bool) -> None:
        if self.substitute is not None:
            member = self.substitute(member)
        step = step_for(member)
        if step is None:
            self.call(member, per_sample)
        elif step._walk is not None:
            step._walk(member, self, per_sample)
        elif not self.join(step, member, per_sample):
            self.call(member, per_sample)

    def visit_optional(self, members: Sequence[Any], per_sample: bool) -> None:
        """Walk members that only some calls take."""
        outer, self.optional_step = self.optional_step, self.new_optional_step()
        for member in members:
            self.visit(member, per_sample)
        self.optional_step = outer

    def join(self, step: type[Step], member: Any, per_sample: bool) -> bool:
        """Append a step's ops to the pictures. If that cannot be done, nothing has been drawn."""
        pictures = self._pictures or self.pictures()
        if pictures is None or (step._changes_types and any([isinstance(x, np.ndarray) for x in self.items])):  # noqa: C419
            return False
        for picture in pictures:
            if not step._fuses(member, picture):
                return False
        batch = self.batch(True) if per_sample or (isinstance(member, Step) and member.per_sample) else None
        if batch is not None and step._draw_each is None:
            if each.draws_for_each_picture(member):
                return False
            batch = None

        optional_step = self.optional_step
        if step._flips_coin and batch is None:
            if not self.coin(member.p):
                return True
            optional_step = self.new_optional_step() if member.p < 1 else optional_step
        if len(self._items or ()) == 1:  # A lone picture.
            params = self.draw(step, member, pictures, batch) if step._draws or batch is not None else _NOTHING_DRAWN
            pictures[0].optional_step = optional_step
            step._describe(member, pictures[0], params)
        else:
            self._join_sample(step, member, pictures, batch, optional_step)
        return True

    def _join_sample(
        self, step: type[Step], member: Any, pictures: list[Picture], batch: Batch | None, optional_step: int
    ) -> None:
        annotations = (self._roles or self.roles())[1]
        if annotations and not (step._moves or step._edits_annotations(member)):
            annotations = [place for place in annotations if not isinstance(self.items[place], (Masks, Points))]
        others = self._sort_annotations(annotations, step, member, pictures[0], batch) if annotations else annotations
        params = _NOTHING_DRAWN
        if step._draws or batch is not None:
            inputs = [*pictures, *[self.items[place] for place in others]] if others else pictures
            params = self.draw(step, member, inputs, batch)

        moves: list[Move] | None = [] if annotations and step._moves else None
        pictures[0].moves = moves
        for picture in pictures:
            picture.optional_step = optional_step
            step._describe(member, picture, params)
        for place in annotations:
            self._annotate(place, step, member, params, None if place in others else moves or ())
        if step._changes_types:
            self.forget_roles()

    def draw(self, step: type[Step], member: Any, inputs: list[Any], batch: Batch | None) -> Params:
        return (
            step._draw_once(member, inputs)
            if batch is None
            else {**step._draw_each(member, inputs, batch), "batch": batch}
        )

    def _sort_annotations(
        self, places: list[int], step: type[Step], member: Any, picture: Picture, batch: Batch | None
    ) -> list[int]:
        """Open those that follow the picture. Give the places of those that the member must see itself."""
        others, edits = [], step._edits_annotations(member)
        for place in places:
            found = None if edits or step._draw_sees_annotations else self.open_annotation(place, picture)
            if isinstance(found, Masks):
                follows = not step._moves or step._fuses(member, found)
            else:
                follows = found is not None and (batch is None or not step._moves)
            if not follows:
                self.close(place, f"{name_of(member)} takes it by itself")
                others.append(place)
        return others

    def _annotate(
        self, place: int, step: type[Step], member: Any, params: Params, moves: Sequence[Move] | None
    ) -> None:
        """`moves` is None for an item that goes to the member."""
        item = self.items[place]
        if moves is not None and not step._moves:
            return
        if "batch" in params and step._moves:
            check_masks(item, params["batch"].count)
        if isinstance(item, Masks):
            step._describe(member, item, params)
        elif not (isinstance(item, Points) and item.follow(moves or ())):
            item = self.close(place, "")
            if "batch" in params:
                self.items[place] = each.follow(step, member, item, params) if step._moves else item
            elif v2.check_type(item, member._transformed_types):
                self.items[place] = self.hand_over(member, item, params)

    def hand_over(self, member: Any, annotation: Any, params: Params) -> Any:
        return member.transform(annotation, params)

    def call(self, member: Any, per_sample: bool) -> None:
        """Run a member by itself, on just what it would get in `v2.Compose`."""
        sample = self.whole(f"{name_of(member)} is not a step that can join a pass")
        wanted = per_sample and not getattr(member, "per_sample", False) and each.draws_for_each_picture(member)
        batch = self.batch(wanted)
        if batch is None:
            self.keep(member(*sample) if self.many else member(sample))
        else:
            self.one_by_one(batch, lambda run: run.visit(member, False), name_of(member))

    def one_by_one(self, batch: Batch, visit: Callable[["Run"], None], name: str) -> None:
        """For a member that cannot draw for each item of a batch: give it the items in turn."""

        def on_item(items: list[Any]) -> list[Any]:
            whole = self.rebuild(items)
            run = Run(whole if self.many else [whole])
            visit(run)
            run.whole()
            return run.items

        each.in_turn(self, batch, on_item, name)
