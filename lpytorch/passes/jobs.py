"""Running the plans of many pictures at once. Like passes become the rows of one table, and so one launch."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import PLAIN_NUMBERS
from lpytorch.backends.choice import Backend, backend_for
from lpytorch.backends.reference import LONGEST_SIDE
from lpytorch.backends.torch_state import needs_gradient
from lpytorch.backends.transfer import can_pack, is_away_from_host, send
from lpytorch.passes.batches import one_for_each, sums_like
from lpytorch.passes.run import bind_pass, run_task, settle_draws
from lpytorch.plan.plan import SOURCE, Call, Pass, Plan

# On the CPU, the pictures between two passes should still be in its cache.
_CPU_PICTURES_A_THREAD = 8


class Job(NamedTuple):
    """A plan with its values. A kernel writes the result to `out` if it can."""

    plan: Plan
    values: list[Any]
    out: torch.Tensor | None = None


def send_jobs(jobs: Sequence[Job], device: torch.device) -> None:
    """Put their tensors on a device. Of a source on the host, only the window that its plan reads travels."""
    trims, places = is_away_from_host(device), []
    for plan, values, _ in jobs:
        source = values[SOURCE]
        if trims and can_pack(source):
            top, left, height, width = plan.trim(values)
            values[SOURCE] = source[..., top : top + height, left : left + width]
        places += [(values, slot) for slot, value in enumerate(values) if isinstance(value, torch.Tensor)]
    sent = send([values[slot] for values, slot in places], device, only_read=True)
    for (values, slot), tensor in zip(places, sent, strict=True):
        values[slot] = tensor


def run_jobs(jobs: Sequence[Job]) -> list[torch.Tensor]:
    tensors = [job.values[SOURCE] for job in jobs]
    for plan, values, _ in jobs:
        if not PLAIN_NUMBERS.issuperset(map(type, values[SOURCE + 1 : len(values) - len(plan.constants)])):
            settle_draws(plan, values)
            tensors += [value for value in values if isinstance(value, torch.Tensor)]
    backend = None
    if jobs and not needs_gradient(tensors) and len({tensor.device for tensor in tensors[: len(jobs)]}) == 1:
        backend = backend_for(tensors)
    count = len(jobs) or 1
    if backend is None or (backend.name == "cpu" and any(len(job.plan.tasks) > 1 for job in jobs)):
        count = 1 if backend is None else _CPU_PICTURES_A_THREAD * torch.get_num_threads()
    for first in range(0, len(jobs), count):
        _run_in_stages(backend, jobs[first : first + count])
    return [values[plan.tasks[-1].result] for plan, values, _ in jobs]  # type: ignore[union-attr]


def _run_in_stages(backend: Backend | None, jobs: Sequence[Job]) -> None:
    """Each job waits with those whose next task is alike. The group with the longest way to go runs first, so that
    latecomers can join the others: a policy's pictures then meet again at each of its stages."""
    waiting: dict[Hashable, list[tuple[Job, int]]] = {}
    longest: dict[Hashable, int] = {}
    arriving = [(job, 0) for job in jobs]
    while True:
        for job, done in arriving:
            tasks = job.plan.tasks
            if done < len(tasks):
                key: Hashable = tasks[done][0]  # A pass's work, or a call's function.
                waiting.setdefault(key, []).append((job, done))
                longest[key] = max(longest.get(key, 0), len(tasks) - done)
        if not waiting:
            return
        key = max(longest, key=longest.__getitem__)
        group, _ = waiting.pop(key), longest.pop(key)
        _run_group(backend, group)
        arriving = [(job, done + 1) for job, done in group]


def _run_group(backend: Backend | None, group: Sequence[tuple[Job, int]]) -> None:
    tasks = [
        (plan.tasks[done], values, out if done == len(plan.tasks) - 1 else None) for (plan, values, out), done in group
    ]
    first = tasks[0][0]
    if isinstance(first, Call) and (for_all := getattr(first.function, "for_all", None)) is not None:
        found = for_all([[values[slot] for slot in task.arguments] for task, values, _ in tasks])  # type: ignore[union-attr]
        for (task, values, _), result in zip(tasks, found, strict=True):
            values[task.results[0]] = result  # type: ignore[union-attr]
        return
    if backend is not None and isinstance(first, Pass) and first.work is not None:
        tasks = _launch_together(backend, tasks)
    for task, values, out in tasks:
        run_task(task, values, out)


def _launch_together(backend: Backend, tasks: Sequence[Any]) -> list[Any]:
    """Give the tasks that are left: those that the kernels cannot take as they are."""
    requests, taken, left = [], [], []
    for entry in tasks:
        task, values, out = entry
        images, numbers, target = bind_pass(task, values)
        shape, size = images[0].shape, target.size or ()
        if task.by_plane or len(shape) > 4 or 0 in size or max(*shape, *size) > LONGEST_SIDE:
            left.append(entry)
            continue
        if not PLAIN_NUMBERS.issuperset(map(type, numbers)):
            numbers = one_for_each(numbers, images[0])
        requests.append((task.work, images, numbers, target, out))
        taken.append(entry)
    written = backend.attempt(backend.kernels.launch_all, requests) if requests else None
    if written is None:
        return list(tasks)
    for (task, values, _), request, (outputs, sums) in zip(taken, requests, written, strict=True):
        values[task.result] = outputs[0] if outputs else None
        values[task.sums] = None if sums is None else sums_like(sums, request[1][0])
        for slot in task.last_uses:
            values[slot] = None
    return left
