"""Running a recipe on each of many samples, straight into one batch."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from lpytorch.backends.torch_state import empty_batch, is_watched, why_unreadable
from lpytorch.backends.transfer import send
from lpytorch.compiler.storage import rearrange
from lpytorch.image.checks import plain
from lpytorch.image.labels import Masks
from lpytorch.image.picture import Picture
from lpytorch.passes.jobs import Job, run_jobs, sent_jobs, tensors_of
from lpytorch.plan.columns import Column
from lpytorch.recipe.collation import Stackable, collate, with_tensors
from lpytorch.recipe.groups import Deferred, Group, runs_for
from lpytorch.recipe.in_order import first_draw, visit_in_order
from lpytorch.recipe.items import like
from lpytorch.recipe.nesting import all_with_leaf
from lpytorch.recipe.run import Run
from lpytorch.recipe.sample import END
from lpytorch.recipe.together import visit_together
from lpytorch.sources.pil import from_pil


def _check_alike(found: Sequence[tuple[Any, list[int]]], where: str, target: torch.device | None) -> None:
    forms = [(tuple(picture.shape), picture.dtype, target or picture.device) for picture, _ in found]
    for (shape, dtype, device), (_, (number, *_)) in zip(forms, found, strict=True):
        if (shape, dtype, device) != forms[0]:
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


def _with_places(pictures: Sequence[Any]) -> list[tuple[Any, list[int]]]:
    """Each picture once. That of a group stands in all its samples."""
    if isinstance(pictures[0], Picture) and all(map(operator.is_, pictures, pictures[1:])):
        return [(pictures[0], [*range(len(pictures))])]
    found: dict[Any, tuple[Any, list[int]]] = {}
    for number, item in enumerate(pictures):
        found.setdefault(item if isinstance(item, Picture) else number, (item, []))[1].append(number)
    return list(found.values())


def _stack(pictures: Sequence[Any], where: str, target: torch.device | None) -> torch.Tensor:
    """Kernels write each open picture to its place in the batch."""
    found, jobs, parts = _with_places(pictures), [], {}
    _check_alike(found, where, target)
    for item, places in found:
        if isinstance(item, Picture) and item.ops:
            jobs.append(Job(*item.bind(), places))
        else:
            parts[places[0]] = item.pixels() if isinstance(item, Picture) else item
    shape, dtype, device = (len(pictures), *pictures[0].shape), pictures[0].dtype, target or pictures[0].device
    batch = None if why_unreadable([*tensors_of(jobs), *parts.values()]) else empty_batch(shape, dtype, device)
    if target is not None:
        jobs, parts = sent_jobs(jobs, target), dict(zip(parts, send(list(parts.values()), target), strict=True))
    parts |= run_jobs(jobs, batch)
    if batch is None or any(part.requires_grad for part in parts.values()):
        each = [parts[place] if place in parts or batch is None else batch[place] for place in range(len(pictures))]
        return rearrange(lambda *each: torch.stack(each), *each)
    for place, part in parts.items():
        batch[place].copy_(part)
    return batch


def _finish_masks(runs: Sequence[Run], device: torch.device | None) -> None:
    found = [(run.items, place) for run in runs for place in run.roles()[1]]
    found = [(items, place) for items, place in found if isinstance(items[place], Masks) and items[place].ops]
    if found:
        bound = [items[place].bind() for items, place in found]
        jobs = [Job(plan, values, [number]) for number, (plan, values) in enumerate(bound)]
        for number, result in run_jobs(jobs if device is None else sent_jobs(jobs, device)).items():
            items, place = found[number]
            items[place] = items[place].wrap(result)


def _can_stay(run: Deferred) -> bool:
    """Whether a run's samples can go into the batch as one."""
    return not isinstance(run, Group) or (bool(run.picture.ops) and Column not in map(type, run.picture.shape))


def _with_open_pictures(run: Deferred) -> list[Any]:
    """Its samples, as `collate` takes them."""
    if isinstance(run, Group):
        return all_with_leaf(run.samples, run.place, Stackable(run.picture))
    places = run.roles()[0]
    if not places:
        raise ValueError(
            f"Expected a picture in each sample, and found none in sample {run.numbers[0]}. "
            "Put ToImage first for arrays."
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
    return [run.rebuild(items)]


def _in_order(runs: Sequence[Deferred]) -> list[Any]:
    """The samples of all runs, as `collate` takes them."""
    if len(runs) == 1:
        return _with_open_pictures(runs[0])
    opened: dict[int, Any] = {}
    for run in runs:
        opened.update(zip(run.numbers, _with_open_pictures(run), strict=True))
    return list(map(opened.__getitem__, range(len(opened))))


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
    # An iterator may itself draw between its samples.
    first = first_draw(members) if isinstance(samples, (list, tuple)) and not together and not is_watched() else None
    if together:
        runs = visit_together(runs_for(samples), members, per_sample)
    elif first is not None:
        runs = visit_in_order(runs_for(samples), members, first, per_sample)
    else:
        for number, sample in enumerate(samples):
            runs.append(run := Deferred(sample, [number]))
            for member in members:
                run.visit(member, per_sample)
    runs = [part for run in runs for part in ([run] if _can_stay(run) else run.split())]
    if not runs:
        raise ValueError("Expected at least one picture for a batch, got none.")
    _finish_masks(runs, target)
    batch = collate(_in_order(runs), lambda pictures, where: _stack(pictures, where, target), stack_targets)
    return batch if target is None else _send_targets(batch, target)
