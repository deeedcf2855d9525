"""The reference back end: a formula called on tensors."""

from collections.abc import Sequence

import torch

from lpytorch.backends.layout import keep_layout
from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import from_storage, to_storage, working_dtype
from lpytorch.pixel import Color, Value


def _channels(image: torch.Tensor, working: torch.dtype) -> Color:
    values = image.to(working)
    if image.dtype == torch.float16 and values.requires_grad and not torch.compiler.is_compiling():
        values.register_hook(lambda gradient: gradient if gradient is None else to_storage(gradient, torch.float16))
    return from_storage(values, image.dtype).unbind(-3)


def evaluate(
    formula: Formula, images: Sequence[torch.Tensor], parameters: Sequence[Value], dtype: torch.dtype | None
) -> torch.Tensor:
    """The results as an image of `dtype`, or summed over each image when `dtype` is None."""
    working = working_dtype(*[image.dtype for image in images], dtype or torch.float32)
    pixels = [_channels(image, working) for image in images]
    like = pixels[0][0]

    def as_channel(value: Value) -> torch.Tensor:
        return value.to(like) if isinstance(value, torch.Tensor) else like.new_ones(()) * value

    results = formula(*pixels, *[as_channel(value)[..., None, None] for value in parameters])
    planes = [as_channel(result).expand_as(like) for result in results]
    if dtype is None:
        return torch.stack([plane.sum((-2, -1)) for plane in planes], -1)
    return keep_layout(to_storage(torch.stack(planes, -3), dtype).to(dtype), images[0])
