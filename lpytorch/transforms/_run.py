"""One call of a recipe: it walks the members, draws as they would, and keeps a pipeline open for each picture."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.compiler.storage import rearrange
from lpytorch.functional._checks import plain
from lpytorch.functional._moves import restore_unless, snapshot
from lpytorch.functional._pictures import Picture, open_colors, plain_picture
from lpytorch.passes.drawn import settle
from lpytorch.passes.replay import Tape
from lpytorch.transforms._base import Params, Step, draw_once, follow, is_plain
from lpytorch.transforms._borrowed import STEPS
from lpytorch.transforms._draws import coins
from lpytorch.transforms._quick import coin
from lpytorch.transforms._samples import Batch, batch_of, blank, check_masks, is_picture, kind_of, picture_places
from lpytorch.transforms._twins import RESAMPLERS, twin

_LEAVES = (torch.Tensor, PIL.Image.Image)
_TYPE_CHANGES = (v2.ToImage, v2.ToTensor, v2.PILToTensor, v2.ToPureTensor)
# How each container walks its members: (member, run, per_sample). The containers' module fills it.
WALKS: dict[type, Callable[[Any, "Run", bool], None]] = {}


def step_of(member: Any) -> type[Step] | None:
    step = STEPS.get(type(member)) or (type(member) if isinstance(member, Step) and member._as_written else None)
    return step if step is not None and is_plain(member) else None


def _draws_for_each_picture(member: Any) -> bool:
    """Whether this is a random transform of ours or of torchvision's that does not mix pictures."""
    kind = type(member)
    if not kind.__module__.startswith(("torchvision.transforms", "lpytorch")) or kind.__name__ in ("MixUp", "CutMix"):
        return False
    return any(word in kind.__name__ for word in ("Random", "Aug", "Jitter", "Gaussian", "Elastic", "JPEG"))


class Run:
    """The sample as it stands: whole, or taken apart into `items`, among which open pictures are `Picture`s."""

    log: Any = None
    chance: object = None
    in_light = False  # Whether torchvision's resampling may be replaced by ours on data.

    def __init__(self, inputs: Sequence[Any]) -> None:
        self.many, self.tape = len(inputs) > 1, Tape()
        self._keep(tuple(inputs) if self.many else inputs[0])

    def _keep(self, sample: Any) -> None:
        self._sample = sample
        self._structure: Any = None
        self._given: dict[int, Any] = {}  # What each open picture was opened from.
        self._items: list[Any] | None = None

    @property
    def items(self) -> list[Any]:
        if self._items is None:
            if isinstance(self._sample, _LEAVES):
                self._items = [self._sample]
            else:
                self._leaves, self._structure = tree_flatten(self._sample)
                self._items = list(self._leaves)
        return self._items

    def rebuild(self, items: list[Any]) -> Any:
        return items[0] if self._structure is None else tree_unflatten(items, self._structure)

    def close(self, place: int, reason: str) -> Any:
        """Finish a picture. One that no step has changed is the very object that came in."""
        item = self.items[place]
        if isinstance(item, Picture):
            given = self._given.pop(place)
            if item.untouched and not item.is_pil:
                self.items[place] = given if item.kind is type(given) else _retyped(item)
            elif item.is_pil and item.as_opened and given is not None:
                self.items[place] = given
            else:
                self.items[place] = item.finish(reason)
        return self.items[place]

    def adopt(self, place: int, picture: Picture) -> None:
        """Start from a picture that has been opened already."""
        self._given[place], self.items[place] = self.items[place], picture

    def sample(self, reason: str = "the recipe ends") -> Any:
        """Put the sample together. One in which nothing has changed is the very container that came in."""
        if self._items is not None:
            items = [self.close(place, reason) for place in range(len(self._items))]
            same = self._structure is not None and all([a is b for a, b in zip(items, self._leaves, strict=True)])  # noqa: C419
            self._keep(self._sample if same else self.rebuild(items))
        return self._sample

    def places(self) -> list[int]:
        return [0] if len(self.items) == 1 and type(self.items[0]) is Picture else picture_places(self.items)

    def open(self, places: list[int]) -> list[Picture] | None:
        """The pictures at these places, if a pipeline can hold each of them as it is."""
        pictures = []
        for place in places:
            item = self.items[place]
            if not isinstance(item, Picture):
                self._given[place], item = item, plain_picture(item)
                if item is None:
                    return None
                self.items[place], item.log = item, self.log and self.log.watch()
            item.chance = self.chance
            pictures.append(item)
        return pictures or None

    def batch(self, wanted: bool) -> Batch | None:
        batch = batch_of([self.items[place] for place in self.places()]) if wanted else None
        if batch is not None:
            self.tape.stop()
        return batch

    def visit(self, member: Any, per_sample: bool) -> None:
        if isinstance(member, torch.nn.Module):
            self.tape.watch(member)
        if self.in_light and type(member) in RESAMPLERS and is_plain(member) and not torch.compiler.is_compiling():
            member = twin(member, RESAMPLERS[type(member)], "data")
        walk = WALKS.get(type(member))
        if walk is not None and is_plain(member):
            walk(member, self, per_sample)
        elif not ((step := step_of(member)) and self._join(step, member, per_sample)):
            self.call(member, per_sample)

    def visit_by_chance(self, visit: Callable[[], None]) -> None:
        outer, self.chance = self.chance, object()
        visit()
        self.chance = outer

    def coin(self, p: float) -> bool:
        """torchvision's draw. An explanation shows every step that may apply."""
        taken = bool(self.tape.decide(lambda: coin(p)))
        return p > 0 if self.log else taken

    def _join(self, step: type[Step], member: Any, per_sample: bool) -> bool:
        """Add a step to the open pictures. If it cannot be, nothing has been drawn."""
        items, places = self.items, self.places()
        if len(items) > 1 and isinstance(member, _TYPE_CHANGES) and any(isinstance(item, np.ndarray) for item in items):
            return False
        pictures = self.open(places)
        batch = self.batch(per_sample or getattr(member, "per_sample", False))
        if pictures is None or (batch and step._draw_each is None and _draws_for_each_picture(member)):
            return False
        for picture in pictures:
            if not step._fuses(member, picture):
                return False

        batch = batch if step._draw_each else None
        if step._flips_coin and batch is None and not self.coin(member.p):
            return True
        others = [i for i, item in enumerate(items) if isinstance(item, tv_tensors.TVTensor) and i not in places]
        seen = [blank(picture.shape) for picture in pictures] + [items[place] for place in others]
        params: Params
        if batch is None:
            params = draw_once(step, member, seen, self.tape)
        else:
            params = {**step._draw_each(member, seen, batch), "batch": batch}

        self.describing(member)
        chance = object() if step._flips_coin and batch is None and member.p < 1 else self.chance
        for picture in pictures:
            picture.chance = chance
            step._describe(member, picture, params)
            picture.end_step()
        for place in others:
            if batch is not None:
                items[place] = follow(step, member, items[place], params) if step._moves else items[place]
            elif v2.check_type(items[place], member._transformed_types):
                items[place] = member.transform(items[place], params)
        return True

    def call(self, member: Any, per_sample: bool) -> None:
        """Run a member by itself, on just what it would get in `v2.Compose`."""
        self.tape.stop()
        name = getattr(member, "__name__", type(member).__name__)
        sample = self.sample(f"{name} is not a step that can join a pass")
        if self.log:
            self.log.alone(name)
        batch = self.batch(per_sample and not getattr(member, "per_sample", False) and _draws_for_each_picture(member))
        if batch is None:
            self._keep(member(*sample) if self.many else member(sample))
        else:
            self.visit_one_by_one(batch, lambda run: run.visit(member, False), name)

    def visit_one_by_one(self, batch: Batch, visit: Callable[["Run"], None], name: str) -> None:
        """For a member that cannot draw for each item: give it the items in turn."""
        self.sample(f"{name} takes the pictures one by one")
        items, places = self.items, self.places()
        for place, item in enumerate(items):
            if isinstance(item, tv_tensors.TVTensor) and place not in places:
                check_masks(item, batch.count)
                places = [*places, place]
        results = []
        for index in range(batch.count):
            one = [_like(plain(item)[index], item) if place in places else item for place, item in enumerate(items)]
            run = Run([one])
            visit(run)
            results.append(run.sample())
        for place in places:
            parts = [plain(result[place]) for result in results]
            if any(part.shape != parts[0].shape for part in parts):
                raise ValueError(
                    f"Expected one size for the batch with per_sample=True, but {name} gives each picture its own. "
                    "Use the recipe's batch(), with a crop to one size after it."
                )
            items[place] = _like(rearrange(lambda *each: torch.stack(each), *parts), results[0][place])

    def visit_for_some(self, batch: Batch, p: float, visit: Callable[[], None]) -> None:
        """Every item takes the steps, and those that chance passes over get their old pixels back."""
        places, chosen = self.places(), coins(batch, p)
        pictures, items = self.open(places), list(self.items)
        saved = [snapshot(picture) for picture in pictures or ()]
        visit()
        after = self.open(places) if pictures and len(self.items) == len(items) else None
        for picture, before in zip(after or (), saved, strict=False):
            restore_unless(picture, before, chosen)
        for place, old in enumerate(items):
            if (place in places and after) or self.items[place] is old or not isinstance(old, (torch.Tensor, Picture)):
                continue
            new = self.close(place, "only some pictures take these steps")
            if not is_picture(old):
                check_masks(old, batch.count)
            if isinstance(old, Picture) or new.shape != old.shape:
                raise ValueError(
                    "Expected steps that only some pictures take to keep their shape and type. Use per_sample=False."
                )
            taken = settle([chosen])[0].to(old.device).view(-1, *[1] * (old.ndim - 1)) > 0
            self.items[place] = _like(_where(taken, plain(new), plain(old)), new)

    def open_colors(self, place: int) -> Picture:
        """Open a picture in any form that holds colours, converting it if need be."""
        if self.open([place]) is None:
            self.replace(place, open_colors(self.items[place]))
        picture: Picture = self.items[place]
        return picture

    def replace(self, place: int, picture: Picture) -> None:
        if picture is not self.items[place]:
            self.items[place], self._given[place] = picture, None
            picture.log = picture.log or (self.log and self.log.watch())

    def describing(self, member: Any) -> None:
        if self.log:
            self.log.step = member


def _where(taken: torch.Tensor, new: torch.Tensor, old: torch.Tensor) -> torch.Tensor:
    return rearrange(lambda a, b: torch.where(taken, a, b), new, old)


def _like(values: torch.Tensor, like: Any) -> Any:
    return tv_tensors.wrap(values, like=like) if isinstance(like, tv_tensors.TVTensor) else values


def _retyped(picture: Picture) -> torch.Tensor:
    return picture.source if kind_of(picture) is torch.Tensor else picture.source.as_subclass(picture.kind)
