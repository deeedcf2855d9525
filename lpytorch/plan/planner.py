"""The planner. Each op's rule describes itself to a `Planner`, which joins the ops into as few passes as it can:

    pass = read a window -> formulas -> [filter or sampler] -> formulas -> write a window, and perhaps its sums

It sees no number and no pixel, only `Slot`s that stand for them. Between passes a picture stays in float, and in linear
light if it was there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import working_dtype
from lpytorch.pixel import Color, clamp, in_range
from lpytorch.plan.formulas import Formulas
from lpytorch.plan.layout import Order
from lpytorch.plan.ops import Form, Kind
from lpytorch.plan.plan import HEIGHT, SOURCE, WIDTH, Call, Pass, Plan
from lpytorch.plan.samplers import Sampler, copied, windowed
from lpytorch.plan.slots import Slot, SlotTable
from lpytorch.plan.taps import Axis
from lpytorch.plan.windows import Span, Window, whole
from lpytorch.plan.work import OFFSET, AxisKind, Filter, Work, unbind

# A kernel's code grows with the channels. Beyond this many, a resampling takes each channel as a picture of its own.
_MOST_CHANNELS = 8


class PendingEncode(NamedTuple):
    """The picture is in linear light, and `encode` turns it back. If it is `bounded`, its range is 0..1 either way."""

    space: Any
    weighted: bool
    encode: Formula
    bounded: bool


class _Filtering(NamedTuple):
    before: Formulas
    down: Axis
    across: Axis


class _Sampling(NamedTuple):
    before: Formulas
    window: Window
    sampler: Sampler
    fields: Sequence[Slot] = ()
    settings: Sequence[Any] = ()
    alike: bool = True  # Whether it treats all channels alike.


def _clipped(pixel: Color) -> Color:
    return tuple([clamp(channel, 0.0, 1.0) for channel in pixel])


def _in_range(pixel: Color) -> Color:
    return tuple([in_range(channel) for channel in pixel])


def _is_flipped(window: Window) -> bool:
    return any([type(span.step) is not int or span.step < 0 for span in window])  # noqa: C419


def _outputs(axis: Axis, span: Span) -> tuple[AxisKind, list[Any]]:
    return unbind(axis._replace(size=span.size, low=span.low, step=span.step))


class Planner:
    """The passes so far, and the one that is being put together.

    `dtype`, `channels`, `height` and `width` are those that the picture would have if each step had run by itself.
    """

    def __init__(self, form: Form, numbers: int) -> None:
        self.slots = SlotTable(WIDTH + 1 + numbers)
        self.source, self.height, self.width = [Slot(self.slots, index) for index in (SOURCE, HEIGHT, WIDTH)]
        self.dtype, self.channels, self.order = form
        self.stored_dtype = form.dtype  # That of `source`.
        self.finite = not form.dtype.is_floating_point
        self.pending_encode: PendingEncode | None = None
        self.saved: list[tuple[Slot, PendingEncode | None]] = []  # Earlier pictures that a later op will read.
        self.tasks: list[Pass | Call] = []
        self._op = self._optional_step = 0
        self._overshoots = False
        self.is_in_range = False  # Whether the floats are known to lie in 0..1, as an integer picture's do.
        self._begin_pass()

    def _begin_pass(self) -> None:
        self._formulas, self._moves_only, self._optional_step_taken = Formulas(), True, 0
        self._window: Window | None = None
        self._is_view = True  # Whether all pictures of a batch have the same window.
        self._resampling: _Filtering | _Sampling | None = None
        self._ops: list[int] = []

    def take(self, place: int, kind: Kind, first_slot: int) -> int:
        """Plan one op, and give the slot that follows its numbers."""
        self._op, (rule, options, count, self._optional_step) = place, kind
        rule(self, *options, *[Slot(self.slots, first_slot + i) for i in range(count)])
        if self.pending_encode is not None and not self.pending_encode.bounded:
            self.may_overshoot()
        return first_slot + count

    def _note(self) -> None:
        if self._op not in self._ops:
            self._ops.append(self._op)

    @property
    def computes(self) -> bool:
        """Whether the open pass does more than take a window."""
        return len(self._formulas.links) > 0 or self._resampling is not None

    @property
    def is_open(self) -> bool:
        return self.computes or self._window is not None

    # Formulas

    def apply(
        self,
        formula: Formula,
        parameters: Sequence[Any] = (),
        *,
        channels: int | None = None,
        images: Sequence[Slot] = (),
        grid: bool = False,
        fetched: bool = False,
        moves_only: bool = False,
    ) -> None:
        """``formula(pixel, *images, *parameters)``; with `grid`, it gets (x, y) before the parameters."""
        self.clip()
        self._take_optional_step()
        if self.channels > _MOST_CHANNELS and self._resampling is not None and not images:
            self.end_pass("it filters each of many channels by itself")
        if fetched:
            first = len(self._formulas.images) + 1
            self._formulas.fetched += tuple(range(first, first + len(images)))
        self._formulas.add(formula, parameters, images, grid)
        self._moves_only, self.channels = self._moves_only and moves_only, channels or self.channels
        self.is_in_range = False
        self._note()

    def _take_optional_step(self) -> None:
        """A pass holds at most one optional step. Otherwise k optional steps would need 2^k kernels."""
        if self._optional_step:
            if self._optional_step_taken not in (0, self._optional_step):
                self.end_pass("a pass holds at most one optional step, so that few kernels are ever compiled")
            self._optional_step_taken = self._optional_step

    def encode(self) -> None:
        """Append the deferred encode, so that the pixels are in the picture's own space again."""
        if self.pending_encode is not None:
            self._formulas.add(self.pending_encode.encode, (), (), False)
            if self.is_in_range and self.pending_encode.bounded:  # A curve is cheaper within 0..1.
                self._formulas.add(_in_range, (), (), False)
            self.pending_encode, self._moves_only = None, False

    def may_overshoot(self) -> None:
        """Integers would be clipped here. That is done once another step follows."""
        self._overshoots = not self.dtype.is_floating_point

    def clip(self) -> None:
        if self._overshoots:
            if self.pending_encode is not None and not self.pending_encode.bounded:
                self.encode()
            self._formulas.add(_clipped, (), (), False)
            self._overshoots = self._moves_only = False

    def set_dtype(self, dtype: torch.dtype) -> None:
        self.clip()
        self.dtype, self.is_in_range = dtype, dtype.is_floating_point and not self.dtype.is_floating_point
        self._note()

    # Windows

    def _movable_window(self) -> Window:
        formulas = self._formulas
        if formulas.pinned and formulas.portable and self._resampling is None and self._window is None:
            self._resampling, self._formulas = _Sampling(formulas, whole(self.height, self.width), copied), Formulas()
        elif formulas.pinned or (isinstance(self._resampling, _Sampling) and len(self._resampling.fields) > 0):
            self.end_pass("a step that depends on where a pixel is comes before a crop or a flip")
        self._note()
        return self._window or whole(self.height, self.width)

    def crop(self, is_shared: bool, top: Any, left: Any, height: Slot, width: Slot) -> None:
        """The box must lie inside the picture. Unless it `is_shared`, each picture of a batch has its own corner."""
        down, across = self._movable_window()
        self._window, self.height, self.width = (down.crop(top, height), across.crop(left, width)), height, width
        self._is_view = self._is_view and is_shared

    def flip(self, dim: int, sign: Any = -1) -> None:
        """Along dimension -2 or -1, where `sign` is -1 and not 1."""
        down, across = self._movable_window()
        self._window = (down.flip(sign), across) if dim == -2 else (down, across.flip(sign))

    # Resampling

    def make_room(self, *, for_filter: bool = False, for_formulas: bool = True, for_flips: bool = True) -> None:
        """End the pass unless it can take a resampling. Call it before decoding, so that the new pass decodes."""
        # A sampler that only copies is there for a window, which a filter can take itself.
        gives_way = for_filter and isinstance(self._resampling, _Sampling) and self._resampling.sampler is copied
        if self._resampling is not None and not gives_way:
            self.end_pass("each resampling stays a resampling, since merging two would change the picture")
        elif self._formulas.pinned and (self._window is not None or not for_filter):
            self.end_pass("a step that depends on where a pixel is comes before one that moves pixels")
        elif (self._window is not None and _is_flipped(self._window) and not for_flips) or (
            self._formulas.links and (not for_formulas or self.channels > _MOST_CHANNELS)
        ):
            self.end_pass("the next step reads each pixel several times, or in an order of its own")

    def _take_input(self, box: Sequence[Slot], height: Slot, width: Slot) -> tuple[Formulas, Window]:
        down, across = self._window or whole(self.height, self.width)
        if box:
            down, across = down.crop(box[0], box[2]), across.crop(box[1], box[3])
        before = self._formulas if self._resampling is None else self._resampling.before.then(self._formulas)
        self._formulas, self._window, self.height, self.width = Formulas(), None, height, width
        self.is_in_range = False
        self._note()
        return before, (down, across)

    def filter(self, make: Callable[[Span, int], Axis], height: Slot, width: Slot, box: Sequence[Slot] = ()) -> None:
        """``make(span, dim)`` gives the filter for each axis of the (top, left, height, width) `box`."""
        self.clip()
        self.make_room(for_filter=True)
        before, (down, across) = self._take_input(box, height, width)
        self._resampling = _Filtering(before, make(down, -2), make(across, -1))
        if _is_flipped((down, across)):  # Filters are symmetric, so the flip can come after.
            self._window = Span(0, down.step, height), Span(0, across.step, width)
        self._optional_step_taken, self._moves_only = 0, False

    def sample(
        self,
        sampler: Sampler,
        settings: Sequence[Any],
        height: Slot,
        width: Slot,
        box: Sequence[Slot] = (),
        fields: Sequence[Slot] = (),
        blends: bool = False,
        fill: Sequence[Slot] = (),
    ) -> None:
        self.clip()
        self.make_room()
        self._take_optional_step()
        before, window = self._take_input(box, height, width)
        self._resampling = _Sampling(before, window, sampler, fields, [*settings, *fill], len(fill) < 2)
        # A fill of the picture's present dtype may not fit the dtype that its pixels are stored in.
        self._moves_only = self._moves_only and not blends and not (fill and self.dtype != self.stored_dtype)

    # Ending passes

    def call(
        self, function: Callable[..., Sequence[Any]], count: int, *arguments: Any, shown: bool = False
    ) -> list[Slot]:
        """Let torch compute `count` values before the open pass runs. `explain` lists the call if it is `shown`."""
        results = [self.slots.new() for _ in range(count)]
        ops = (self._op,) if shown else ()
        self.tasks.append(Call(function, self.slots.indices(arguments), self.slots.indices(results), ops))
        return results

    def sums(self, formula: Formula, reason: str) -> Slot:
        """The sums of a formula over each picture, as [..., sums]. The open pass finds them as it writes."""
        self.clip()
        writes = self.is_open
        self._ops = [*[op for op in self._ops if op != self._op], self._op]
        if writes:
            return self._add_pass(reason, self._working_dtype(), self._planar(), formula)
        self._formulas.add(formula, (), (), False)
        return self._add_pass(reason, None, self._planar())

    def end_pass(self, reason: str) -> None:
        if self.is_open:
            self._add_pass(reason, self._working_dtype(), self._planar())

    def current(self, reason: str) -> Slot:
        """The picture as it stands, in linear light or not, for a step that reads it beside the pixel so far."""
        self.clip()
        self.end_pass(reason)
        return self.source

    def stored(self, reason: str) -> Slot:
        """The picture as a lone step would return it: encoded, and rounded to its dtype."""
        self.encode()
        if self.is_open or self.stored_dtype != self.dtype:
            self._add_pass(reason, self.dtype, self._planar())
        self._overshoots, self.finite = False, not self.dtype.is_floating_point
        return self.source

    def finish(self) -> Plan:
        self.encode()
        self._add_pass("the recipe ends", self.dtype, self.order)
        return Plan.of(self.slots.constants, self.slots.arithmetic, self.tasks)

    def _working_dtype(self) -> torch.dtype:
        return self.stored_dtype if self._moves_only else working_dtype(self.stored_dtype, self.dtype)

    def _planar(self) -> Order:
        return tuple(range(len(self.order)))

    def _add_pass(self, reason: str, dtype: torch.dtype | None, order: Order, sums: Formula | None = None) -> Slot:
        """Close the open pass, and give the slot of its sums. Without a `dtype` it writes only those."""
        resampling, after, (down, across) = (
            self._resampling,
            self._formulas,
            self._window or whole(self.height, self.width),
        )
        if resampling is None and (_is_flipped((down, across)) or not self._is_view):
            resampling, (down, across) = _Sampling(Formulas(), (down, across), copied), whole(self.height, self.width)
        by_plane = self.channels > _MOST_CHANNELS and resampling is not None and sums is None
        by_plane = by_plane and resampling is not None and not (after.links or resampling.before.links)

        filtering, reads, images, numbers, is_placed = None, (down, across), [self.source], [], False
        if isinstance(resampling, _Filtering):
            (vertical, first), (horizontal, second) = (
                _outputs(resampling.down, down),
                _outputs(resampling.across, across),
            )
            before, is_placed = resampling.before, resampling.before.grid
            images, numbers = [*images, *before.images], [*first, *second, *before.parameters]
            filtering = Filter(vertical, horizontal, before.program(torch.float32), len(images), len(before.parameters))
        elif resampling is not None:
            before, reads, sampler, fields, settings, alike = resampling
            reading, values = Formulas(), [*down, *across, *reads[0], *reads[1], *before.parameters, *settings]
            reading.add(windowed(sampler, len(fields), before.as_link()), values, [*before.images, *fields], True)
            reading.fetched = (0, *before.fetched)
            after, by_plane, is_placed = reading.then(after), by_plane and alike, before.grid
        copies = resampling is None and not after.links and dtype == self.stored_dtype and sums is None

        result, totals = self.slots.new(), self.slots.new()
        height, width = self.slots.indices([self.height, self.width])
        slots = self.slots.indices([*numbers, *after.parameters])
        box = () if filtering else self.slots.indices([reads[0].low, reads[1].low, reads[0].size, reads[1].size])
        corner = (slots[OFFSET], slots[filtering.down.numbers + OFFSET]) if filtering else box[:2]
        self.tasks.append(
            Pass(
                work=None if copies else Work(after.program(dtype, sums), filtering),
                images=self.slots.indices([*images, *after.images]),
                numbers=slots,
                reads=box,
                corner=() if is_placed else corner,
                is_crop=resampling is None and self._window is not None,
                by_plane=by_plane,
                size=(height, width),
                order=order,
                result=result.index,
                sums=totals.index,
                channels=self.channels,
                ops=tuple(self._ops),
                reason=reason,
            )
        )
        if dtype is not None:
            self.source, self.stored_dtype = result, dtype
        self._begin_pass()
        return totals


def _plan(kinds: tuple[Kind, ...], form: Form) -> Plan:
    planner, first_slot = Planner(form, sum([count for _, _, count, _ in kinds])), WIDTH + 1
    for place, kind in enumerate(kinds):
        first_slot = planner.take(place, kind, first_slot)
    return planner.finish()


_cached_plan = functools.lru_cache(maxsize=4096)(_plan)


def plan_for(kinds: tuple[Kind, ...], form: Form) -> Plan:
    """The plan for ops of these kinds. It is a pure function of its arguments, and is worked out once for each."""
    return _plan(kinds, form) if torch.compiler.is_dynamo_compiling() else _cached_plan(kinds, form)
