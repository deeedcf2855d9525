"""Running a recipe on each of many samples, straight into one batch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from lpytorch.backends.torch_state import abstraction, empty_batch
from lpytorch.compiler.storage import rearrange
from lpytorch.functional._checks import plain
from lpytorch.functional._labels import Masks
from lpytorch.functional._pictures import Picture
from lpytorch.passes.jobs import Job, run_jobs
from lpytorch.plan.plan import SOURCE
from lpytorch.recipe.collation import Stackable, collate
from lpytorch.recipe.run import Run
from lpytorch.recipe.sample import END
from lpytorch.sources.pil import from_pil


class _Deferred(Run):
    """A run whose pixels are computed only when all samples have been walked."""

    def call(self, member: Any, per_sample: bool) -> None:
        """What a step returns is copied, since it may be a buffer that the step fills anew for the next sample."""
        given = tree_leaves(self.whole(END))
        super().call(member, per_sample)
        for place, item in enumerate(self.items):
            if isinstance(item, torch.Tensor) and not any(item is other for other in given):
                self.items[place] = item.clone()


def _check_alike(pictures: Sequence[Any], where: str) -> None:
    forms = [(tuple(picture.shape), picture.dtype, picture.device) for picture in pictures]
    for number, (shape, dtype, device) in enumerate(forms):
        if forms[number] != forms[0]:
            first = forms[0][0]
            if shape[-3:-2] != first[-3:-2]:
                counts = " and ".join(str(sides[-3] if len(sides) > 2 else 0) for sides in (first, shape))
                fix = f"They have {counts} channels. Put RGB() first, which turns gray pictures into RGB."
            elif shape != first:
                fix = "End it with a crop, or a resize to (height, width)."
            else:
                fix = "End it with ToDtype." if dtype != forms[0][1] else "Move them to one device."
            raise ValueError(
                f"Expected the recipe to give all pictures{where} one shape and type, got {list(first)} {forms[0][1]} "
                f"on {forms[0][2]} for sample 0 and {list(shape)} {dtype} on {device} for sample {number}. {fix}"
            )


def _stack(pictures: Sequence[Any], where: str) -> torch.Tensor:
    """Kernels write each open picture to its place in the batch."""
    _check_alike(pictures, where)
    parts: list[Any] = [item.pixels() if isinstance(item, Picture) and not item.ops else item for item in pictures]
    jobs = {number: part.bind() for number, part in enumerate(parts) if isinstance(part, Picture)}
    tensors = [jobs[number][1][SOURCE] if number in jobs else part for number, part in enumerate(parts)]
    shape, dtype, device = (len(parts), *pictures[0].shape), pictures[0].dtype, pictures[0].device
    memory = None if abstraction(tensors) else empty_batch(shape, dtype, device)
    places: Sequence[Any] = [None] * len(parts) if memory is None else memory.unbind()
    results = run_jobs([Job(*job, places[number]) for number, job in jobs.items()])
    for number, result in zip(jobs, results, strict=True):
        parts[number] = result
    if memory is None or any(part.requires_grad for part in parts):
        return rearrange(lambda *each: torch.stack(each), *parts)
    for place, part in zip(places, parts, strict=True):
        if part is not place:
            place.copy_(part)
    return memory


def _finish_masks(runs: Sequence[Run]) -> None:
    found = [(run.items, place) for run in runs for place in run.roles()[1]]
    found = [(items, place) for items, place in found if isinstance(items[place], Masks) and items[place].ops]
    for (items, place), result in zip(
        found, run_jobs([Job(*items[place].bind()) for items, place in found]), strict=True
    ):
        items[place] = items[place].wrap(result)


def _with_open_pictures(run: Run, number: int) -> Any:
    places = run.roles()[0]
    if not places:
        raise ValueError(
            f"Expected a picture in each sample, and found none in sample {number}. Put ToImage first for arrays."
        )
    items = list(run.items)
    for place, item in enumerate(items):
        if place not in places:
            items[place] = run.close(place, END)
        else:
            pixels = (
                item if isinstance(item, Picture) else plain(item) if isinstance(item, torch.Tensor) else from_pil(item)
            )
            items[place] = Stackable(pixels)
    return run.rebuild(items)


def run_batch(samples: Iterable[Any], walk: Callable[[Run], None], stack_targets: bool) -> Any:
    runs = []
    for sample in samples:
        runs.append(_Deferred([sample]))
        walk(runs[-1])
    if not runs:
        raise ValueError("Expected at least one picture for a batch, got none.")
    _finish_masks(runs)
    return collate([_with_open_pictures(run, number) for number, run in enumerate(runs)], _stack, stack_targets)
