"""The jobs of one call, kept so that a later call of the same kind can run them without planning."""

import contextlib
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.addresses import View, readable
from lpytorch.backends.cpu.jobs import CPU, Job, listener
from lpytorch.backends.cpu.memory import allocate

_NAMES = {"cos": math.cos, "sin": math.sin, "inf": math.inf, "nan": math.nan}


class _Step(NamedTuple):
    """A job with the means to compute its values, or else a call of torch. `places` are (buffer, offset)."""

    job: Job | None
    function: Callable[..., Any]
    places: list[tuple[int, int]]
    output: View | None
    sums: int = 0


class Script:
    """It is `complete` if each step read only the source and what steps before it wrote: then nothing else took part.

    A value with an `expression` is computed from the call's draws, ``d``. With `any_size`, later sources may have other
    sides and strides, so only a first job that resamples may read them.
    """

    def __init__(self, source: torch.Tensor, any_size: bool) -> None:
        self.complete, self._any_size = True, any_size
        self._views: list[View] = []
        self._steps: list[_Step] = []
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

    def _add_buffer(self, tensor: torch.Tensor) -> View:
        self._views.append(_view(tensor))
        self._buffers[tensor.untyped_storage().data_ptr()] = len(self._views), tensor
        return self._views[-1]

    def _is_last_buffer(self, tensor: torch.Tensor) -> bool:
        return self._place(tensor, self._buffers) == (len(self._views), 0) and self._views[-1:] == [_view(tensor)]

    def _note(self, job: Job, tensors: Sequence[torch.Tensor], values: Sequence[Any], totals: Any) -> None:
        output = self._add_buffer(tensors[-1]) if job.writes else None
        places = [self._place(tensor, self._buffers) for tensor in tensors]
        if self._any_size and any(number == 0 for number, _ in places):
            self.complete = self.complete and not self._steps and job.source_words is not None and places[0] == (0, 0)
        compute = eval(f"lambda d, sums: [{', '.join(map(self._expression, values))}]", _NAMES)
        if totals is not None:
            self._totals[totals.untyped_storage().data_ptr()] = len(self._steps), totals
        self._steps.append(_Step(job, compute, places, output, math.prod(job.sums)))

    def note_call(self, function: Callable[..., torch.Tensor], given: torch.Tensor, result: torch.Tensor) -> None:
        self.complete = self._is_last_buffer(given) and self.complete
        self._steps.append(_Step(None, function, [], self._add_buffer(result)))

    def finish(self, result: torch.Tensor) -> bool:
        """Whether running the steps gives this result."""
        written = self._is_last_buffer(result)
        self._buffers, self._totals = {}, {}
        return self.complete and written

    def run(
        self, source: torch.Tensor, draws: Sequence[float], provide: Callable[..., torch.Tensor] | None
    ) -> torch.Tensor:
        """`provide` may allocate the result."""
        # Comprehensions, and tables that are never read, would make a small call a fifth slower.
        tensors, starts, last = [source], [source.data_ptr()], self._views[-1]
        sums: list[Any] = []
        for job, function, places, view, count in self._steps:
            sums.append(count and array("f", bytes(4 * count)))
            if view is not None:
                make = provide if provide and view is last else allocate
                tensors.append(make(*view) if job else _laid_out(function(tensors[-1]), view))
                starts.append(tensors[-1].data_ptr())
            if job:
                job, addresses = job.for_source(source) if self._any_size and len(sums) == 1 else job, []
                for number, offset in places:
                    addresses.append(starts[number] + offset)
                job.start(addresses, array("f", function(draws, sums)), 0, count and sums[-1].buffer_info()[0])
        return tensors[-1]


def _view(tensor: torch.Tensor) -> View:
    return View(tensor.dtype, tensor.shape, tensor.stride())


def _laid_out(tensor: torch.Tensor, view: View) -> torch.Tensor:
    """What torch has made, as the jobs that follow expect it."""
    return readable(tensor, CPU) if _view(tensor) == view else allocate(*view).copy_(tensor)
