"""From what a caller passes to a `Picture`, and running one step on it. Every function takes this road."""

from collections.abc import Callable
from typing import Any, cast

import PIL.Image
import torch
from torchvision import tv_tensors

from lpytorch.compiler.storage import IMAGE_DTYPES
from lpytorch.image.checks import check_dtype, check_tensor, plain, wrap_like
from lpytorch.image.files import ImageFile, open_file
from lpytorch.image.labels import LABEL_WORDS, Labels, MustBlend
from lpytorch.image.picture import Picture, is_from_file
from lpytorch.pixel import Color
from lpytorch.plan.planner import Planner
from lpytorch.sources.pil import STORED_CHANNELS, PilSource, color_mode, from_pil, to_pil
from lpytorch.sources.source import TensorSource
from lpytorch.spaces.catalog import DATA

TENSOR_PICTURES = (torch.Tensor, tv_tensors.Image, tv_tensors.Video)


def _first_three(pixel: Color) -> Color:
    return pixel[:3]


def can_open(pixels: torch.Tensor) -> bool:
    fits = pixels.dtype in IMAGE_DTYPES and pixels.layout == torch.strided and not pixels.is_nested
    return fits and pixels.ndim >= 3 and pixels.numel() > 0


def plain_picture(item: Any) -> Picture | None:
    """Open what every step can take as it is, and nothing else."""
    kind = type(item)
    if kind not in TENSOR_PICTURES and torch.compiler.is_exporting() and isinstance(item, torch.Tensor):
        kind = kind if isinstance(item, tv_tensors.TVTensor) else torch.Tensor  # An export's stand-in for one.
    if kind in TENSOR_PICTURES:
        pixels = item if kind is torch.Tensor else plain(item)
        if not can_open(pixels):
            return None
        picture = Picture(TensorSource(pixels), kind)
        picture.from_file = is_from_file(item)
        return picture
    if isinstance(item, ImageFile):
        return open_file(item)
    if not isinstance(item, PIL.Image.Image) or item.mode not in STORED_CHANNELS:
        return None
    if color_mode(item) != item.mode or 0 in item.size:
        return None
    picture = Picture(PilSource(item), kind)
    if item.mode == "RGB":
        picture.add(Planner.move_channels, (_first_three, 3))
        picture.channels, picture.opening_ops = 3, 1
    return picture


def open_picture(image: Any) -> Picture:
    picture = image if isinstance(image, Picture) else plain_picture(image)
    if picture is not None:
        return picture
    if isinstance(image, PIL.Image.Image):
        if image.mode == "I" or color_mode(image) != image.mode:
            return Labels(from_pil(image), type(image), image)
        return Picture(TensorSource(from_pil(image)), type(image))
    pixels, typed = check_tensor(image), isinstance(image, tv_tensors.TVTensor)
    if pixels.dtype not in IMAGE_DTYPES and pixels.dtype not in LABEL_WORDS:
        check_dtype(pixels.dtype, DATA)
    kind = type(image) if typed else torch.Tensor
    picture = Picture(TensorSource(pixels), kind) if pixels.dtype in IMAGE_DTYPES else Labels(pixels, kind)
    if typed:
        picture.like = image
    return picture


def open_colors(image: Any) -> Picture:
    """For a step that is sure to compute with the values."""
    if isinstance(image, PIL.Image.Image) and color_mode(image) != image.mode:
        image = image.convert(color_mode(image))
    picture = open_picture(image)
    if isinstance(picture, Labels):
        check_dtype(picture.values.dtype, DATA)
    return picture


def run_step(image: Any, add: Callable[..., None], *arguments: Any) -> torch.Tensor:
    """A recipe of one step: ``add(picture, *arguments)``. A PIL image comes back as one."""
    picture = open_picture(image)
    try:
        add(picture, *arguments)
    except MustBlend as problem:
        space = problem.space
    else:
        return cast(torch.Tensor, picture.finish())
    assert isinstance(picture, Labels)
    if picture.image is not None and picture.image.mode != "I":
        return run_step(picture.image.convert(color_mode(picture.image)), add, *arguments)
    values = picture.values
    if space is not DATA or values.dtype == torch.bool:
        check_dtype(values.dtype, space)
    # Data in other integers, such as elevations, is filtered as floats and rounded back.
    limits, wide = torch.iinfo(values.dtype), torch.float32 if values.dtype.itemsize < 4 else torch.float64
    result = run_step(values.to(wide), add, *arguments).round().clamp(limits.min, limits.max).to(values.dtype)
    return cast(torch.Tensor, to_pil(result) if picture.image else wrap_like(result, image))
