"""What the transforms that average pixels share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode

from lpytorch.functional._checks import plain
from lpytorch.functional._interpolation import Interpolation, mode_name
from lpytorch.functional._light import weights_by_alpha
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms._base import Params, PictureTransform


def as_mode(interpolation: Interpolation, allowed: Sequence[str]) -> InterpolationMode:
    return InterpolationMode(mode_name(interpolation, allowed))


class SpatialTransform(PictureTransform):
    """Leaves masks, boxes and keypoints to the torchvision transform that follows it among the bases."""

    def _set_light(self, space: SpaceLike, alpha: str) -> None:
        self._set_space(space)
        weights_by_alpha(alpha)
        self.alpha_mode = alpha

    def _light(self) -> dict[str, Any]:
        return {"space": self.space, "alpha": self.alpha_mode}

    def _annotation(self, inpt: Any, params: Params) -> Any:
        return super(PictureTransform, self).transform(inpt, params)


def move_masks(inpt: Any, count: int, move: Callable[[torch.Tensor], torch.Tensor]) -> Any:
    """Apply a function on [N, C, H, W] to the masks of a batch in which each item has its own geometry."""
    if not isinstance(inpt, tv_tensors.Mask):
        raise ValueError(
            f"With per_sample=True, {type(inpt).__name__} cannot be matched to the {count} items of the batch. "
            "Transform each sample before batching, or use per_sample=False."
        )
    if inpt.ndim < 3 or inpt.shape[0] != count:
        raise ValueError(f"Expected masks of shape [{count}, ..., H, W] with per_sample=True, got {list(inpt.shape)}.")
    moved = move(plain(inpt).unsqueeze(1).flatten(1, -3))
    return tv_tensors.wrap(moved.reshape(*inpt.shape[:-2], *moved.shape[-2:]), like=inpt)
