"""Running a recipe on each of many samples, straight into one batch."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from lpytorch.backends.torch_state import abstraction, empty_batch
from lpytorch.backends.transfer import send
from lpytorch.compiler.storage import rearrange
from lpytorch.functional._checks import plain
from lpytorch.functional._labels import Masks
from lpytorch.functional._pictures import Picture
from lpytorch.passes.jobs import Job, run_jobs, send_jobs
from lpytorch.plan.plan import SOURCE
from lpytorch.recipe.collation import Stackable, collate, with_tensors
from lpytorch.recipe.items import like
from lpytorch.recipe.run import Run
from lpytorch.recipe.sample import END
from lpytorch.recipe.together import Deferred, visit_together
from lpytorch.sources.pil import from_pil


def _check_alike(pictures: Sequence[Any], where: str, target: torch.device | None) -> None:
    forms = [(tuple(picture.shape), picture.dtype, target or picture.device) for picture in pictures]
    for number, (shape, dtype, device) in enumerate(forms):
        if forms[number] != forms[0]:
            first = forms[0][0]
            if shape[-3:-2] != first[-3:-2]:
                counts = " and ".join(str(sides[-3] if len(sides) > 2 else 0) for sides in (first, shape))
                fix = f"They have {counts} channels. Put RGB() first, which turns gray pictures into RGB."
            elif shape != first:
                fix = "End it with a crop, or a resize to (height, width)."
            else:
                fix = "End it with ToDtype." if dtype != forms[0][1] else "Pass device= to gather them."
            raise ValueError(
                f"Expected the recipe to give all pictures{where} one shape and type, got {list(first)} {forms[0][1]} "
                f"on {forms[0][2]} for sample 0 and {list(shape)} {dtype} on {device} for sample {number}. {fix}"
            )


def _stack(pictures: Sequence[Any], where: str, target: torch.device | None) -> torch.Tensor:
    """Kernels write each open picture to its place in the batch."""
    _check_alike(pictures, where, target)
    parts: list[Any] = [item.pixels() if isinstance(item, Picture) and not item.ops else item for item in pictures]
    bound = {number: part.bind() for number, part in enumerate(parts) if isinstance(part, Picture)}
    tensors = [bound[number][1][SOURCE] if number in bound else part for number, part in enumerate(parts)]
    shape, dtype, device = (len(parts), *pictures[0].shape), pictures[0].dtype, target or pictures[0].device
    memory = None if abstraction(tensors) else empty_batch(shape, dtype, device)
    places: Sequence[Any] = [None] * len(parts) if memory is None else memory.unbind()
    jobs = [Job(*job, places[number]) for number, job in bound.items()]
    if target is not None:
        send_jobs(jobs, target)
        finished = [number for number in range(len(parts)) if number not in bound]
        for number, part in zip(finished, send([parts[number] for number in finished], target), strict=True):
            parts[number] = part
    for number, result in zip(bound, run_jobs(jobs), strict=True):
        parts[number] = result
    if memory is None or any(part.requires_grad for part in parts):
        return rearrange(lambda *each: torch.stack(each), *parts)
    for place, part in zip(places, parts, strict=True):
        if part is not place:
            place.copy_(part)
    return memory


def _finish_masks(runs: Sequence[Run], device: torch.device | None) -> None:
    found = [(run.items, place) for run in runs for place in run.roles()[1]]
    found = [(items, place) for items, place in found if isinstance(items[place], Masks) and items[place].ops]
    jobs = [Job(*items[place].bind()) for items, place in found]
    if device is not None:
        send_jobs(jobs, device)
    for (items, place), result in zip(found, run_jobs(jobs), strict=True):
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


def _send_targets(batch: Any, device: torch.device) -> Any:
    """What is still elsewhere, such as labels and boxes, goes to the device in one copy."""
    found: list[torch.Tensor] = []
    with_tensors(batch, lambda tensor: found.append(plain(tensor)) if tensor.device != device else None)
    sent = iter(send(found, device))
    return with_tensors(batch, lambda tensor: tensor if tensor.device == device else like(next(sent), tensor))


def run_batch(
    samples: Iterable[Any],
    members: Sequence[Any],
    per_sample: bool,
    *,
    device: Any,
    together: bool,
    stack_targets: bool,
) -> Any:
    target, runs = None if device is None else torch.empty(0, device=device).device, []
    for sample in samples:
        runs.append(Deferred([sample]))
        for member in () if together else members:
            runs[-1].visit(member, per_sample)
    if not runs:
        raise ValueError("Expected at least one picture for a batch, got none.")
    for member in members if together else ():
        visit_together(runs, member, per_sample)
    _finish_masks(runs, target)
    opened = [_with_open_pictures(run, number) for number, run in enumerate(runs)]
    batch = collate(opened, lambda pictures, where: _stack(pictures, where, target), stack_targets)
    return batch if target is None else _send_targets(batch, target)
