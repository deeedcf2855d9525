"""Running jobs: giving each its numbers, its scratch memory and its sums."""

import functools
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import torch

from lpytorch.backends.access import PLAIN_NUMBERS
from lpytorch.backends.addresses import readable
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.map_loop import each_job
from lpytorch.backends.cpu.memory import scratch
from lpytorch.backends.cpu.threads import run_loop
from lpytorch.backends.cpu.tiles import Tiling

CPU = torch.device("cpu")
_TABLE, _STEP, _SEATS, _PARTIAL_SUMS, _TOTALS, _SCRATCH, _SUMS, _PARTS, _IMAGES = map(
    Tiling._fields.index,
    ("table", "table_step", "seats", "partial_sums", "totals", "scratch", "sums", "parts", "images"),
)


@functools.cache
def loop_address(write: Callable[..., str], *variant: Any) -> int:
    return native.address_of(write, native.HOST, *variant)


def _table_for_each(numbers: Sequence[Any], images: int) -> "array[float]":
    table = array("f", [0 if isinstance(value, torch.Tensor) else value for value in numbers]) * images
    for column, value in enumerate(numbers):
        if isinstance(value, torch.Tensor):
            table[column :: len(numbers)] = array("f", readable(value, CPU).tolist())
    return table


class Job:
    """A loop and the words that it reads, which start with a `Tiling`. It keeps alive what they point to."""

    __slots__ = ("_partial_sums", "_table", "loop", "scratch_bytes", "threads", "totals", "words")

    def __init__(
        self, loop: int, words: "array[int]", numbers: Sequence[Any], images: int, threads: int, scratch_bytes: int
    ) -> None:
        """A tensor among the `numbers` has one for each of the `images`. `scratch_bytes` are for each thread."""
        self.loop, self.words, self.threads, self.scratch_bytes = loop, words, threads, scratch_bytes
        if PLAIN_NUMBERS.issuperset(map(type, numbers)):
            self._table = array("f", numbers)
        else:
            self._table, words[_STEP] = _table_for_each(numbers, images), 4 * len(numbers)
        words[_TABLE], words[_SEATS] = self._table.buffer_info()[0], threads
        self.totals: torch.Tensor | None = None
        if words[_SUMS]:
            self.totals = torch.empty(words[_IMAGES], words[_SUMS], dtype=torch.float32, device=CPU)
            self._partial_sums = array("d", bytes(8 * words[_IMAGES] * words[_PARTS] * words[_SUMS]))
            words[_PARTIAL_SUMS], words[_TOTALS] = self._partial_sums.buffer_info()[0], self.totals.data_ptr()

    def run(self) -> None:
        if self.scratch_bytes:
            self.words[_SCRATCH], _memory = scratch(self.threads * self.scratch_bytes)
        run_loop(self.loop, self.words.buffer_info()[0], self.threads)


def run_all(jobs: Sequence[Job], threads: int) -> None:
    """Share jobs of one thread each among the threads."""
    most = max([job.scratch_bytes for job in jobs])
    address, _memory = scratch(threads * most)
    table = array("q", [0, 0, threads, len(jobs), address, most])
    for job in jobs:
        table.extend((job.loop, job.words.buffer_info()[0]))
    run_loop(loop_address(each_job), table.buffer_info()[0], threads)
