"""Our class for each of torchvision's, and turning an instance of theirs into one of ours."""

from typing import Any

from torchvision.transforms import v2

from lpytorch.spaces.catalog import SpaceLike
from lpytorch.transforms import _filter, _resize, _warp
from lpytorch.transforms._base import PictureTransform
from lpytorch.transforms._spatial import SpatialTransform


def by_their_class(*ours: type) -> dict[type, type]:
    return {getattr(v2, kind.__name__): kind for kind in ours}


RESAMPLERS = by_their_class(
    *(_resize.Resize, _resize.RandomResizedCrop, _resize.RandomResize, _resize.RandomShortestSize, _resize.ScaleJitter),
    *(_warp.RandomRotation, _warp.RandomAffine, _warp.RandomPerspective, _warp.ElasticTransform),
    *(_filter.GaussianBlur, _filter.RandomAdjustSharpness),
)


def counterpart(theirs: Any, kind: type, space: SpaceLike) -> Any:
    """An instance of our class with their instance's settings, as they are now."""
    ours: Any = object.__new__(kind)
    vars(ours).update(
        {name: value.copy() if isinstance(value, (dict, set)) else value for name, value in vars(theirs).items()}
    )
    if isinstance(ours, PictureTransform):
        ours.space = space
    if isinstance(ours, SpatialTransform):
        ours.alpha_mode = "straight"
    return ours
