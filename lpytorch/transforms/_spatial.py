"""What the transforms that average pixels share."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
from torchvision.transforms import InterpolationMode

from lpytorch.functional._interpolation import Interpolation, mode_name
from lpytorch.functional._light import weights_by_alpha
from lpytorch.functional._pictures import Fill
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import PictureTransform

Fills = Fill | dict[type | str, Fill]


def as_mode(interpolation: Interpolation, allowed: Sequence[str]) -> InterpolationMode:
    return InterpolationMode(mode_name(interpolation, allowed))


def fill_for(fills: Any, kind: type) -> Fill:
    """A fill, or torchvision's dictionary of them by type."""
    if isinstance(fills, dict):
        family = PIL.Image.Image if issubclass(kind, PIL.Image.Image) else kind
        fills = fills.get(kind, fills.get(family, fills.get("others")))
    fill: Fill = fills
    return fill


class SpatialTransform(PictureTransform):
    _takes_data = True

    def _set_light(self, space: SpaceLike, alpha: str) -> None:
        self._set_space(space)
        weights_by_alpha(alpha)
        self.alpha_mode = alpha
