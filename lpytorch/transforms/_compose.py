"""Recipes, and the containers that they walk through."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torchvision.transforms import v2

from lpytorch.functional._checks import plain
from lpytorch.functional._pictures import Picture, plain_picture
from lpytorch.passes.replay import Tape, replayed
from lpytorch.transforms._base import is_plain
from lpytorch.transforms._collate import Provide, collate, finish_in_batch
from lpytorch.transforms._explain import Explanation
from lpytorch.transforms._opening import Opening, opens_with_a_box
from lpytorch.transforms._run import WALKS, Run
from lpytorch.transforms._samples import lone_place


def _walk_in_turn(recipe: Any, run: Run, per_sample: bool) -> None:
    per_sample = per_sample or getattr(recipe, "per_sample", False)
    for member in recipe.transforms:
        run.visit(member, per_sample)


def _walk_by_chance(container: Any, run: Run, per_sample: bool) -> None:
    def visit() -> None:
        for member in container.transforms:
            run.visit(member, per_sample)

    batch = run.batch(per_sample or getattr(container, "per_sample", False))
    if batch is not None:
        run.visit_for_some(batch, container.p, visit)
    elif run.coin(container.p):
        run.visit_by_chance(visit) if container.p < 1 else visit()


def _walk_one_of(container: Any, run: Run, per_sample: bool) -> None:
    if batch := run.batch(per_sample):
        run.visit_one_by_one(batch, lambda one: _walk_one_of(container, one, False), "RandomChoice")
    else:
        member = container.transforms[run.tape.decide(lambda: int(torch.multinomial(torch.tensor(container.p), 1)))]
        run.visit_by_chance(lambda: run.visit(member, False))


def _walk_shuffled(container: Any, run: Run, per_sample: bool) -> None:
    if batch := run.batch(per_sample):
        run.visit_one_by_one(batch, lambda one: _walk_shuffled(container, one, False), "RandomOrder")
    else:
        for index in run.tape.decide(lambda: tuple(torch.randperm(len(container.transforms)).tolist())):
            run.visit_by_chance(lambda: run.visit(container.transforms[index], False))  # noqa: B023


class Compose(v2.Compose):
    """torchvision's `Compose`, which joins the steps that it knows into as few passes over the pixels as it can.

    It draws what its members would draw in turn, and only leaves out the rounding between them. With `per_sample`,
    each random member draws for each item of a batch.

    >>> recipe = lp.Compose([lp.Resize(1), lp.ToDtype(torch.float32, scale=True), lp.Normalize([0.5], [0.25])])
    >>> recipe(torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8))
    tensor([[[0.9414]]])
    """

    def __init__(self, transforms: Sequence[Callable[..., Any]], *, per_sample: bool = False) -> None:
        super().__init__(transforms)
        self.per_sample = per_sample

    def forward(self, *inputs: Any) -> Any:
        return self._start(inputs).sample()

    def _start(self, inputs: Sequence[Any], provide: Provide | None = None) -> Run:
        """Walk the members. A lone picture's plan is kept, so it may come back finished, where `provide` says."""
        run = Run(inputs)
        place = None if torch.compiler.is_compiling() else lone_place(run.items)
        image: Any = None if place is None else run.items[place]
        opened = None if image is None or isinstance(image, torch.Tensor) else plain_picture(image)
        if place is None or (opened is None and not isinstance(image, torch.Tensor)):
            _walk_in_turn(self, run, False)
            return run

        source = plain(image) if opened is None else opened.source
        opening = Opening.find(self.transforms, source)

        def call(tape: Tape) -> Any:
            run.tape = tape
            if opened is not None:
                run.adopt(place, opened)
            tape.watch(self)
            for member in self.transforms if opening is None else opening.walk(list(self.transforms), run):
                run.visit(member, self.per_sample)
            if tape.stopped:
                return None
            if provide is not None and isinstance(run.items[place], Picture):
                return finish_in_batch(run.items[place], provide)
            return run.close(place, "the recipe ends")

        name = (type(image), None if opened is None else image.mode, provide is None, opening and opening.kind)
        finished = replayed(self, name, source, call, provide, opening is not None or opens_with_a_box(self.transforms))
        if finished is not None:
            run.items[place] = finished
        return run

    def batch(self, samples: Iterable[Any]) -> Any:
        """Pictures of any sizes as one [N, C, H, W] tensor, with the draws that one call for each would make.

        The recipe must end at one size. Whole samples keep their structure, so this can be a DataLoader's `collate_fn`:
        numbers, and tensors of one shape, are stacked, and boxes and anything else become lists.

        >>> recipe = lp.Compose([lp.RandomResizedCrop(16), lp.RandomHorizontalFlip()])
        >>> images, labels = recipe.batch([(torch.rand(3, 40, 30), 7), (torch.rand(3, 20, 50), 2)])
        >>> images.shape, labels
        (torch.Size([2, 3, 16, 16]), tensor([7, 2]))
        """
        if type(self).forward is not Compose.forward or not is_plain(self):
            return collate(samples, lambda sample, _: Run([self(sample)]))
        return collate(samples, lambda sample, provide: self._start([sample], provide))

    def explain(self, *inputs: Any) -> str:
        """The passes that this sample takes, and why each one ends, if every step that is left to chance applies.

        It runs the recipe, and leaves the random generators as they were.

        >>> print(lp.Compose([lp.Resize(8), lp.ColorJitter(contrast=0.2)]).explain(torch.rand(3, 16, 16)))
        Pass 1: Resize, the sums for ColorJitter -> [3, 8, 8].
          It ends because contrast needs the mean of the whole picture.
        Pass 2: ColorJitter -> [3, 8, 8].
          It ends because the recipe ends.
        """
        run = Run(inputs)
        run.log = Explanation()
        with torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()):
            _walk_in_turn(self, run, False)
            run.sample()
        return str(run.log)

    def extra_repr(self) -> str:
        return str(super().extra_repr()) + "\n    per_sample=True" * self.per_sample


class RandomApply(v2.RandomApply):
    """torchvision's `RandomApply`. With `per_sample`, `p` applies to each item of a batch.

    The members then run on all items, so they must keep shape and dtype. Whether they draw for each is up to them.

    >>> lp.RandomApply([lp.GaussianBlur(3)], p=0.5, per_sample=True)(torch.rand(4, 3, 8, 8)).shape
    torch.Size([4, 3, 8, 8])
    """

    def __init__(self, transforms: Sequence[Callable[..., Any]], p: float = 0.5, *, per_sample: bool = False) -> None:
        super().__init__(transforms, p)
        self.per_sample = per_sample

    def forward(self, *inputs: Any) -> Any:
        run = Run(inputs)
        _walk_by_chance(self, run, False)
        return run.sample()


WALKS.update(dict.fromkeys((Compose, v2.Compose), _walk_in_turn))
WALKS.update(dict.fromkeys((RandomApply, v2.RandomApply), _walk_by_chance))
WALKS.update({v2.RandomChoice: _walk_one_of, v2.RandomOrder: _walk_shuffled})
