"""Running jobs: giving each its numbers, its scratch memory and its sums."""

import functools
from array import array
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from lpytorch.backends.addresses import readable
from lpytorch.backends.cpu import native
from lpytorch.backends.cpu.map_loop import each_job
from lpytorch.backends.cpu.memory import scratch
from lpytorch.backends.cpu.threads import run_loop
from lpytorch.backends.cpu.tiles import Tiling
from lpytorch.backends.torch_state import CPU
from lpytorch.plan.columns import PLAIN_NUMBERS, table_of

_TABLE, _STEP, _THREADS, _PARTIAL_SUMS, _TOTALS, _SCRATCH, _SUMS, _PARTS, _IMAGES = map(
    Tiling._fields.index,
    ("table", "table_step", "threads", "partial_sums", "totals", "scratch", "sums", "parts", "images"),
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


# A loop's address; the words that it reads before the operands, which start with a `Tiling`; its threads; and the bytes
# of scratch memory for each of them.
Start: TypeAlias = tuple[int, "array[int]", int, int]


class LoopJob:
    """A loop and the words that it reads. It keeps alive what they point to."""

    __slots__ = ("_partial_sums", "_table", "start", "totals", "words")

    def __init__(
        self, start: Start, operands: list[int], numbers: Sequence[Any], images: int, totals: Any = None
    ) -> None:
        """A tensor among the `numbers` has one for each of the `images`."""
        self.start, self.totals = start, totals
        self.words = words = start[1] + array("q", operands)
        if PLAIN_NUMBERS.issuperset(map(type, numbers)):
            self._table = array("f", numbers)
        else:
            self._table, words[_STEP] = _table_for_each(numbers, images), 4 * len(numbers)
        words[_TABLE] = self._table.buffer_info()[0]
        if words[_SUMS]:
            if totals is None:
                self.totals = torch.empty(words[_IMAGES], words[_SUMS], dtype=torch.float32, device=CPU)
            self._partial_sums = array("d", bytes(8 * words[_IMAGES] * words[_PARTS] * words[_SUMS]))
            words[_PARTIAL_SUMS], words[_TOTALS] = self._partial_sums.buffer_info()[0], self.totals.data_ptr()

    def run(self) -> None:
        (loop, _, threads, scratch_bytes), words = self.start, self.words
        words[_THREADS], (words[_SCRATCH], _memory) = threads, scratch(threads * scratch_bytes)
        run_loop(loop, words.buffer_info()[0], threads)

    def addresses(self) -> list[int]:
        return [self.words.buffer_info()[0]]


class GroupLoopJobs:
    """A job for each picture of a group, as the rows of a table. Operands and numbers may be columns."""

    def __init__(self, start: Start, operands: list[Any], numbers: Sequence[Any], count: int, totals: Any) -> None:
        numbers = [value.item() if isinstance(value, torch.Tensor) else value for value in numbers]
        self.start, self.totals, self._table = start, totals, table_of(numbers, count, "f")
        self.words = table_of([*start[1], *operands], count, "q")
        self.words[:, _TABLE] = _row_addresses(self._table)
        if totals is not None:
            self._partial_sums = np.zeros((count, start[1][_PARTS] * start[1][_SUMS]))
            self.words[:, _PARTIAL_SUMS] = _row_addresses(self._partial_sums)
            self.words[:, _TOTALS] = totals.data_ptr().values

    def addresses(self) -> list[int]:
        return _row_addresses(self.words)


def _row_addresses(table: np.ndarray) -> list[int]:
    first, step = table.ctypes.data, table.strides[0]
    return [first + row * step for row in range(len(table))]


def run_all(jobs: Sequence[LoopJob | GroupLoopJobs], threads: int) -> None:
    """Share jobs of one thread each among the threads."""
    most = max([job.start[3] for job in jobs])
    address, _memory = scratch(threads * most)
    pairs = [word for job in jobs for words in job.addresses() for word in (job.start[0], words)]
    table = array("q", [0, 0, threads, len(pairs) // 2, address, most, *pairs])
    run_loop(loop_address(each_job), table.buffer_info()[0], threads)
