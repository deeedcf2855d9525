"""One call of a recipe. Each member draws as it would alone, and appends its ops to the sample's pictures."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torchvision.transforms import v2

from lpytorch.image.labels import Masks
from lpytorch.image.picture import Move, Picture
from lpytorch.recipe import per_sample as each
from lpytorch.recipe.coordinates import Points
from lpytorch.recipe.items import Batch, batch_of, check_masks
from lpytorch.recipe.quick_draws import coin
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import STEPS, Params, Step, is_plain
from lpytorch.recipe.torchvision_steps import TORCHVISION_STEPS

STEPS.update(TORCHVISION_STEPS)
_NOTHING_DRAWN: Params = {}


def name_of(member: Any) -> str:
    return getattr(member, "__name__", type(member).__name__)


def step_for(member: Any) -> type[Step] | None:
    """How a recipe joins this member, or None if it has to call it."""
    step = STEPS.get(type(member))
    return step if step is not None and is_plain(member) else None


def known_step(member: Any) -> type[Step]:
    """For a member that `step_for` has accepted."""
    return STEPS[type(member)]


class Run(Sample):
    optional_step = 0  # The one that is being walked; see `Kind`.
    substitute: Callable[[Any], Any] | None = None  # What to run in place of a member, as inside `LinearLight`.
    _optional_steps = 0
    _outer_steps: tuple[int, ...] = ()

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
        if step is not None and step._walk is not None:
            step._walk(member, self, per_sample)
        elif step is None or not self.join(step, member, per_sample):
            self.call(member, per_sample)

    def enter_optional(self) -> None:
        """From here to `leave_optional`, the members are ones that only some calls take."""
        self._outer_steps, self.optional_step = (*self._outer_steps, self.optional_step), self.new_optional_step()

    def leave_optional(self) -> None:
        self._outer_steps, self.optional_step = self._outer_steps[:-1], self._outer_steps[-1]

    def visit_optional(self, members: Sequence[Any], per_sample: bool) -> None:
        self.enter_optional()
        for member in members:
            self.visit(member, per_sample)
        self.leave_optional()

    def join(self, step: type[Step], member: Any, per_sample: bool) -> bool:
        """Append a step's ops to the pictures. If that cannot be done, nothing has been drawn."""
        pictures, changes_types = self._pictures or self.pictures(), step._changes_types
        if pictures is None or (changes_types and any([isinstance(x, np.ndarray) for x in self.items])):  # noqa: C419
            return False
        for picture in pictures:
            if not step._fuses(member, picture):
                return False
        batch = None
        if per_sample or (type(member) is step and member.per_sample):
            batch = self.batch(True)
            if batch is not None and step._draw_each is None:
                if each.draws_for_each_picture(member):
                    return False
                batch = None

        optional_step = self.optional_step
        if step._flips_coin and batch is None:
            if not self.coin(p := member.p):
                return True
            optional_step = self.new_optional_step() if p < 1 else optional_step
        if not self._is_annotated or (self._all_open and not step._moves and not step._edits_annotations(member)):
            params = self.draw(step, member, pictures, batch) if step._draws or batch is not None else _NOTHING_DRAWN
            for picture in pictures:
                picture.optional_step = optional_step
                step._describe(member, picture, params)
        else:
            self._join_annotated(step, member, pictures, batch, optional_step)
        if changes_types:
            self.forget_roles()
        return True

    def _join_annotated(
        self, step: type[Step], member: Any, pictures: list[Picture], batch: Batch | None, optional_step: int
    ) -> None:
        """Masks take the picture's ops, and points its moves. The member must see any other annotation itself."""
        first, items, moves_pixels = pictures[0], self.items, step._moves
        sees_all = step._draw_sees_annotations or step._edits_annotations(member)
        masks, points, others, inputs = [], [], [], pictures
        for place in self.roles()[1]:
            found = None if sees_all else self.open_annotation(place, first)
            if type(found) is Masks and (not moves_pixels or step._fuses(member, found)):
                masks.append(found)
            elif isinstance(found, Points) and (batch is None or not moves_pixels):
                points.append(place)
            else:
                inputs = [*inputs, self.close(place, f"{name_of(member)} takes it by itself")]
                others.append(place)
        params = self.draw(step, member, inputs, batch) if step._draws or batch is not None else _NOTHING_DRAWN

        moves: list[Move] = []
        first.moves = moves if points else None
        for picture in pictures:
            picture.optional_step = optional_step
            step._describe(member, picture, params)
        if moves_pixels:
            for place in self.roles()[1] if "batch" in params else ():
                check_masks(items[place], params["batch"].count)
            for mask in masks:
                step._describe(member, mask, params)
            for place in points:
                if not items[place].follow(moves):
                    others.append(place)
        for place in others:
            item = self.close(place, "")
            if "batch" in params:
                items[place] = each.follow(step, member, item, params) if moves_pixels else item
            elif v2.check_type(item, member._transformed_types):
                items[place] = self.hand_over(member, item, params)
        self._all_open = not others

    def draw(self, step: type[Step], member: Any, inputs: list[Any], batch: Batch | None) -> Params:
        return (
            step._draw_once(member, inputs)
            if batch is None
            else {**step._draw_each(member, inputs, batch), "batch": batch}
        )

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
