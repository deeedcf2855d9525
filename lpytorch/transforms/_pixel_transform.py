"""A step of the user's own."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

from lpytorch.functional.color.formulas import add_formula
from lpytorch.image.checks import check_number, numbers_in
from lpytorch.image.picture import Picture
from lpytorch.recipe.dice import Dice
from lpytorch.recipe.step import Params
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.transforms._color_step import ColorStep


def _checked(value: Any, name: str) -> Any:
    if isinstance(value, torch.Tensor) or type(value) is float:
        return value
    values = [check_number(number, name) for number in numbers_in(value)]
    if len(values) == 2 and values[0] <= values[1]:
        return values[0], values[1]
    if len(values) != 1 or isinstance(value, (list, tuple)):
        raise ValueError(f"Expected {name} as a number, a (lowest, highest) range or a tensor; got {value!r}.")
    return values[0]


class PixelTransform(ColorStep):
    """Your own colour step. It joins the passes around it, and has kernels and gradients like a built-in one.

    ``formula(pixel, **settings)`` gets the three channels of a pixel in the space `works_in`, and returns three. It may
    use arithmetic and the functions of `lpytorch.pixel`. The picture holds `space` before and after, and keeps its
    alpha. With ``space="data"``, the formula gets all channels as they are.

    A setting is a number, a (lowest, highest) range to draw from evenly, or a tensor with one value or one for each
    image. A tensor or `Parameter` gets a gradient. Each setting is also an attribute of the step.

    >>> def fade(pixel, amount):
    ...     lightness, a, b = pixel
    ...     return lightness, a * amount, b * amount
    >>> red = torch.tensor([255, 0, 0], dtype=torch.uint8).view(3, 1, 1)
    >>> lp.PixelTransform(fade, works_in="oklab", amount=0.5)(red).flatten()
    tensor([202, 103,  90], dtype=torch.uint8)
    """

    _takes_data = True

    def __init__(
        self,
        formula: Callable[..., Any],
        *,
        works_in: SpaceLike = "linear_srgb",
        space: SpaceLike = "srgb",
        per_sample: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not callable(formula):
            raise TypeError(f"Expected a function of a pixel and the settings, got {type(formula).__name__}.")
        try:
            inspect.signature(formula).bind(None, **settings)
        except TypeError as error:
            raise TypeError(
                f"Expected a formula that takes ({', '.join(['pixel', *settings])}), but: {error}."
            ) from None
        color_space(works_in)
        self.formula, self.works_in, self.per_sample, self._settings = formula, works_in, per_sample, tuple(settings)
        self._set_space(space)
        for name, value in settings.items():
            if hasattr(self, name) and name != "draws":
                raise ValueError(f"Expected another name for the setting {name!r}, which every transform has already.")
            self._keep(name, _checked(value, name))

    def _ranges(self) -> dict[str, Any]:
        settings = {name: _checked(getattr(self, name), name) for name in self._settings}
        return {name: value for name, value in settings.items() if isinstance(value, tuple)}

    def _draw(self, dice: Dice) -> Params:
        ranges = self._ranges()
        return {"settings": dict(zip(ranges, dice.uniforms(*ranges.values()), strict=True))}

    def _add(self, picture: Picture, params: Params) -> None:
        drawn = params["settings"]
        settings = {name: drawn[name] if name in drawn else getattr(self, name) for name in self._settings}
        add_formula(picture, self.formula, settings, self.space, self.works_in)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("formula", "works_in", "space", "per_sample", *self._settings)}
