"""Warping transforms. They default to bilinear, since nearest averages nothing."""

import functools
from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torch.utils._pytree import tree_leaves
from torchvision.transforms import InterpolationMode, v2

from lpytorch.backends.layout import keep_layout
from lpytorch.compiler.storage import rearrange
from lpytorch.functional._blur import gaussian_blur
from lpytorch.functional._checks import plain, wrap_like
from lpytorch.functional._interpolation import WARP_MODES, Interpolation
from lpytorch.functional._mappings import affine_mapping, elastic_mapping, homography, perspective_mapping
from lpytorch.functional._warp import Fill, affine, elastic, perspective, rotate, warp, warp_labels
from lpytorch.passes.sampling import Frame, Mapping
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import Params, RandomTransform, uniform
from lpytorch.transforms._samples import batch_of, is_picture, picture_places
from lpytorch.transforms._spatial import SpatialTransform, as_mode, move_masks

Fills = Fill | dict[type | str, Fill]


class _Warp(SpatialTransform, RandomTransform):
    """Per-sample draws become one mapping, which pictures and masks both follow."""

    fill: Fills
    interpolation: InterpolationMode

    def _draw_mapping(self, frame: Frame, count: int) -> Mapping:
        raise NotImplementedError

    def _warp_all(self, image: torch.Tensor, **arguments: Any) -> torch.Tensor:
        raise NotImplementedError

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        height, width = v2.query_size(flat_inputs)
        return {"mapping": self._draw_mapping(Frame(height, width, device, torch.float32), count), "count": count}

    def _fill_for(self, kind: type) -> Fill:
        return self.fill.get(kind, self.fill.get("others")) if isinstance(self.fill, dict) else self.fill

    def _pil(self, image: PIL.Image.Image, params: Params) -> Any:
        kind = type(image) if isinstance(self.fill, dict) and type(image) in self.fill else PIL.Image.Image
        return super()._pil(image, {**params, "fill": self._fill_for(kind)})

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        arguments = {"fill": self._fill_for(type(image)), "interpolation": self.interpolation, **self._light()}
        if "mapping" in params:
            return warp(image, params["mapping"], **arguments)
        return self._warp_all(image, **{**arguments, **params})

    def _annotation(self, inpt: Any, params: Params) -> Any:
        if "mapping" not in params:
            return super()._annotation(inpt, params)
        fill = self._fill_for(type(inpt))
        return move_masks(inpt, params["count"], lambda masks: warp_labels(masks, params["mapping"], fill))


class RandomRotation(_Warp, v2.RandomRotation):
    """torchvision's `RandomRotation` in linear light; see `LF.rotate`.

    >>> lp.RandomRotation(30, per_sample=True)(torch.rand(4, 3, 16, 16)).shape
    torch.Size([4, 3, 16, 16])
    """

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

    def _draw_mapping(self, frame: Frame, count: int) -> Mapping:
        return affine_mapping(frame, -uniform(self.degrees, count, frame.device), center=self.center)

    def _warp_all(self, image: torch.Tensor, **arguments: Any) -> torch.Tensor:
        return rotate(image, expand=self.expand, center=self.center, **arguments)


class RandomAffine(_Warp, v2.RandomAffine):
    """torchvision's `RandomAffine` in linear light; see `LF.affine`.

    >>> lp.RandomAffine(10, translate=(0.1, 0.1), scale=(0.8, 1.2))(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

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

    def _draw_mapping(self, frame: Frame, count: int) -> Mapping:
        def draw(*bounds: float) -> torch.Tensor:
            return uniform(bounds, count, frame.device)

        reach = [
            share * size for share, size in zip(self.translate or (0, 0), (frame.width, frame.height), strict=True)
        ]
        shears = [*(self.shear or ()), 0, 0, 0, 0]
        angle, translate = draw(*self.degrees), [draw(-pixels, pixels).round() for pixels in reach]
        scale, shear = draw(*(self.scale or (1, 1))), [draw(*shears[:2]), draw(*shears[2:4])]
        return affine_mapping(frame, angle, translate, scale, shear, self.center)

    def _warp_all(self, image: torch.Tensor, **arguments: Any) -> torch.Tensor:
        return affine(image, center=self.center, **arguments)


class RandomPerspective(_Warp, v2.RandomPerspective):
    """torchvision's `RandomPerspective` in linear light; see `LF.perspective`.

    With `per_sample`, `p` applies to each item.

    >>> lp.RandomPerspective(0.3, p=1.0)(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    _always_applies = False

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

    def forward(self, *inputs: Any) -> Any:
        if self.per_sample:
            items = tree_leaves(inputs)
            if batch_of([items[place] for place in picture_places(items)]):
                return v2.Transform.forward(self, *inputs)
        return super().forward(*inputs)

    def _draw_mapping(self, frame: Frame, count: int) -> Mapping:
        def inset(size: int) -> torch.Tensor:
            return torch.randint(int(self.distortion_scale * (size // 2)) + 1, (count,), device=frame.device).float()

        right, bottom = frame.width - 1, frame.height - 1
        corners = [(0, 0), (right, 0), (right, bottom), (0, bottom)]
        moved = [((x - inset(frame.width)).abs(), (y - inset(frame.height)).abs()) for x, y in corners]
        return perspective_mapping(frame, homography(corners, moved))

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        return {**super()._draw_each(flat_inputs, count, device), "chosen": uniform((0, 1), count, device) < self.p}

    def transform(self, inpt: Any, params: Params) -> Any:
        if "chosen" not in params:
            return super().transform(inpt, params)
        warped, original = plain(super().transform(inpt, params)), plain(inpt)
        chosen = params["chosen"].to(original.device).view(-1, *[1] * (original.ndim - 1))
        mixed = rearrange(lambda new, old: torch.where(chosen, new, old), warped, original)
        return wrap_like(keep_layout(mixed, original), inpt)

    def _warp_all(self, image: torch.Tensor, **arguments: Any) -> torch.Tensor:
        return perspective(image, None, None, **arguments)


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
            gaussian_blur(field[:, None], int(8 * sigma + 1) | 1, self.sigma, space="linear_srgb")[:, 0]
            if sigma > 0
            else field
            for field, sigma in zip(noise.unbind(-1), self.sigma, strict=True)
        ]
        return torch.stack(fields, -1)

    def _draw_once(self, flat_inputs: list[Any]) -> Params:
        if not all(map(is_picture, flat_inputs)):  # Annotations move exactly as in torchvision only with its rounding.
            return super()._draw_once(flat_inputs)
        # Its releases scale the noise differently, so the installed one draws it.
        noise = v2.ElasticTransform(self.alpha, sigma=0.0).make_params(flat_inputs)["displacement"]
        return {"displacement": self._smoothed(noise)}

    def _draw_mapping(self, frame: Frame, count: int) -> Mapping:
        sides = (frame.height, frame.width) if _elastic_sides_are_swapped() else (frame.width, frame.height)
        reaches = (self.alpha[0] / sides[0], self.alpha[1] / sides[1])
        noise = [uniform((-1, 1), (count, frame.height, frame.width), frame.device) * reach for reach in reaches]
        return elastic_mapping(frame, self._smoothed(torch.stack(noise, -1)))

    def _warp_all(self, image: torch.Tensor, **arguments: Any) -> torch.Tensor:
        return elastic(image, **arguments)
