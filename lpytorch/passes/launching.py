"""A pass that has been put together, and running it on the operator that it needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.choice import Stage, catch_up
from lpytorch.backends.layout import Order, in_order
from lpytorch.backends.plan import Target
from lpytorch.backends.taps import Axis
from lpytorch.compiler.program import Formula, Program
from lpytorch.compiler.storage import rearrange
from lpytorch.passes.drawn import settle
from lpytorch.passes.pixelwise import Results, run_map
from lpytorch.passes.sampling import Sampler, copied, windowed
from lpytorch.passes.separable import run_filter
from lpytorch.passes.stages import Formulas
from lpytorch.passes.windows import Span, Window, whole
from lpytorch.pixel import Traced

# A kernel's code grows with the channels. Beyond this many, an operator takes each channel as a picture of its own.
MOST_CHANNELS = 8


class Filtering(NamedTuple):
    before: Formulas
    down: Axis
    across: Axis


class Sampling(NamedTuple):
    before: Formulas
    window: Window
    sampler: Sampler
    fields: Sequence[torch.Tensor] = ()
    settings: Sequence[Any] = ()
    alike: bool = True  # Whether it treats all channels alike.


class Pass(NamedTuple):
    """`window` is the part of the operator's result that is written, and `upcoming` are settings of the next pass."""

    source: torch.Tensor
    operator: Filtering | Sampling | None
    after: Formulas
    window: Window | None
    size: tuple[int, int]
    dtype: torch.dtype
    sums: Formula | None
    upcoming: Sequence[Any]

    def run(self, order: Order, out: torch.Tensor | None = None) -> Results:
        work = self._with_window_taken()
        operator, source = work.operator, work.source
        if (
            operator is None
            and not work.after.links
            and work.dtype == source.dtype
            and work.sums is None
            and out is None
        ):
            catch_up()
            laid_out = rearrange(lambda values: in_order(values, order), source)
            return laid_out.clone() if source.permute(order).is_contiguous() else laid_out, None
        if (
            source.shape[-3] > MOST_CHANNELS
            and operator is not None
            and not (work.after.links or operator.before.links)
            and getattr(operator, "alike", True)
        ):
            catch_up()
            if isinstance(operator, Sampling):
                fields = [field.unsqueeze(-4).expand(*source.shape[:-2], -1, -1, -1) for field in operator.fields]
                work = work._replace(operator=operator._replace(fields=fields))
            planes = work._replace(source=source.unsqueeze(-3))._launch(
                Target(work.size, tuple(range(source.ndim + 1))), None
            )[0]
            return rearrange(lambda values: in_order(values.squeeze(-3), order), planes), None
        return work._launch(Target(work.size, order, None if out is None or out.ndim > 4 else out.stride(), True), out)

    def _with_window_taken(self) -> "Pass":
        """Without an operator, a known crop is a view of the source, and any other window needs a sampler."""
        if self.operator is not None or self.window is None:
            return self
        source, (down, across) = self.source, self.window
        if all([isinstance(value, (int, torch.SymInt)) for value in (*down, *across)]):  # noqa: C419
            source = source.narrow(-2, down.low, down.size).narrow(-1, across.low, across.size)
            if down.step > 0 and across.step > 0:
                return Pass(source, None, self.after, None, *self[4:])
            down, across = Span(0, down.step, down.size), Span(0, across.step, across.size)
        return Pass(source, Sampling(Formulas(), (down, across), copied), self.after, None, *self[4:])

    def _launch(self, target: Target, out: torch.Tensor | None) -> Results:
        operator, after = self.operator, self.after
        down, across = self.window or whole(*self.size)
        if isinstance(operator, Filtering):
            before, vertical, horizontal = operator.before, down.of(operator.down), across.of(operator.across)
            groups = (vertical.values(), horizontal.values(), before.parameters, after.parameters, self.upcoming)
            rows, columns, first, last, _ = _settled(*groups)
            return run_filter(
                Stage(_program(before, torch.float32, None), [self.source, *before.images], first),
                vertical.with_values(rows),
                horizontal.with_values(columns),
                Stage(_program(after, self.dtype, self.sums), after.images, last),
                target,
                out,
            )
        if operator is not None:
            before, window, sampler, fields, settings, _ = operator
            read = Formulas()
            values = [*down, *across, *window[0], *window[1], *before.parameters, *settings]
            read.add(windowed(sampler, len(fields), before.as_link()), values, [*before.images, *fields], True)
            read.fetched = (0, *before.fetched)
            after = read.then(after)
        parameters = _settled(after.parameters, self.upcoming)[0]
        return run_map(
            Stage(_program(after, self.dtype, self.sums), [self.source, *after.images], parameters), target, out
        )


def _program(formulas: Formulas, dtype: torch.dtype, sums: Formula | None) -> Program:
    return Program(formulas.formula(), dtype, sums, formulas.fetched, formulas.grid)


def _settled(*groups: Sequence[Any]) -> Sequence[Any]:
    values = [value for group in groups for value in group]
    if not any([isinstance(value, Traced) for value in values]):  # noqa: C419
        return groups
    found = iter(settle(values))
    return [[next(found) for _ in group] for group in groups]
