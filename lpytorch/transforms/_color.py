"""Transforms that change colours and leave masks, boxes and keypoints alone."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms import v2

from lpytorch._names import choose
from lpytorch.functional._adjust import adjust_colors, adjust_temperature, clip_to_gamut, rgb_to_grayscale
from lpytorch.functional._checks import check_number
from lpytorch.functional.balance.correction import METHODS, gray_balance, known_light
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.spaces.white import LOCUS_RANGES
from lpytorch.transforms._base import Params, PictureTransform, RandomTransform, uniform

# A factor on encoded values is about this power of itself in linear light.
_DISPLAY_GAMMA = 2.2


class ColorJitter(RandomTransform, v2.ColorJitter):
    """Random brightness, contrast, saturation and hue in one pass, with torchvision's arguments and draws.

    A brightness factor f multiplies the light by ``f ** 2.2``. The others go to `LF.adjust_contrast`,
    `LF.adjust_saturation` and `LF.adjust_hue` as they are.

    >>> lp.ColorJitter(brightness=(0.5, 0.5))(torch.full((1, 1, 1), 200, dtype=torch.uint8))
    tensor([[[99]]], dtype=torch.uint8)
    """

    def __init__(
        self,
        brightness: float | Sequence[float] | None = None,
        contrast: float | Sequence[float] | None = None,
        saturation: float | Sequence[float] | None = None,
        hue: float | Sequence[float] | None = None,
        *,
        per_sample: bool = False,
        space: SpaceLike = "srgb",
    ) -> None:
        super().__init__(brightness, contrast, saturation, hue)
        self.per_sample = per_sample
        self._set_space(space)

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        ranges = {name: getattr(self, name) for name in ("brightness", "contrast", "saturation", "hue")}
        return {f"{name}_factor": bounds and uniform(bounds, count, device) for name, bounds in ranges.items()}

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        brightness = params["brightness_factor"]
        return adjust_colors(
            image,
            self.space,
            gain=None if brightness is None else brightness**_DISPLAY_GAMMA,
            contrast=params["contrast_factor"],
            saturation=params["saturation_factor"],
            hue=params["hue_factor"],
        )


def _bounds(values: Any, name: str, low: float, high: float) -> tuple[float, float]:
    if not isinstance(values, Sequence) or len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"Expected {name} as a (lowest, highest) pair, got {values!r}.")
    return check_number(values[0], name, low, high), check_number(values[1], name, low, high)


class RandomColorTemperature(RandomTransform):
    """Relight with a random light; see `LF.adjust_temperature`.

    The temperature is drawn evenly in mireds (1e6 / kelvin), in which equal steps look about equal. `tint` is a
    range of Duv, or a number t for (-t, t).

    >>> lp.RandomColorTemperature((3200, 3200))(torch.full((3, 1, 1), 128, dtype=torch.uint8)).flatten()
    tensor([160, 121,  73], dtype=torch.uint8)
    """

    def __init__(
        self,
        kelvin: Sequence[float] = (4000.0, 10000.0),
        tint: float | Sequence[float] = 0.0,
        *,
        locus: str = "planckian",
        per_sample: bool = False,
        space: SpaceLike = "srgb",
    ) -> None:
        super().__init__()
        self.locus = choose(locus, LOCUS_RANGES, "locus")
        self.kelvin = _bounds(kelvin, f"kelvin on the {self.locus} locus", *LOCUS_RANGES[self.locus])
        self.tint = _bounds(tint if isinstance(tint, Sequence) else (-tint, tint), "tint (Duv)", -0.1, 0.1)
        self.per_sample = per_sample
        self._set_space(space)

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        mireds = uniform((1e6 / self.kelvin[1], 1e6 / self.kelvin[0]), count, device)
        return {"kelvin": 1e6 / mireds, "tint": uniform(self.tint, count, device)}

    def _draw_once(self, flat_inputs: list[Any]) -> Params:
        drawn = self._draw_each(flat_inputs, 1, torch.device("cpu"))
        # Rounding may have carried a draw just past a limit that numbers are checked against.
        limits = {"kelvin": self.kelvin, "tint": self.tint}
        return {name: min(max(float(drawn[name]), low), high) for name, (low, high) in limits.items()}

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return adjust_temperature(image, **params, locus=self.locus, space=self.space)


class ClipToGamut(PictureTransform):
    """Bring colours into the RGB cube, keeping luminance and hue; see `LF.clip_to_gamut`.

    >>> lp.ClipToGamut()(torch.full((3, 1, 1), 1.5)).flatten()
    tensor([1., 1., 1.])
    """

    _plausible = (-math.inf, PictureTransform._plausible[1])

    def __init__(self, *, space: SpaceLike = "srgb") -> None:
        super().__init__()
        self._set_space(space)

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return clip_to_gamut(image, space=self.space)


class Grayscale(PictureTransform, v2.Grayscale):
    """The gray of the same luminance; see `LF.rgb_to_grayscale`.

    >>> lp.Grayscale()(torch.tensor([0, 255, 0], dtype=torch.uint8).view(3, 1, 1))
    tensor([[[220]]], dtype=torch.uint8)
    """

    def __init__(self, num_output_channels: int = 1, *, space: SpaceLike = "srgb") -> None:
        super().__init__(num_output_channels)
        self._set_space(space)

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return rgb_to_grayscale(image, self.num_output_channels, space=self.space)


class GrayBalance(PictureTransform):
    """Remove the colour cast of each picture or clip; see `LF.gray_balance`.

    A tensor given as `mask` or `illuminant` is a buffer, which ``.to()`` moves and ``state_dict()`` holds.

    >>> lp.GrayBalance()(torch.tensor([150, 128, 90], dtype=torch.uint8).view(3, 1, 1)).flatten()
    tensor([131, 131, 131], dtype=torch.uint8)
    """

    mask: torch.Tensor | None
    illuminant: Sequence[float] | torch.Tensor | None

    def __init__(
        self,
        method: str = "lpy",
        strength: float | torch.Tensor = 1.0,
        *,
        mask: torch.Tensor | None = None,
        illuminant: Sequence[float] | torch.Tensor | None = None,
        space: SpaceLike = "srgb",
    ) -> None:
        super().__init__()
        self.method = choose(method, METHODS, "method")
        self.strength = strength if isinstance(strength, torch.Tensor) else check_number(strength, "strength", low=0)
        if illuminant is not None:
            known_light(illuminant)
        for name, value in (("mask", mask), ("illuminant", illuminant)):
            if isinstance(value, torch.Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        self._set_space(space)

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        return gray_balance(
            image, self.method, self.strength, mask=self.mask, illuminant=self.illuminant, space=self.space
        )
