"""The op of a colour step that is declared by its formula."""

from collections.abc import Callable
from typing import Any

from lpytorch._memo import memoize
from lpytorch.compiler.program import Formula
from lpytorch.compiler.user_formulas import as_formula
from lpytorch.image.checks import per_image
from lpytorch.image.picture import Picture
from lpytorch.pixel import Channel, Color, where
from lpytorch.plan.light import from_linear, split_alpha
from lpytorch.plan.ops import SKIPPABLE
from lpytorch.plan.planner import Planner
from lpytorch.plan.slots import Slot
from lpytorch.spaces.catalog import DATA, SpaceLike, color_space, space_or_data
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import lineage, route


@memoize
def _on_stored(formula: Formula, space: ColorSpace, works_in: ColorSpace, is_integer: bool) -> Formula:
    """The formula for pixels of `space`. In an integer picture NaN becomes 0, as it would if it were stored."""

    def on_pixel(pixel: Color, *settings: Channel) -> Color:
        if space is DATA:
            result = formula(pixel, *settings)
        else:
            color, alpha = split_alpha(pixel)
            color = formula(route(space, works_in)(*color), *settings)
            if len(pixel) < 3:
                result = from_linear(route(works_in, working_space(space))(*color), alpha, space, gray=True)
            else:
                result = (*route(works_in, space)(*color), *alpha)
        return tuple([where(channel == channel, channel, 0.0) for channel in result]) if is_integer else result

    return on_pixel


def _plan_formula(planner: Planner, formula: Formula, space: ColorSpace, works_in: ColorSpace, *settings: Slot) -> None:
    on_codes = space is DATA or space in lineage(works_in)  # Such as HSV, which is made from the encoded values.
    given = space if on_codes else working_space(space)
    formula = _on_stored(formula, given, works_in, not planner.dtype.is_floating_point)
    planner.apply(formula, settings, takes=None if on_codes else space)


def add_formula(
    picture: Picture, function: Callable[..., Any], settings: dict[str, Any], space: SpaceLike, works_in: SpaceLike
) -> None:
    """``function(pixel, **settings)`` takes and gives a colour in the space `works_in`."""
    space = picture.space_or_data(space) if space_or_data(space) is DATA else picture.color_space(space)
    formula = as_formula(function, picture.channels if space is DATA else 3, list(settings))
    values = tuple([per_image(value, name, picture) for name, value in settings.items()])
    picture.add(_plan_formula, (formula, space, DATA if space is DATA else color_space(works_in)), values, SKIPPABLE)
    picture.in_range = not picture.dtype.is_floating_point
