"""Running a job: giving it its parameters, its scratch memory and its sums."""

import functools
import itertools
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.access import Steps
from lpytorch.backends.addresses import View, readable
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.memory import allocate, scratch
from lpytorch.backends.cpu.threads import run_loop
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.pixel import Value

CPU = torch.device("cpu")
_SEATS, _PARTIAL_SUMS, _TOTALS, _SCRATCH, _SUMS, _PARTS, _IMAGES = map(
    Tiling._fields.index, ("seats", "partial_sums", "totals", "scratch", "sums", "parts", "images")
)


class Job(NamedTuple):
    """All that does not change between calls of one kind. `words` starts with a `Tiling`."""

    loop: int
    words: "array[int]"
    threads: int
    scratch_bytes: int
    tensors: Sequence[int]  # The words that hold the addresses of the inputs, then of the outputs.
    tables: Sequence[tuple[int, int]]  # The words that hold a `Parameters`, and the first value that each points to.

    @property
    def sums(self) -> tuple[int, int]:
        return self.words[_IMAGES], self.words[_SUMS]

    def start(self, addresses: Sequence[int], table: "array[float]", step: int, totals: int) -> None:
        words, first = self.words[:], table.buffer_info()[0]
        for place, address in enumerate(addresses):
            words[self.tensors[place]] = address
        for word, value in self.tables:
            words[word], words[word + 1] = first + 4 * value, step
        words[_SEATS] = self.threads
        if self.scratch_bytes:
            words[_SCRATCH], _memory = scratch(self.scratch_bytes)
        if totals:
            partial = array("d", bytes(8 * words[_IMAGES] * words[_PARTS] * words[_SUMS]))
            words[_PARTIAL_SUMS], words[_TOTALS] = partial.buffer_info()[0], totals
        run_loop(self.loop, words.buffer_info()[0], self.threads)


@functools.cache
def loop_address(write: Callable[..., str], *variant: Any) -> int:
    return native.address_of(write(native.HOST, *variant))


def add_record(words: "array[int]", steps: Sequence[Steps]) -> tuple[int, list[int]]:
    """Append a row function's record, and give the words for its `Parameters` and for its addresses."""
    table = len(words)
    words.extend([0, 0, *itertools.chain(*steps), *[0] * len(steps)])
    return table, list(range(len(words) - len(steps), len(words)))


def output_for(view: View, out: torch.Tensor | None) -> torch.Tensor:
    return allocate(*view) if out is None else out


def run_job(job: Job, tensors: Sequence[torch.Tensor], values: Sequence[Value], images: int) -> torch.Tensor | None:
    """Run a job on tensors that are `readable`, and give its sums. A tensor among `values` has one for each image."""
    columns = [
        i for i, value in enumerate(values) if type(value) not in (float, int) and isinstance(value, torch.Tensor)
    ]
    numbers: Any = [0 if i in columns else value for i, value in enumerate(values)] if columns else values
    table, step = array("f", numbers) * (images if columns else 1), len(values) if columns else 0
    for column in columns:
        table[column::step] = array("f", readable(values[column], CPU).tolist())  # type: ignore[arg-type]
    totals = allocate(torch.float32, job.sums, (job.sums[1], 1)) if job.sums[1] else None
    job.start([tensor.data_ptr() for tensor in tensors], table, step, 0 if totals is None else totals.data_ptr())
    return totals
