"""Running any transform in linear light."""

from collections.abc import Callable
from typing import Any

import torch

from lpytorch.functional.color.linear_light import add_decode, add_encode
from lpytorch.recipe.items import is_picture
from lpytorch.recipe.run import Run
from lpytorch.recipe.step import is_plain
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._counterparts import RESAMPLERS, counterpart
from lpytorch.transforms._spatial import SpatialTransform


def _ours_on_data(member: Any) -> Any:
    """On linear values, our resampling of data gives torchvision's pixels, and it can join the passes around it."""
    if type(member) in RESAMPLERS and is_plain(member) and not torch.compiler.is_compiling():
        return counterpart(member, RESAMPLERS[type(member)], "data")
    return member


class LinearLight(SpatialTransform):
    """Run a transform or chain between one decode and one encode.

    It sees float pictures in linear RGB, with colours multiplied by alpha unless ``alpha="data"``. So give it fills in
    0..1, and give lpytorch's own transforms ``space="data"``. What it returns is encoded to the input's space and
    dtype. Steps that a recipe knows, and torchvision's resizes, blurs and warps, join the passes around them.

    >>> lp.LinearLight(torch.nn.AvgPool2d(2))(torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8))
    tensor([[[188]]], dtype=torch.uint8)
    """

    def __init__(self, transform: Callable[..., Any], *, space: SpaceLike = "srgb", alpha: str = "straight") -> None:
        super().__init__()
        if not callable(transform):
            raise TypeError(f"Expected a transform, got {type(transform).__name__}. Wrap a list in v2.Compose.")
        self.inner = transform
        self._set_light(space, alpha)

    def _walk(self, run: Run, per_sample: bool) -> None:
        self.check_inputs(run.items)
        places, encodings = list(run.roles()[0]), []
        for place in places:
            picture = run.open_colors(place)
            picture.optional_step = run.optional_step
            picture.space_or_data(self.space)
            self._check_range(picture)
            encodings.append(add_decode(picture, self.space, self.alpha_mode))
        count, labels = len(run.items), [item for place, item in enumerate(run.items) if place not in places]

        outer, run.substitute = run.substitute, _ours_on_data
        run.visit(self.inner, per_sample)
        run.substitute = outer

        if places and len(run.items) != count:  # As from FiveCrop: every new picture is encoded like the first.
            places = [
                place
                for place, item in enumerate(run.items)
                if is_picture(item) and len(item.shape) >= 3 and not any(item is label for label in labels)
            ]
            encodings = encodings[:1] * len(places)
        for place, encoding in zip(places, encodings, strict=True):
            add_encode(run.open_colors(place), encoding, self.alpha_mode)
        run.forget_roles()
