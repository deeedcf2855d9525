"""Running the plans of many pictures at once. Like passes become the rows of one table, and so one launch."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import torch

from lpytorch.backends.choice import Backend, backend_for
from lpytorch.backends.reference import LONGEST_SIDE
from lpytorch.backends.tensor_lists import BatchPlaces, TensorList, empty_for
from lpytorch.backends.torch_state import needs_gradient
from lpytorch.backends.transfer import can_pack, is_away_from_host, send
from lpytorch.passes.batches import one_for_each, sums_like
from lpytorch.passes.run import bind_pass, evaluate_draws, run_task
from lpytorch.plan.columns import PLAIN_NUMBERS, Column, largest, pick, rows_by_key, values_of
from lpytorch.plan.layout import dense_strides
from lpytorch.plan.plan import SOURCE, Call, Pass, Plan

# On the CPU, the pictures between two passes should still be in its cache.
_CPU_PICTURES_A_THREAD = 8


class Job(NamedTuple):
    """A plan with its values, for the pictures that go to these places of a batch. Those of a group may be columns."""

    plan: Plan
    values: list[Any]
    places: list[int]

    def pick(self, rows: Sequence[int]) -> "Job":
        if len(rows) == len(self.places):
            return self
        return Job(self.plan, [pick(value, rows) for value in self.values], [self.places[row] for row in rows])

    def singles(self) -> list["Job"]:
        return [self.pick([row]) for row in range(len(self.places))]


_Turn = tuple[Job, int]  # With the number of its tasks that are done.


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
    return [pick(job.values[SOURCE], [0]) for job in jobs]


def run_jobs(jobs: Sequence[Job], batch: torch.Tensor | None = None) -> dict[int, torch.Tensor]:
    """Kernels write each result to its place in the batch if they can. The other results are given, by their place."""
    tensors = tensors_of(jobs)
    is_on_one_device = len({tensor.device for tensor in tensors}) == 1
    for plan, values, _ in jobs:
        if not PLAIN_NUMBERS.issuperset(map(type, values[SOURCE + 1 : len(values) - len(plan.constants)])):
            evaluate_draws(plan, values)
            tensors += [value for value in values if isinstance(value, torch.Tensor)]
    backend = backend_for(tensors) if is_on_one_device and not needs_gradient(tensors) else None
    if backend is None:
        rounds = [[one] for job in jobs for one in job.singles()]
    elif backend.name == "cpu" and any(len(job.plan.tasks) > 1 for job in jobs):
        rounds = _in_rounds(jobs, _CPU_PICTURES_A_THREAD * torch.get_num_threads())
    else:
        rounds = [list(jobs)]
    results: dict[int, torch.Tensor] = {}
    for some in rounds:
        results |= _run_in_stages(backend, [(job, 0) for job in some], batch)
    return results


def _in_rounds(jobs: Sequence[Job], most: int) -> list[list[Job]]:
    """With about so many pictures in each."""
    rounds: list[list[Job]] = []
    room = 0
    for job in jobs:
        count = len(job.places)
        step = -(-count // -(-count // most))
        for first in range(0, count, step):
            part = job.pick([*range(first, min(first + step, count))])
            if room < len(part.places):
                rounds.append([])
                room = most
            rounds[-1].append(part)
            room -= len(part.places)
    return rounds


def _parts_for(task: Pass | Call, job: Job) -> list[Job]:
    """A group stays together for a pass if its results have one size, and for a call that takes groups."""
    if len(job.places) == 1:
        return [job]
    if not (task.work and not task.by_plane if isinstance(task, Pass) else hasattr(task.function, "takes_groups")):
        return job.singles()
    sides = [job.values[slot] for slot in task.size] if isinstance(task, Pass) else []
    if Column not in map(type, sides):
        return [job]
    sizes = [*zip(*[values_of(side, len(job.places)).tolist() for side in sides], strict=True)]
    return [job.pick(rows) for rows in rows_by_key(sizes)]


def _run_in_stages(backend: Backend | None, arriving: list[_Turn], batch: torch.Tensor | None) -> dict[int, Any]:
    """Each job waits with those whose next task is alike. Those with the longest way to go run first, so that
    latecomers can join the others."""
    waiting: dict[Hashable, list[_Turn]] = {}
    longest: dict[Hashable, int] = {}
    results: dict[int, torch.Tensor] = {}
    while True:
        for job, done in arriving:
            tasks = job.plan.tasks
            if done < len(tasks):
                key: Hashable = tasks[done][0]  # A pass's work, or a call's function.
                waiting.setdefault(key, []).extend([(part, done) for part in _parts_for(tasks[done], job)])
                longest[key] = max(longest.get(key, 0), len(tasks) - done)
        if not waiting:
            return results
        key = max(longest, key=longest.__getitem__)
        alike, _ = waiting.pop(key), longest.pop(key)
        arriving = [(job, done + 1) for job, done in _run_stage(backend, alike, batch, results)]


def _run_stage(
    backend: Backend | None, turns: list[_Turn], batch: torch.Tensor | None, results: dict[int, torch.Tensor]
) -> list[_Turn]:
    """Run the next task of each job, and note the results that are not in the batch. Give the turns that go on."""
    launched, left = _launch_together(backend, turns, batch) if backend else ([], turns)
    for job, done in launched:
        if batch is None and done == len(job.plan.tasks) - 1:
            result = job.values[job.plan.tasks[done].result]  # type: ignore[union-attr]
            results.update(zip(job.places, result.tensors if job.places[1:] else [result], strict=True))
    for whole, done in left:
        task = whole.plan.tasks[done]
        for job in [whole] if isinstance(task, Call) else whole.singles():
            out = _place_for(job, done, batch)
            result = run_task(task, job.values, out)
            if done == len(job.plan.tasks) - 1 and result is not out:
                results[job.places[0]] = result
            launched.append((job, done))
    return launched


def _place_for(job: Job, done: int, batch: torch.Tensor | None) -> Any:
    """Where in the batch a task writes, if it does."""
    if batch is None or done < len(job.plan.tasks) - 1:
        return None
    return batch[job.places[0]] if len(job.places) == 1 else BatchPlaces(batch, job.places)


def _room_for_group(task: Pass, source: Any, size: Sequence[int], is_last: bool) -> Any:
    """Results that go to the caller have memory of their own."""
    dtype, shape = task.work and task.work.program.dtype, (*source.shape[:-3], task.channels, *size)
    if dtype is None or not is_last:
        return dtype and empty_for(source.count, shape, dtype, source.device)
    strides = dense_strides(shape, task.order)
    return TensorList(
        [torch.empty_strided(shape, strides, dtype=dtype, device=source.device) for _ in range(source.count)]
    )


def _launch_together(
    backend: Backend, turns: list[_Turn], batch: torch.Tensor | None
) -> tuple[list[_Turn], list[_Turn]]:
    """Give the turns that the kernels took, and those that they cannot take as they are."""
    requests, taken, left = [], [], []
    for job, done in turns:
        task = job.plan.tasks[done]
        if isinstance(task, Call) or task.work is None or task.by_plane:
            left.append((job, done))
            continue
        (images, numbers, target), out, sums = bind_pass(task, job.values), _place_for(job, done, batch), None
        shape, size = images[0].shape, target.size or ()
        if len(shape) > 4 or 0 in size or max(*map(largest, shape), *size) > LONGEST_SIDE:
            left.append((job, done))
            continue
        if not PLAIN_NUMBERS.issuperset(map(type, numbers)):
            numbers = one_for_each(numbers, images[0])
        if len(job.places) > 1:
            out = out or _room_for_group(task, images[0], size, task is job.plan.tasks[-1])
            sums = (
                empty_for(len(job.places), [task.sum_count], torch.float32, images[0].device)
                if task.sum_count
                else None
            )
        requests.append((task.work, images, numbers, target, out, sums))
        taken.append((job, done))
    written = backend.attempt(backend.kernels.launch_all, requests) if requests else None
    if written is None:
        return [], turns
    for (job, done), request, (outputs, sums) in zip(taken, requests, written, strict=True):
        task, values = cast(Pass, job.plan.tasks[done]), job.values
        if len(job.places) > 1:
            values[task.result], values[task.sums] = request[4:]
        else:
            values[task.result] = outputs[0] if outputs else None
            values[task.sums] = None if sums is None else sums_like(sums, request[1][0])
        for slot in task.last_uses:
            values[slot] = None
    return taken, left
