"""Running plans: binding each task's arguments, and handing it to the map, the filter or torch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import Target
from lpytorch.backends.choice import Stage, together
from lpytorch.compiler.storage import rearrange
from lpytorch.passes.drawn import Drawn, settle
from lpytorch.passes.pixelwise import Results, run_map
from lpytorch.passes.separable import run_filter
from lpytorch.plan.layout import in_order
from lpytorch.plan.plan import SOURCE, Call, Pass, Plan


class Job(NamedTuple):
    """A plan with its values. A kernel writes the result to `out` if it can."""

    plan: Plan
    values: list[Any]
    out: torch.Tensor | None = None


def run_plan(plan: Plan, values: list[Any], out: torch.Tensor | None = None) -> torch.Tensor:
    """The picture that a plan gives. It is `out` only if a kernel could write there."""
    _settle_draws(plan, values)
    for task in plan.tasks[:-1]:
        _run_task(task, values, None)
    result: torch.Tensor = _run_task(plan.tasks[-1], values, out)
    return result


def run_jobs(jobs: Sequence[Job]) -> list[torch.Tensor]:
    """Run the first task of every job, then the second, and so on. A GPU makes one launch for like passes."""
    results: list[Any] = [None] * len(jobs)
    if not jobs:
        return results
    for plan, values, _ in jobs:
        _settle_draws(plan, values)
    example = jobs[0].values[SOURCE]
    for depth in range(max([len(job.plan.tasks) for job in jobs])):
        with together(example) as next_picture:
            for place, (plan, values, out) in enumerate(jobs):
                if depth < len(plan.tasks):
                    next_picture()
                    is_last = depth == len(plan.tasks) - 1
                    result = _run_task(plan.tasks[depth], values, out if is_last else None)
                    results[place] = result if is_last else None
    return results


def _settle_draws(plan: Plan, values: list[Any]) -> None:
    """One launch works out all the per-sample settings that the passes need."""
    if not torch.compiler.is_compiling() and Drawn in map(type, values):
        for slot, value in zip(plan.settings, settle([values[slot] for slot in plan.settings]), strict=True):
            values[slot] = value


def _run_task(task: Pass | Call, values: list[Any], out: torch.Tensor | None) -> Any:
    result = None
    if isinstance(task, Pass):
        result, values[task.sums] = _run_pass(task, values, out)
        values[task.result] = result
    else:
        for slot, value in zip(task.results, task.function(*[values[slot] for slot in task.arguments]), strict=True):
            values[slot] = value
    for slot in task.last_uses:
        values[slot] = None
    return result


def _run_pass(task: Pass, values: list[Any], out: torch.Tensor | None) -> Results:
    source, size = values[task.source], (values[task.size[0]], values[task.size[1]])
    if task.is_crop:
        top, left = values[task.reads[0]], values[task.reads[1]]
        source = source.narrow(-2, top, size[0]).narrow(-1, left, size[1])
    if task.formulas is None:
        laid_out = rearrange(lambda pixels: in_order(pixels, task.order), source)
        return laid_out.clone() if source.permute(task.order).is_contiguous() else laid_out, None

    program, image_slots, parameter_slots = task.formulas
    images, parameters = [values[slot] for slot in image_slots], [values[slot] for slot in parameter_slots]
    if task.by_plane:
        images = [field.unsqueeze(-4).expand(*source.shape[:-2], -1, -1, -1) for field in images]
        source, out = source.unsqueeze(-3), None
        target = Target(size, tuple(range(source.ndim)))
    else:
        target = Target(size, task.order, None if out is None or out.ndim > 4 else out.stride(), True)
    if task.filter is None:
        result, sums = run_map(Stage(program, [source, *images], parameters), target, out)
    else:
        (decode, image_slots, parameter_slots), down, across = task.filter
        sources = [source, *[values[slot] for slot in image_slots]]
        before = Stage(decode, sources, [values[slot] for slot in parameter_slots])
        result, sums = run_filter(
            before, down.bind(values), across.bind(values), Stage(program, images, parameters), target, out
        )
    if task.by_plane:
        result = rearrange(lambda planes: in_order(planes.squeeze(-3), task.order), result)
    return result, sums
