"""Recipes, and the containers that they walk through."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import PIL.Image
import torch
from torchvision.transforms import v2

from lpytorch.backends.torch_state import is_plain
from lpytorch.recipe.batch.stacking import run_batch
from lpytorch.recipe.containers import InTurn, Sometimes, mixes_pictures
from lpytorch.recipe.inspect.explain import explain
from lpytorch.recipe.inspect.preview import preview
from lpytorch.recipe.inspect.record import record
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.walk import Walk, run
from lpytorch.transforms._draw import Draw
from lpytorch.transforms._members import Container
from lpytorch.transforms._printing import Printed


class Compose(InTurn, Printed, Container, v2.Compose):
    """torchvision's `Compose`, which joins the steps that it knows into as few passes over the pixels as it can.

    A seed gives the same random parameters as in torchvision. Only the rounding between steps is left out. With
    `per_sample`, each random step draws its parameters for each item of a batch.

    >>> recipe = lp.Compose([lp.Resize(1), lp.ToDtype(torch.float32, scale=True), lp.Normalize([0.5], [0.25])])
    >>> recipe(torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8))
    tensor([[[0.9414]]])
    """

    def __init__(self, transforms: Sequence[Callable[..., Any]], *, per_sample: bool = False) -> None:
        super().__init__(transforms)
        self.per_sample = per_sample
        self._register_members()

    def forward(self, *inputs: Any) -> Any:
        return run(type(self), self, inputs)

    def batch(
        self,
        samples: Iterable[Any],
        *,
        device: torch.device | str | int | None = None,
        together: bool = False,
        stack_targets: bool = True,
    ) -> Any:
        """Pictures of any sizes as one [N, C, H, W] tensor, with the draws that one call for each would make.

        The recipe must end at one size. Whole samples are merged field by field as `default_collate` merges them, so
        this can be a DataLoader's `collate_fn`. Boxes, keypoints and whatever cannot be stacked become lists. `CutMix`
        or `MixUp`, and the steps after it, get the finished batch.

        With `device`, the work is done there, and the whole batch ends up there, labels and boxes too. Only the pixels
        that the recipe reads are sent, in one copy that nothing waits for.

        With `together`, each step draws for all samples at once. The distributions stay the same, but a seed gives
        other draws.

        With ``stack_targets=False``, everything but the pictures is a list with one entry for each sample, as detection
        models want it.

        >>> recipe = lp.Compose([lp.RandomResizedCrop(16), lp.RandomHorizontalFlip()])
        >>> images, labels = recipe.batch([(torch.rand(3, 40, 30), 7), (torch.rand(3, 20, 50), 2)])
        >>> images.shape, labels
        (torch.Size([2, 3, 16, 16]), tensor([7, 2]))
        """
        members = list(self.transforms) if self._as_written and is_plain(self) else [self]
        mixing = [place for place, member in enumerate(members) if member is not self and mixes_pictures(member)]
        split = mixing[0] if mixing else len(members)
        batch = run_batch(
            samples, members[:split], self.per_sample, device=device, together=together, stack_targets=stack_targets
        )
        if not mixing:
            return batch
        walk = Walk(Sample([batch]))
        walk.recipe = [self]
        for member in members[split:]:
            walk.visit(member, None, self.per_sample)
        return walk.sample.whole()

    def record(self, *inputs: Any) -> tuple[Any, Draw]:
        """The outputs of a call, and a `Draw` that can repeat the call on other inputs, or undo its geometry.

        >>> output, draw = lp.Compose([lp.RandomResizedCrop(16)]).record(torch.rand(3, 40, 30))
        >>> draw.undo(output.argmax(0)).shape
        torch.Size([40, 30])
        """
        outputs, taken = record(self, inputs)
        return outputs, Draw(taken)

    def preview(self, *inputs: Any, count: int = 8) -> PIL.Image.Image:
        """One picture that shows the sample and `count` draws, with normalisation undone and annotations drawn.

        It leaves the random generators as they were.

        >>> lp.Compose([lp.RandomResizedCrop(16)]).preview(torch.rand(3, 32, 32), count=3).size
        (530, 530)
        """
        return preview(self, inputs, count)

    def explain(self, *inputs: Any) -> str:
        """The passes that this sample takes, and why each one ends, as if every optional step applied.

        It touches no pixel, calls no step of your own, and leaves the random generators as they were.

        >>> print(lp.Compose([lp.Resize(8), lp.ColorJitter(contrast=0.2)]).explain(torch.rand(3, 16, 16)))
        Pass 1: Resize, the sums for ColorJitter -> [3, 8, 8].
          It ends because contrast needs the mean of the whole picture.
        Pass 2: ColorJitter -> [3, 8, 8].
          It ends because the recipe ends.
        """
        return explain(self, inputs)


class RandomApply(Sometimes, Printed, Container, v2.RandomApply):
    """torchvision's `RandomApply`. With `per_sample`, `p` applies to each item of a batch.

    Its steps then run on all items, so they must keep shape and dtype. Each has its own `per_sample` option.

    >>> lp.RandomApply([lp.GaussianBlur(3)], p=0.5, per_sample=True)(torch.rand(4, 3, 8, 8)).shape
    torch.Size([4, 3, 8, 8])
    """

    def __init__(self, transforms: Sequence[Callable[..., Any]], p: float = 0.5, *, per_sample: bool = False) -> None:
        super().__init__(transforms, p)
        self.per_sample = per_sample
        self._register_members()

    def forward(self, *inputs: Any) -> Any:
        return run(type(self), self, inputs)
