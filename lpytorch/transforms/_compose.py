"""Recipes, and the containers that they walk through."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import PIL.Image
import torch
from torchvision.transforms import v2

from lpytorch.backends.choice import backend_for
from lpytorch.functional._checks import plain
from lpytorch.functional._pictures import TENSOR_PICTURES, plain_picture
from lpytorch.passes.replay import Tape, replayed
from lpytorch.transforms._base import Step, is_plain
from lpytorch.transforms._collate import collate, for_a_batch, stack_pictures
from lpytorch.transforms._explain import Explanation
from lpytorch.transforms._run import WALKS, Run

_SIZELESS = (v2.ToImage, v2.PILToTensor, v2.ToTensor, v2.ToPureTensor, v2.ToDtype, v2.ConvertImageDtype)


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


def _is_lone(sample: Any) -> bool:
    return not torch.compiler.is_compiling() and (
        type(sample) in TENSOR_PICTURES or isinstance(sample, PIL.Image.Image)
    )


def _on_a_gpu(picture: Any) -> bool:
    found = backend_for([plain(picture)]) if isinstance(picture, torch.Tensor) else None
    return found is not None and found.name == "triton"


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

    def _run(self, inputs: Sequence[Any], log: Explanation | None = None) -> Run:
        run = Run(inputs)
        run.log = log
        _walk_in_turn(self, run, False)
        return run

    def forward(self, *inputs: Any) -> Any:
        return self._lone(inputs[0]) if len(inputs) == 1 and _is_lone(inputs[0]) else self._run(inputs).sample()

    def _takes_any_size(self) -> bool:
        for member in self.transforms:
            if type(member) not in _SIZELESS:
                return isinstance(member, Step) and member._takes_any_size()
        return False

    def _lone(self, image: Any, provide: Callable[..., torch.Tensor] | None = None) -> Any:
        """For a picture by itself, whose plan can be kept. With `provide`, it gives a contiguous tensor."""
        opened = None if isinstance(image, torch.Tensor) else plain_picture(image)
        if opened is None and not isinstance(image, torch.Tensor):
            return self._run([image]).sample()

        def call(tape: Tape) -> Any:
            run = Run([image], tape)
            if opened is not None:
                run.adopt(opened)
            tape.watch(self)
            _walk_in_turn(self, run, False)
            return run.sample() if provide is None else for_a_batch(run, provide)

        name = (type(image), None if opened is None else image.mode, provide is None)
        source = plain(image) if opened is None else opened.source
        return replayed(self, name, source, call, provide, self._takes_any_size())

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
            return collate(samples, lambda sample: Run([self(sample)]))
        samples = list(samples)
        if samples and all(map(_is_lone, samples)) and not _on_a_gpu(samples[0]):
            return stack_pictures(samples, self._lone)
        return collate(samples, lambda sample: self._run([sample]))

    def explain(self, *inputs: Any) -> str:
        """The passes that this sample takes, and why each one ends, if every step that is left to chance applies.

        It runs the recipe, and leaves the random generators as they were.

        >>> print(lp.Compose([lp.Resize(8), lp.ColorJitter(contrast=0.2)]).explain(torch.rand(3, 16, 16)))
        Pass 1: Resize, the sums for ColorJitter -> [3, 8, 8].
          It ends because contrast needs the mean of the whole picture.
        Pass 2: ColorJitter -> [3, 8, 8].
          It ends because the recipe ends.
        """
        log = Explanation()
        with torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()):
            self._run(inputs, log).sample()
        return str(log)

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
