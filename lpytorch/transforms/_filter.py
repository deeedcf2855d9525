"""Transforms that blend pixels without moving them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.functional.color.mix import mix_with_previous
from lpytorch.functional.geometry.blur import add_blur, add_sharpness
from lpytorch.image.checks import check_number, numbers_in
from lpytorch.image.opening import open_colors
from lpytorch.image.picture import Picture
from lpytorch.recipe.dice import Dice
from lpytorch.recipe.step import Params, their_draw
from lpytorch.spaces.catalog import DATA, SpaceLike, space_or_data
from lpytorch.transforms._base import Transform
from lpytorch.transforms._spatial import SpatialTransform


class GaussianBlur(SpatialTransform, v2.GaussianBlur):
    """torchvision's `GaussianBlur` in linear light; see `LF.gaussian_blur`.

    >>> lp.GaussianBlur(13, sigma=1.5)(torch.tensor([[[0, 255, 0, 255]]], dtype=torch.uint8))
    tensor([[[188, 188, 188, 188]]], dtype=torch.uint8)
    """

    _functions = (v2.functional.gaussian_blur,)

    def __init__(
        self,
        kernel_size: int | Sequence[int],
        sigma: float | Sequence[float] = (0.1, 2.0),
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        super().__init__(tuple(numbers_in(kernel_size)), [check_number(value, "sigma") for value in numbers_in(sigma)])
        self.per_sample = per_sample
        self._set_light(space, alpha)

    def _draw(self, dice: Dice) -> Params:
        low, high = self.sigma
        if not dice.leaves_to_torchvision:
            return {"sigma": sigma if isinstance(sigma := dice.uniform(low, high), torch.Tensor) else [sigma, sigma]}
        if torch.compiler.is_compiling():  # Reading the draw as a number would break the graph.
            return {"sigma": low if low == high else torch.empty((), device="cpu").uniform_(low, high)}
        return their_draw(self, dice)

    def _add(self, picture: Picture, params: Params) -> None:
        add_blur(picture, self.kernel_size, params["sigma"], self.space, self.alpha_mode)


class RandomAdjustSharpness(SpatialTransform, v2.RandomAdjustSharpness):
    """torchvision's `RandomAdjustSharpness` in linear light; see `LF.adjust_sharpness`.

    >>> lp.RandomAdjustSharpness(2.0, p=1.0)(torch.rand(3, 8, 8)).shape
    torch.Size([3, 8, 8])
    """

    _functions = (v2.functional.adjust_sharpness,)
    _has_coin = True
    peak = 1.0

    def __init__(
        self,
        sharpness_factor: float,
        p: float = 0.5,
        *,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
        peak: float = 1.0,
    ) -> None:
        super().__init__(sharpness_factor, p)
        self._set_light(space, alpha)
        self.peak = peak

    def _add(self, picture: Picture, params: Params) -> None:
        add_sharpness(picture, self.sharpness_factor, self.space, self.alpha_mode, self.peak)


class MixUp(SpatialTransform, v2.MixUp):
    """torchvision's `MixUp` in linear light, so that a label's share is its picture's share of the light.

    `alpha` is the Beta distribution's parameter, as in torchvision. `alpha_mode` says what a fourth channel is. In a
    recipe it may follow `Normalize`, which is then undone for it.

    >>> images, labels = lp.MixUp(num_classes=10)(torch.rand(4, 3, 8, 8), torch.tensor([1, 4, 2, 7]))
    >>> labels.shape
    torch.Size([4, 10])
    """

    _as_written = False  # It mixes pictures and labels, so a recipe calls it whole.

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        num_classes: int | None = None,
        labels_getter: str | Callable[[Any], Any] = "default",
        space: SpaceLike = "srgb",
        alpha_mode: str = "straight",
    ) -> None:
        super().__init__(alpha=alpha, num_classes=num_classes, labels_getter=labels_getter)
        self._set_light(space, alpha_mode)

    @property
    def _mixes_light(self) -> bool:
        return space_or_data(self.space) is not DATA

    def forward(self, *inputs: Any) -> Any:
        return super(Transform, self).forward(*inputs)

    def make_params(self, flat_inputs: list[Any]) -> Params:
        return super(Transform, self).make_params(flat_inputs)  # type: ignore[no-any-return]

    def transform(self, inpt: Any, params: Params) -> Any:
        return self._theirs(inpt, params) if inpt is params["labels"] else super().transform(inpt, params)

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        count, clips = params["batch_size"], isinstance(image, tv_tensors.Video)
        if image.ndim != 4 + clips or len(image) != count:
            expected = f"[{count}, {'T, ' * clips}C, H, W]"
            raise ValueError(f"Expected a batch of shape {expected} to go with the labels, got {list(image.shape)}.")
        self._check_range(open_colors(image))
        return mix_with_previous(image, params["lam"], self.space, self.alpha_mode)
