"""The two ops around steps that are to see linear light as plain data."""

from typing import NamedTuple

import torch
from torchvision import tv_tensors

from lpytorch.compiler.storage import working_dtype
from lpytorch.image.picture import Picture
from lpytorch.plan.light import has_weights
from lpytorch.plan.planner import Planner
from lpytorch.spaces.catalog import DATA, SpaceLike
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace


class Encoding(NamedTuple):
    """What a picture was before it was decoded."""

    space: ColorSpace
    dtype: torch.dtype
    pil_kind: type | None
    is_rgb: bool


def add_decode(picture: Picture, space: SpaceLike, alpha: str) -> Encoding:
    space = picture.space_or_data(space)
    encoding = Encoding(space, picture.dtype, picture.kind if picture.is_pil else None, picture.is_rgb)
    picture.add(Planner.treat_as_data, (space, has_weights(picture.channels, space, alpha)))
    picture.dtype, picture.kind = working_dtype(picture.dtype), tv_tensors.Image if picture.is_pil else picture.kind
    return encoding


def add_encode(picture: Picture, encoding: Encoding, alpha: str) -> None:
    space, dtype, pil_kind, is_rgb = encoding
    picture.space_or_data("data" if space is DATA else working_space(space))
    picture.add(Planner.treat_as_light, (space, has_weights(picture.channels, space, alpha), dtype))
    picture.dtype = dtype
    if pil_kind is not None:
        picture.kind, picture.is_rgb = pil_kind, is_rgb
