"""Running the plans of many pictures at once. Like passes become the rows of one table, and so one launch."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.choice import Backend, backend_for
from lpytorch.backends.reference import LONGEST_SIDE
from lpytorch.backends.tensor_lists import BatchPlaces, TensorList
from lpytorch.backends.torch_state import needs_gradient
from lpytorch.backends.transfer import can_pack, is_away_from_host, send
from lpytorch.passes.batches import one_for_each, sums_like
from lpytorch.passes.run import bind_pass, evaluate_draws, run_task
from lpytorch.plan.columns import LEAST_ROWS, PLAIN_NUMBERS, columns_of, largest, pick, values_of
from lpytorch.plan.plan import SOURCE, Call, Pass, Plan

# On the CPU, the pictures between two passes should still be in its cache.
_CPU_PICTURES_A_THREAD = 8


class Job(NamedTuple):
    """A plan with its values, for the pictures that go to these places of a batch. Those of a group may be columns."""

    plan: Plan
    values: list[Any]
    places: list[int]

    def singles(self) -> list["Job"]:
        plan, values, places = self
        if len(places) == 1:
            return [self]
        return [Job(plan, [pick(value, [row]) for value in values], [place]) for row, place in enumerate(places)]


def sent_jobs(jobs: Sequence[Job], device: torch.device) -> list[Job]:
    """With their tensors on a device. Of a source on the host, only the window that its plan reads travels."""
    trims, slots = is_away_from_host(device), []
    for plan, values, places in jobs:
        source = values[SOURCE]
        parts = source.tensors if len(places) > 1 else [source]
        if trims and can_pack(parts[0]):
            boxes = zip(*[values_of(side, len(parts)).tolist() for side in plan.trim(values)], strict=True)
            parts = [part[..., y : y + h, x : x + w] for part, (y, x, h, w) in zip(parts, boxes, strict=True)]
        elif source.device == device:
            parts = []
        for slot, value in enumerate(values):
            tensors = parts if slot == SOURCE else [value] if isinstance(value, torch.Tensor) else []
            if tensors:
                slots.append((values, slot, tensors))
    sent = iter(send([tensor for *_, tensors in slots for tensor in tensors], device, only_read=True))
    for values, slot, tensors in slots:
        arrived = [next(sent) for _ in tensors]
        values[slot] = arrived[0] if len(arrived) == 1 else TensorList(arrived)
    return list(jobs)


def tensors_of(jobs: Sequence[Job]) -> list[torch.Tensor]:
    """The source of each. The first of a group stands for the others."""
    return [values[SOURCE].tensors[0] if len(places) > 1 else values[SOURCE] for _, values, places in jobs]


def run_jobs(jobs: Sequence[Job], batch: torch.Tensor | None = None) -> dict[int, torch.Tensor]:
    """Kernels write each result to its place in the batch if they can. The other results are given, by their place."""
    tensors, plain, others = tensors_of(jobs), [], []
    is_on_one_device = len({tensor.device for tensor in tensors}) == 1
    for job in jobs:
        plan, values, _ = job
        if PLAIN_NUMBERS.issuperset(map(type, values[SOURCE + 1 : len(values) - len(plan.constants)])):
            plain.append(job)
        else:
            evaluate_draws(plan, values)
            tensors += [value for value in values if isinstance(value, torch.Tensor)]
            others += job.singles()
    backend = backend_for(tensors) if is_on_one_device and not needs_gradient(tensors) else None
    if backend is None or batch is None:
        jobs = sorted([one for job in plain for one in job.singles()] + others, key=lambda job: job.places)
    else:
        jobs = _regrouped(plain) + others

    count = len(jobs) or 1
    results: dict[int, torch.Tensor] = {}
    if backend is None or (backend.name == "cpu" and any(len(job.plan.tasks) > 1 for job in jobs)):
        count = 1 if backend is None else _CPU_PICTURES_A_THREAD * torch.get_num_threads()
    for first in range(0, len(jobs), count):
        results |= _run_in_stages(backend, jobs[first : first + count], batch)
    return results


def _regrouped(jobs: Sequence[Job]) -> list[Job]:
    """Pictures with the same plan become a group if that plan is one plain pass. Any other group comes apart."""
    by_plan: dict[int, list[Job]] = {}
    for job in jobs:
        by_plan.setdefault(id(job.plan), []).append(job)
    found = []
    for alike in by_plan.values():
        plan, singles = alike[0].plan, [job for job in alike if len(job.places) == 1]
        (task, *later), groups = plan.tasks, [job for job in alike if len(job.places) > 1]
        is_one_pass = not later and isinstance(task, Pass) and task.work is not None and task.images == (SOURCE,)
        if is_one_pass and len(singles) >= LEAST_ROWS:
            sources = TensorList([values[SOURCE] for _, values, _ in singles])
            numbers = columns_of([values[SOURCE + 1 :] for _, values, _ in singles])
            singles, groups = [], [*groups, Job(plan, [sources, *numbers], [job.places[0] for job in singles])]
        found += singles + [one for job in groups for one in ([job] if is_one_pass else job.singles())]
    return found


def _run_in_stages(backend: Backend | None, jobs: Sequence[Job], batch: torch.Tensor | None) -> dict[int, torch.Tensor]:
    """Each job waits with those whose next task is alike. Those with the longest way to go run first, so that
    latecomers can join the others: a policy's pictures then meet again at each of its stages."""
    waiting: dict[Hashable, list[tuple[Job, int]]] = {}
    longest: dict[Hashable, int] = {}
    results: dict[int, torch.Tensor] = {}
    arriving = [(job, 0) for job in jobs]
    while True:
        for job, done in arriving:
            tasks = job.plan.tasks
            if done < len(tasks):
                key: Hashable = tasks[done][0]  # A pass's work, or a call's function.
                waiting.setdefault(key, []).append((job, done))
                longest[key] = max(longest.get(key, 0), len(tasks) - done)
        if not waiting:
            return results
        key = max(longest, key=longest.__getitem__)
        alike, _ = waiting.pop(key), longest.pop(key)
        results |= _run_stage(backend, alike, batch)
        arriving = [(job, done + 1) for job, done in alike]


class _Turn(NamedTuple):
    """A job's next task, and where that may write."""

    task: Any
    job: Job
    out: Any


def _turn(job: Job, done: int, batch: torch.Tensor | None) -> _Turn:
    tasks, places = job.plan.tasks, job.places
    if batch is None or done < len(tasks) - 1:
        return _Turn(tasks[done], job, None)
    return _Turn(tasks[done], job, batch[places[0]] if len(places) == 1 else BatchPlaces(batch, places))


def _run_stage(
    backend: Backend | None, waiting: Sequence[tuple[Job, int]], batch: torch.Tensor | None
) -> dict[int, torch.Tensor]:
    """Run the next task of each job. Give the results of those that end there, unless they are in the batch."""
    left = turns = [_turn(job, done, batch) for job, done in waiting]
    first = turns[0].task
    if isinstance(first, Call) and (for_all := getattr(first.function, "for_all", None)) is not None:
        found = for_all([[job.values[slot] for slot in task.arguments] for task, job, _ in turns])
        for (task, job, _), result in zip(turns, found, strict=True):
            job.values[task.results[0]] = result
        return {}
    if backend is not None and isinstance(first, Pass) and first.work is not None:
        left = _launch_together(backend, turns)
    results: dict[int, torch.Tensor] = {}
    for task, job, out in left:
        if len(job.places) == 1:
            run_task(task, job.values, out)
        else:
            results |= _run_in_stages(None, job.singles(), batch)
    for task, (plan, values, places), out in turns:
        is_last = len(places) == 1 and task is plan.tasks[-1]
        if is_last and values[task.result] is not out:
            results[places[0]] = values[task.result]
    return results


def _launch_together(backend: Backend, turns: Sequence[_Turn]) -> list[_Turn]:
    """Give the turns that are left: those that the kernels cannot take as they are."""
    requests, taken, left = [], [], []
    for turn in turns:
        task, job, out = turn
        images, numbers, target = bind_pass(task, job.values)
        shape, size = images[0].shape, target.size or ()
        if task.by_plane or len(shape) > 4 or 0 in size or max(*map(largest, shape), *size) > LONGEST_SIDE:
            left.append(turn)
            continue
        if not PLAIN_NUMBERS.issuperset(map(type, numbers)):
            numbers = one_for_each(numbers, images[0])
        requests.append((task.work, images, numbers, target, out))
        taken.append(turn)
    written = backend.attempt(backend.kernels.launch_all, requests) if requests else None
    if written is None:
        return list(turns)
    for (task, (_, values, _), _), request, (outputs, sums) in zip(taken, requests, written, strict=True):
        values[task.result] = outputs[0] if outputs else None
        values[task.sums] = None if sums is None else sums_like(sums, request[1][0])
        for slot in task.last_uses:
            values[slot] = None
    return left
