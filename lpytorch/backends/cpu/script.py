"""The jobs of one call, kept so that a later call of the same kind can run them without planning."""

import contextlib
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from lpytorch.backends.addresses import View
from lpytorch.backends.cpu.jobs import Job, listener
from lpytorch.backends.cpu.memory import allocate

_NAMES = {"cos": math.cos, "sin": math.sin, "inf": math.inf, "nan": math.nan}


class Script:
    """It is `complete` if each job read only the source and what jobs before it wrote: then torch took no part.

    A value with an `expression` is computed from the call's draws, ``d``.
    """

    def __init__(self, source: torch.Tensor) -> None:
        self.complete = True
        self._views: list[View] = []
        self._jobs: list[tuple[Job, list[tuple[int, int]], Callable[..., Any], int]] = []
        # While recording: the tensors behind the addresses, by their storage.
        self._buffers = {source.untyped_storage().data_ptr(): (0, source)}
        self._totals: dict[int, tuple[int, torch.Tensor]] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        outer, listener.note = listener.note, self._note
        try:
            yield
        finally:
            listener.note = outer

    def _place(self, tensor: torch.Tensor, known: dict[int, tuple[int, torch.Tensor]]) -> tuple[int, int]:
        number, start = known.get(tensor.untyped_storage().data_ptr(), (-1, tensor))
        self.complete = self.complete and number >= 0
        return number, tensor.data_ptr() - start.data_ptr()

    def _expression(self, value: Any) -> str:
        if not isinstance(value, torch.Tensor):
            return getattr(value, "expression", None) or repr(float(value))
        number, offset = self._place(value, self._totals)
        self.complete = self.complete and value.numel() == 1
        return f"sums[{number}][{offset // 4}]"

    def _note(self, job: Job, tensors: Sequence[torch.Tensor], values: Sequence[Any], totals: Any) -> None:
        last = tensors[-1]
        if job.writes:
            self._views.append(View(last.dtype, last.shape, last.stride()))
            self._buffers[last.untyped_storage().data_ptr()] = len(self._views), last
        places = [self._place(tensor, self._buffers) for tensor in tensors]
        compute = eval(f"lambda d, sums: [{', '.join(map(self._expression, values))}]", _NAMES)
        if totals is not None:
            self._totals[totals.untyped_storage().data_ptr()] = len(self._jobs), totals
        self._jobs.append((job, places, compute, math.prod(job.sums)))

    def finish(self, result: torch.Tensor) -> bool:
        """Whether running the jobs gives this result."""
        view = View(result.dtype, result.shape, result.stride())
        written = self._place(result, self._buffers) == (len(self._views), 0) and self._views[-1:] == [view]
        self._buffers, self._totals = {}, {}
        return self.complete and written

    def run(
        self, source: torch.Tensor, draws: Sequence[float], provide: Callable[..., torch.Tensor] | None
    ) -> torch.Tensor:
        """`provide` may allocate the result."""
        # Comprehensions, and tables that are never read, would make a small call a fifth slower.
        tensors, starts, last = [source], [source.data_ptr()], self._views[-1]
        for view in self._views:
            tensors.append(provide(*view) if provide and view is last else allocate(*view))
            starts.append(tensors[-1].data_ptr())
        sums: list[Any] = []
        for job, places, compute, count in self._jobs:
            addresses = []
            for number, offset in places:
                addresses.append(starts[number] + offset)
            sums.append(count and array("f", bytes(4 * count)))
            job.start(addresses, array("f", compute(draws, sums)), 0, count and sums[-1].buffer_info()[0])
        return tensors[-1]
