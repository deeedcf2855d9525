"""The planner. Steps describe themselves to a `Pipeline`, which joins them into as few passes as it can:

    pass = read a window -> formulas -> [filter or sampler] -> formulas -> write a window, and perhaps its sums

A pass runs as soon as a step cannot join it. Describing is cheap and is done on every call; what is costly to work out
is cached below, by the kind of pass. Between passes a picture stays in float, and in linear light if it was there.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch

from lpytorch.backends.choice import Stage, catch_up
from lpytorch.backends.layout import Order, order_of
from lpytorch.backends.plan import Target
from lpytorch.backends.taps import Axis, between_sizes
from lpytorch.compiler.program import Formula, Program
from lpytorch.compiler.storage import working_dtype
from lpytorch.passes.launching import MOST_CHANNELS, Filtering, Pass, Sampling
from lpytorch.passes.pixelwise import run_map
from lpytorch.passes.sampling import Sampler, copied
from lpytorch.passes.stages import Formulas
from lpytorch.passes.windows import Span, Window, whole
from lpytorch.pixel import Color, clamp, in_range

_MOST_PIXELS = 2**32


class Held(NamedTuple):
    """The picture has been decoded, and `encode` is still owed. If it is `bounded`, 0..1 is its range either way."""

    space: Any
    weighted: bool
    encode: Formula
    bounded: bool


class Log(Protocol):
    def note(self) -> None:
        """The current step has added to the pass."""

    def end(self, reason: str, shape: Sequence[int], sums: bool) -> None:
        """A pass has run."""


def _clipped(pixel: Color) -> Color:
    return tuple([clamp(channel, 0.0, 1.0) for channel in pixel])


def _in_range(pixel: Color) -> Color:
    return tuple([in_range(channel) for channel in pixel])


def check_size(height: int, width: int) -> None:
    if torch.compiler.is_compiling() or type(height * width) is not int or height * width <= 2**20:
        return
    given = os.environ.get("LPYTORCH_MAX_PIXELS") or str(_MOST_PIXELS)
    try:
        limit = float(given)
    except ValueError:
        raise ValueError(f"Expected a number of pixels in LPYTORCH_MAX_PIXELS, got {given!r}.") from None
    if height * width > limit:
        raise ValueError(
            f"Expected a result of at most {limit:.0f} pixels, got a size of {height}x{width}. "
            "If that is meant, set LPYTORCH_MAX_PIXELS higher."
        )


class Pipeline:
    """A picture, and the pass that is being put together for it.

    `dtype`, `channels`, `height` and `width` are those that the picture would have if each step had run by itself.
    """

    held: Held | None = None
    log: Log | None = None
    order: Order | None = None  # The result's layout, if not that of the original.
    # The step that chance has chosen, if one is being described. Only one such step may join a stage, since each
    # doubles the number of kernels that the stage can need.
    chance: object = None
    _chance_taken: object = None
    _overshoots = False
    _was_integer = False  # Whether the pixels are those of an integer picture, of which only the dtype has changed.
    _window: Window | None = None
    _operator: Filtering | Sampling | None = None
    _moves_only = True

    def __init__(self, picture: torch.Tensor) -> None:
        self.original = self.source = picture
        self.dtype = picture.dtype
        self.channels, self.height, self.width = picture.shape[-3:]
        self.finite = not picture.dtype.is_floating_point
        self._formulas = Formulas()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.original.shape[:-3], self.channels, self.height, self.width)

    @property
    def waiting(self) -> bool:
        return self.computes or self._window is not None

    @property
    def computes(self) -> bool:
        """Whether more than a window is waiting."""
        return len(self._formulas.links) > 0 or self._operator is not None

    @property
    def untouched(self) -> bool:
        same = self.source is self.original and self.dtype == self.original.dtype
        return same and self.held is None and not self.waiting

    def is_only(self, formula: Formula) -> bool:
        """Whether this formula is all that has been added."""
        waits = self._operator is None and self._window is None and self.dtype == self.original.dtype
        return waits and self.source is self.original and [link[0] for link in self._formulas.links] == [formula]

    def layout(self) -> Order:
        return self.order or order_of(self.original)

    def note(self) -> None:
        if self.log:
            self.log.note()

    def __copy__(self) -> "Pipeline":
        other = object.__new__(type(self))
        vars(other).update(vars(self), log=None, _formulas=self._formulas.then(Formulas()))
        return other

    # Formulas

    def apply(
        self,
        formula: Formula,
        parameters: Sequence[Any] = (),
        *,
        channels: int | None = None,
        images: Sequence[torch.Tensor] = (),
        grid: bool = False,
        fetched: bool = False,
        moves_only: bool = False,
    ) -> None:
        """``formula(pixel, *images, *parameters)``; with `grid`, it gets (x, y) before the parameters."""
        if self._overshoots:
            self.clip()
        if self.chance is not None:
            self._take_chance()
        if self.channels > MOST_CHANNELS and self._operator is not None and not images:
            self.flush("it filters each of many channels by itself")
        if fetched:
            first = len(self._formulas.images) + 1
            self._formulas.fetched += tuple(range(first, first + len(images)))
        self._formulas.add(formula, parameters, images, grid)
        self._moves_only, self.channels = self._moves_only and moves_only, channels or self.channels
        self._was_integer = False
        self.note()

    def _take_chance(self) -> None:
        if self._chance_taken is not None and self._chance_taken is not self.chance:
            self.flush("a pass holds one step that is left to chance, so that few kernels are ever compiled")
        self._chance_taken = self.chance

    def encode(self) -> None:
        """Pay what is owed, so that the pixels are as the picture's own space has them."""
        if self.held is not None:
            self._formulas.add(self.held.encode, (), (), False)
            if self._was_integer and self.held.bounded:  # A curve is cheaper within 0..1.
                self._formulas.add(_in_range, (), (), False)
            self.held, self._moves_only = None, False

    def may_overshoot(self) -> None:
        """Integers would be clipped here. That is done once another step follows."""
        self._overshoots = not self.dtype.is_floating_point

    def end_step(self) -> None:
        if self.held is not None and not self.held.bounded:
            self.may_overshoot()

    def clip(self) -> None:
        if self._overshoots:
            if self.held is not None and not self.held.bounded:
                self.encode()
            self._formulas.add(_clipped, (), (), False)
            self._overshoots = self._moves_only = False

    def set_dtype(self, dtype: torch.dtype) -> None:
        self.clip()
        self.dtype, self._was_integer = dtype, dtype.is_floating_point and not self.dtype.is_floating_point
        self.note()

    # Windows

    def _movable_window(self) -> Window:
        formulas = self._formulas
        if formulas.pinned and formulas.portable and self._operator is None and self._window is None:
            self._operator, self._formulas = Sampling(formulas, whole(self.height, self.width), copied), Formulas()
        elif formulas.pinned or (isinstance(self._operator, Sampling) and len(self._operator.fields) > 0):
            self.flush("a step that depends on where a pixel is comes before a crop or a flip")
        self.note()
        return self._window or whole(self.height, self.width)

    def crop(self, top: Any, left: Any, height: int, width: int) -> None:
        """The box must lie inside the picture."""
        down, across = self._movable_window()
        self._window, self.height, self.width = (down.crop(top, height), across.crop(left, width)), height, width

    def flip(self, dim: int, sign: Any = -1) -> None:
        """Along dimension -2 or -1, where `sign` is -1 and not 1."""
        down, across = self._movable_window()
        self._window = (down.flip(sign), across) if dim == -2 else (down, across.flip(sign))

    # Operators

    def make_room(self, *, for_filter: bool = False, for_formulas: bool = True, for_flips: bool = True) -> None:
        """End the pass unless it can take an operator. Call it before decoding, so that the operator's pass decodes."""
        flipped = self._window is not None and any(type(span.step) is not int or span.step < 0 for span in self._window)
        # A sampler that only copies is there for a window, which a filter can take itself.
        gives_way = for_filter and isinstance(self._operator, Sampling) and self._operator.sampler is copied
        if self._operator is not None and not gives_way:
            self.flush("each resampling stays a resampling, since merging two would change the picture")
        elif self._formulas.pinned and (self._window is not None or not for_filter):
            self.flush("a step that depends on where a pixel is comes before one that moves pixels")
        elif (flipped and not for_flips) or (
            self._formulas.links and (not for_formulas or self.channels > MOST_CHANNELS)
        ):
            self.flush("the next step reads each pixel several times, or in an order of its own")

    def _open(self, box: Sequence[Any] | None, height: int, width: int) -> tuple[Formulas, Window]:
        check_size(height, width)
        down, across = self._window or whole(self.height, self.width)
        if box is not None:
            down, across = down.crop(box[0], box[2]), across.crop(box[1], box[3])
        before = self._formulas if self._operator is None else self._operator.before.then(self._formulas)
        self._formulas, self._window, self.height, self.width = Formulas(), None, height, width
        self._was_integer = False
        self.note()
        return before, (down, across)

    def filter(
        self, make: Callable[[Span, int], Axis], height: int, width: int, box: Sequence[Any] | None = None
    ) -> None:
        """``make(span, dim)`` gives the filter for each axis of the (top, left, height, width) `box`."""
        self.clip()
        self.make_room(for_filter=True)
        before, (down, across) = self._open(box, height, width)
        self._operator = Filtering(before, make(down, -2), make(across, -1))
        if type(down.step) is not int or type(across.step) is not int or down.step < 0 or across.step < 0:
            self._window = Span(0, down.step, height), Span(0, across.step, width)  # Filters are symmetric.
        self._chance_taken, self._moves_only = None, False

    def vary_filter(self, given: Sequence[Any], resized: Sequence[Any]) -> None:
        """Let a later call change the (height, width) that the pass's resampling takes, and the one it gives."""
        assert isinstance(self._operator, Filtering)
        before, *axes = self._operator
        self._operator = Filtering(before, *map(between_sizes, axes, given, resized))

    def sample(
        self,
        sampler: Sampler,
        settings: Sequence[Any],
        height: int,
        width: int,
        box: Sequence[Any] | None = None,
        fields: Sequence[torch.Tensor] = (),
        blends: bool = False,
        fill: Sequence[float] = (),
    ) -> None:
        self.clip()
        self.make_room()
        if self.chance is not None:
            self._take_chance()
        self._operator = Sampling(*self._open(box, height, width), sampler, fields, [*settings, *fill], len(fill) < 2)
        self._moves_only = self._moves_only and not blends

    # Running

    def sums(self, formula: Formula, reason: str, upcoming: Sequence[Any] = ()) -> torch.Tensor:
        """The sums of a formula over each picture, as [..., sums]. Call `catch_up` before torch reads them.

        `upcoming` are settings that the next pass will need. They are worked out in one launch with those of this one.
        """
        self.clip()
        if self.waiting:
            sums: torch.Tensor = self.flush(reason, formula, upcoming)
            return sums
        if self.log:
            self.log.end(reason, self.shape, True)
        alone: torch.Tensor = run_map(Stage(Program(formula, None), [self.source], ()), Target(may_wait=True))[1]
        return alone

    def flush(self, reason: str, sums: Formula | None = None, upcoming: Sequence[Any] = ()) -> Any:
        """Run the pass, if there is one. Its result is the next one's source."""
        if not self.waiting:
            return None
        dtype = self.source.dtype if self._moves_only else working_dtype(self.source.dtype, self.dtype)
        self.source, found = self._pass(dtype, sums, upcoming).run(tuple(range(self.source.ndim)))
        self._formulas, self._operator, self._window = Formulas(), None, None
        self._chance_taken, self._moves_only = None, True
        if self.log:
            self.log.end(reason, self.shape, sums is not None)
        return found

    def current(self, reason: str) -> torch.Tensor:
        """The picture as it stands, `held` or not, for a step that reads it beside the pixel so far."""
        self.clip()
        self.flush(reason)
        return self.source

    def result(self, reason: str = "the recipe ends", out: torch.Tensor | None = None) -> torch.Tensor:
        """The finished picture, in new memory laid out like the original.

        A kernel writes to `out` if it can. Only then is `out` the result, and it may still await `catch_up`.
        """
        self.encode()
        result: torch.Tensor = self._pass(self.dtype).run(self.layout(), out)[0]
        if self.log:
            self.log.end(reason, self.shape, False)
        if result is not out:
            catch_up()
        return result

    def _pass(self, dtype: torch.dtype, sums: Formula | None = None, upcoming: Sequence[Any] = ()) -> Pass:
        return Pass(
            self.source, self._operator, self._formulas, self._window, (self.height, self.width), dtype, sums, upcoming
        )
