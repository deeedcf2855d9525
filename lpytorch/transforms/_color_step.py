"""Declaring a colour step: a formula, the space that it works in, and the ranges that it draws from."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.functional.color.formulas import add_formula
from lpytorch.image.checks import check_number, numbers_in
from lpytorch.image.picture import Picture
from lpytorch.plan.columns import PLAIN_NUMBERS, larger, smaller
from lpytorch.recipe.dice import Dice
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import Params
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import PictureTransform


class Uniform(NamedTuple):
    """A setting that is drawn evenly from a range, by default this one. With `reciprocal`, one over it is."""

    low: float = -math.inf
    high: float = math.inf
    attribute: str | None = None  # That of the step which holds the range, if it has another name than the setting.
    reciprocal: bool = False


def check_range(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> tuple[float, float]:
    values = numbers_in(value)
    if len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"Expected {name} as a (lowest, highest) pair, got {value!r}.")
    return check_number(values[0], name, low, high), check_number(values[1], name, low, high)


class ColorStep(PictureTransform):
    """It gets its draws, groups, gradients and record from its declaration, and kernels can skip it.

    A step that has a function in `lpytorch.functional` defines `_add` by that function's op, in place of a formula.
    """

    works_in: SpaceLike = "linear_srgb"
    draws: Mapping[str, Uniform] = {}
    formula: Callable[..., Any]  # ``formula(pixel, **settings)``
    _skips = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "formula" in vars(cls) and "__init__" not in vars(cls):
            cls.__init__, cls._has_coin = _from_ranges, True  # type: ignore[method-assign]

    def _ranges(self) -> dict[str, Sequence[float] | None]:
        return {name: getattr(self, drawn.attribute or name) for name, drawn in self.draws.items()}

    @property
    def _has_ranges(self) -> bool:
        return any(self._ranges().values())

    def _draw(self, dice: Dice) -> Params:
        params: Params = self._ranges()
        ranges = {name: bounds for name, bounds in params.items() if bounds}
        inverted = [name for name, drawn in self.draws.items() if drawn.reciprocal]
        even = {**ranges, **{name: (1e6 / ranges[name][1], 1e6 / ranges[name][0]) for name in inverted}}
        params.update(zip(ranges, dice.uniforms(*even.values()), strict=True))
        for name in ranges if inverted else ():
            value = params[name] = 1e6 / params[name] if name in inverted else params[name]
            if type(value) in PLAIN_NUMBERS:  # Rounding may have carried it just past a limit that is checked.
                params[name] = smaller(larger(value, ranges[name][0]), ranges[name][1])
        return params

    def make_params(self, flat_inputs: list[Any]) -> Params:
        """No class of torchvision's tosses a declared step's coin, so it is tossed here."""
        if not self._has_coin or (self.per_sample and Sample([list(flat_inputs)]).batch()):
            return super().make_params(flat_inputs)
        return {"chosen": bool(torch.rand(1) < self.p), **super().make_params(flat_inputs)}

    def _arguments(self) -> dict[str, Any]:
        return {**(self._ranges() if type(self).__init__ is _from_ranges else {}), **super()._arguments()}

    def _add(self, picture: Picture, params: Params) -> None:
        add_formula(picture, self.formula, {name: params[name] for name in self.draws}, self.space, self.works_in)


def _from_ranges(
    self: Any, *ranges: Any, p: float = 1.0, per_sample: bool = False, space: Any = "srgb", **named: Any
) -> None:
    """The constructor of a step that is only declared. It takes a range or a number for each of its draws."""
    PictureTransform.__init__(self)
    given = dict(zip(self.draws, ranges, strict=False), **named)
    if len(given) < len(ranges) + len(named) or given.keys() - self.draws.keys():
        raise TypeError(f"Expected one range for each of {', '.join(self.draws)}; got {[*ranges, *named]}.")
    for name, drawn in self.draws.items():
        value = given.get(name, drawn[:2])
        setattr(self, name, check_range(value if isinstance(value, Sequence) else (value, value), name))
    self.p, self.per_sample = check_number(p, "p", 0, 1), per_sample
    self._set_space(space)
