"""Running any transform in linear light."""

from collections.abc import Callable
from typing import Any

import torch
from torchvision import tv_tensors

from lpytorch.compiler.storage import working_dtype
from lpytorch.functional._light import has_weights, hold, into_light
from lpytorch.functional._pictures import Picture
from lpytorch.spaces.catalog import DATA, SpaceLike
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.transforms._run import WALKS, Run
from lpytorch.transforms._samples import is_picture
from lpytorch.transforms._spatial import SpatialTransform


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

    def _fuses(self, picture: Picture) -> bool:
        return False

    def forward(self, *inputs: Any) -> Any:
        run = Run(inputs)
        self._walk(run, False)
        return run.sample()

    def _walk(self, run: Run, per_sample: bool) -> None:
        self.check_inputs(run.items)
        run.describing(self)
        places, owed = run.places(), []
        for place in places:
            picture = run.open_colors(place)
            space = picture.space_or_data(self.space)
            self._check_range(picture)
            owed.append((space, picture.dtype, picture.kind if picture.is_pil else None, picture.is_rgb))
            into_light(picture, space, has_weights(picture, space, self.alpha_mode))
            picture.held = None
            picture.set_dtype(working_dtype(picture.dtype))
            if picture.is_pil:
                picture.kind = tv_tensors.Image
        count, labels = len(run.items), [item for place, item in enumerate(run.items) if place not in places]

        outer, run.in_light = run.in_light, True
        run.visit(self.inner, per_sample)
        run.in_light = outer

        if places and len(run.items) != count:  # As from FiveCrop: every new picture is encoded like the first.
            places = [
                place
                for place, item in enumerate(run.items)
                if is_picture(item) and len(item.shape) >= 3 and not any(item is label for label in labels)
            ]
            owed = owed[:1] * len(places)
        run.describing(self)
        for place, debt in zip(places, owed, strict=True):
            self._encode(run.open_colors(place), *debt)

    def _encode(self, picture: Picture, space: ColorSpace, dtype: torch.dtype, pil: type | None, is_rgb: bool) -> None:
        picture.space_or_data("data" if space is DATA else working_space(space))
        picture.clip()
        picture.encode()
        hold(picture, space, has_weights(picture, space, self.alpha_mode))
        picture.set_dtype(dtype)
        picture.may_overshoot()
        if pil is not None:
            picture.kind, picture.is_rgb = pil, is_rgb


WALKS[LinearLight] = LinearLight._walk
