"""Warping transforms. They default to bilinear, since nearest averages nothing."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms import InterpolationMode, v2

from lpytorch.functional._choices import restore_unless
from lpytorch.functional.geometry.blur import gaussian_blur
from lpytorch.functional.geometry.interpolation import WARP_MODES, Interpolation
from lpytorch.functional.geometry.sampling import Sampling
from lpytorch.functional.geometry.warp import add_affine, add_elastic, add_perspective, add_rotation
from lpytorch.image.checks import numbers_in
from lpytorch.image.picture import Picture
from lpytorch.pixel import rounded
from lpytorch.recipe.batch_draws import coins, uniforms, whole_numbers_below
from lpytorch.recipe.items import Batch, blank, is_picture, size_of, stand_ins
from lpytorch.recipe.move_steps import fill_for
from lpytorch.recipe.step import Params
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import Filled
from lpytorch.transforms._spatial import Fills, SpatialTransform, as_mode


class _Warp(Filled, SpatialTransform):
    _moves = True

    def _fuses(self, picture: Picture) -> bool:
        return not picture.is_mask or len(numbers_in(fill_for(self.fill, picture.kind))) == 1

    def _options(self, picture: Picture) -> Sampling:
        return Sampling(self.interpolation, fill_for(self.fill, picture.kind), self.space, self.alpha_mode)


class RandomRotation(_Warp, v2.RandomRotation):
    """torchvision's `RandomRotation` in linear light; see `LF.rotate`.

    >>> lp.RandomRotation(30, per_sample=True)(torch.rand(4, 3, 16, 16)).shape
    torch.Size([4, 3, 16, 16])
    """

    _functions = (v2.functional.rotate,)
    _draws_together = "any sizes"

    def __init__(
        self,
        degrees: float | Sequence[float],
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        expand: bool = False,
        center: Sequence[float] | None = None,
        fill: Fills = 0,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        if expand and per_sample:
            raise ValueError(
                "Expected expand=False with per_sample=True, since a batch has one size. Pad the batch first."
            )
        super().__init__(degrees, as_mode(interpolation, WARP_MODES), expand, center, fill)
        self.per_sample = per_sample
        self._set_light(space, alpha)

    def _draw_each(self, inputs: list[Any], batch: Batch) -> Params:
        return {"angle": uniforms(batch, self.degrees)[0]}

    def _add(self, picture: Picture, params: Params) -> None:
        add_rotation(picture, params["angle"], self.expand, self.center, self._options(picture))


class RandomAffine(_Warp, v2.RandomAffine):
    """torchvision's `RandomAffine` in linear light; see `LF.affine`.

    >>> lp.RandomAffine(10, translate=(0.1, 0.1), scale=(0.8, 1.2))(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    _functions = (v2.functional.affine,)
    _draws_together = "for each size"

    def __init__(
        self,
        degrees: float | Sequence[float],
        translate: Sequence[float] | None = None,
        scale: Sequence[float] | None = None,
        shear: float | Sequence[float] | None = None,
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        fill: Fills = 0,
        center: Sequence[float] | None = None,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        super().__init__(degrees, translate, scale, shear, as_mode(interpolation, WARP_MODES), fill, center)
        self.per_sample = per_sample
        self._set_light(space, alpha)

    def _draw_each(self, inputs: list[Any], batch: Batch) -> Params:
        sides, shears = size_of(inputs)[::-1], [*(self.shear or ()), 0, 0, 0, 0]
        reaches = [(-share * side, share * side) for share, side in zip(self.translate or (0, 0), sides, strict=True)]
        angle, x, y, scale, *shear = uniforms(
            batch, self.degrees, *reaches, self.scale or (1, 1), shears[:2], shears[2:4]
        )
        return {"angle": angle, "translate": (rounded(x), rounded(y)), "scale": scale, "shear": shear}

    def _add(self, picture: Picture, params: Params) -> None:
        geometry = params["angle"], params["translate"], params["scale"], params["shear"]
        add_affine(picture, *geometry, self.center, self._options(picture))


class RandomPerspective(_Warp, v2.RandomPerspective):
    """torchvision's `RandomPerspective` in linear light; see `LF.perspective`.

    With `per_sample`, `p` applies to each item.

    >>> lp.RandomPerspective(0.3, p=1.0)(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    _functions = (v2.functional.perspective,)
    _flips_coin = True

    def __init__(
        self,
        distortion_scale: float = 0.5,
        p: float = 0.5,
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        fill: Fills = 0,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
    ) -> None:
        super().__init__(distortion_scale, p, as_mode(interpolation, WARP_MODES), fill)
        self.per_sample = per_sample
        self._set_light(space, alpha)

    def _draw_each(self, inputs: list[Any], batch: Batch) -> Params:
        height, width = size_of(inputs)
        insets = whole_numbers_below(
            batch, [int(self.distortion_scale * (side // 2)) + 1 for side in (width, height)] * 4
        )
        start = [(0, 0), (width - 1, 0), (width - 1, height - 1), (0, height - 1)]
        end = [(abs(x - insets[2 * i]), abs(y - insets[2 * i + 1])) for i, (x, y) in enumerate(start)]
        return {"start": start, "end": end, "chosen": coins(batch, self.p)}

    def _add(self, picture: Picture, params: Params) -> None:
        if "chosen" not in params:
            add_perspective(picture, None, None, params["coefficients"], self._options(picture))
            return
        before = picture.copy()
        add_perspective(picture, params["start"], params["end"], None, self._options(picture))
        restore_unless(picture, before, params["chosen"])


@functools.cache
def _elastic_sides_are_swapped() -> bool:
    """Older releases of torchvision divide the x displacement by the height, and y by the width."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        field = v2.ElasticTransform(1.0, sigma=0.0).make_params([torch.empty(1, 1, 64)])["displacement"]
    return bool(field[..., 0].abs().max() > field[..., 1].abs().max())


class ElasticTransform(_Warp, v2.ElasticTransform):
    """torchvision's `ElasticTransform` in linear light; see `LF.elastic`.

    `alpha` is the size of the displacements, as in torchvision. `alpha_mode` says what a fourth channel is.

    >>> lp.ElasticTransform(alpha=20.0, sigma=2.0)(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """

    _functions = (v2.functional.elastic,)
    _draw_sees_annotations = True

    def __init__(
        self,
        alpha: float | Sequence[float] = 50.0,
        sigma: float | Sequence[float] = 5.0,
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        fill: Fills = 0,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
        alpha_mode: str = "straight",
    ) -> None:
        super().__init__(alpha, sigma, as_mode(interpolation, WARP_MODES), fill)
        self.per_sample = per_sample
        self._set_light(space, alpha_mode)

    def _smoothed(self, noise: torch.Tensor) -> torch.Tensor:
        """Blur [N, H, W, 2] as torchvision does, with a separable kernel in place of its dense one."""
        fields = [
            gaussian_blur(field[:, None], int(8 * sigma + 1) | 1, self.sigma, space="data")[:, 0]
            if sigma > 0
            else field
            for field, sigma in zip(noise.unbind(-1), self.sigma, strict=True)
        ]
        return torch.stack(fields, -1)

    def _draw_once(self, inputs: list[Any]) -> Params:
        if not all(map(is_picture, inputs)):  # Annotations move exactly as in torchvision only with its rounding.
            return super()._draw_once(inputs)
        # Its releases scale the noise differently, so the installed one draws it.
        noise = v2.ElasticTransform(self.alpha, sigma=0.0).make_params(stand_ins(inputs))["displacement"]
        return {"displacement": self._smoothed(noise)}

    def _draw_stand_in(self, inputs: list[Any]) -> Params:
        return {"displacement": blank((1, *size_of(inputs), 2))}

    def _draw_each(self, inputs: list[Any], batch: Batch) -> Params:
        height, width = size_of(inputs)
        sides = (height, width) if _elastic_sides_are_swapped() else (width, height)
        noise = torch.empty(2, batch.count, height, width, dtype=torch.float32, device=batch.device).uniform_(-1, 1)
        fields = [field * (reach / side) for field, reach, side in zip(noise, self.alpha, sides, strict=True)]
        return {"displacement": self._smoothed(torch.stack(fields, -1))}

    def _add(self, picture: Picture, params: Params) -> None:
        add_elastic(picture, params["displacement"], self._options(picture))
