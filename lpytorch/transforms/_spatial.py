"""What the transforms that average pixels share."""

from collections.abc import Sequence

from torchvision.transforms import InterpolationMode

from lpytorch.functional._interpolation import Interpolation, mode_name
from lpytorch.functional._light import weights_by_alpha
from lpytorch.functional._pictures import Fill
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import PictureTransform

Fills = Fill | dict[type | str, Fill]


def as_mode(interpolation: Interpolation, allowed: Sequence[str]) -> InterpolationMode:
    return InterpolationMode(mode_name(interpolation, allowed))


class SpatialTransform(PictureTransform):
    _takes_data = True

    def _set_light(self, space: SpaceLike, alpha: str) -> None:
        self._set_space(space)
        weights_by_alpha(alpha)
        self.alpha_mode = alpha
