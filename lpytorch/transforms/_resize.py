"""Resizing transforms."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms import InterpolationMode, v2

from lpytorch.functional._interpolation import RESIZE_MODES, Interpolation
from lpytorch.functional._resize import crop_windows, pick_nearest, resize, resized_crop
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import Params, RandomTransform, uniform
from lpytorch.transforms._spatial import SpatialTransform, as_mode, move_masks

_ATTEMPTS = 10


class Resize(SpatialTransform, v2.Resize):
    """torchvision's `Resize` in linear light; see `LF.resize`.

    >>> lp.Resize(1)(torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8))
    tensor([[[188]]], dtype=torch.uint8)
    """

    def __init__(
        self,
        size: int | Sequence[int] | None,
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        max_size: int | None = None,
        antialias: bool | None = True,
        *,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        super().__init__(size, as_mode(interpolation, RESIZE_MODES), max_size, antialias)
        self._set_light(space, alpha)

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return resize(image, self.size, self.interpolation, self.max_size, self.antialias, **self._light())


class RandomResizedCrop(SpatialTransform, RandomTransform, v2.RandomResizedCrop):
    """torchvision's `RandomResizedCrop` in linear light, in one pass; see `LF.resized_crop`.

    >>> lp.RandomResizedCrop(32, per_sample=True)(torch.rand(8, 3, 64, 48)).shape
    torch.Size([8, 3, 32, 32])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        scale: tuple[float, float] = (0.08, 1.0),
        ratio: tuple[float, float] = (3 / 4, 4 / 3),
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        antialias: bool | None = True,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        super().__init__(size, scale, ratio, as_mode(interpolation, RESIZE_MODES), antialias)
        self.per_sample = per_sample
        self._set_light(space, alpha)

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        """torchvision's distribution: the first of ten boxes that fits, or else the largest central one."""
        rows, columns = v2.query_size(flat_inputs)
        area = uniform(sorted(self.scale), (count, _ATTEMPTS), device) * (rows * columns)
        aspect = uniform(sorted(map(math.log, self.ratio)), (count, _ATTEMPTS), device).exp()
        heights, widths = (area / aspect).sqrt().round(), (area * aspect).sqrt().round()
        fits = (heights > 0) & (heights <= rows) & (widths > 0) & (widths <= columns)
        found, first = fits.any(1), fits.float().argmax(1, keepdim=True)
        height = torch.where(found, heights.gather(1, first)[:, 0], min(rows, round(columns / min(self.ratio))))
        width = torch.where(found, widths.gather(1, first)[:, 0], min(columns, round(rows * max(self.ratio))))

        def offset(room: torch.Tensor) -> torch.Tensor:
            return torch.where(found, uniform((0, 1), count, device) * (room + 1), room / 2).floor().minimum(room)

        return {"top": offset(rows - height), "left": offset(columns - width), "height": height, "width": width}

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return resized_crop(
            image, **params, size=self.size, interpolation=self.interpolation, antialias=self.antialias, **self._light()
        )

    def _annotation(self, inpt: Any, params: Params) -> Any:
        if not isinstance(params["top"], torch.Tensor):
            return super()._annotation(inpt, params)
        return move_masks(
            inpt,
            len(params["top"]),
            lambda masks: pick_nearest(masks, self.size, "nearest", crop_windows(masks, **params)),
        )
