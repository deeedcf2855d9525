"""How values are held in each dtype. Every back end reads and writes through these formulas."""

import math
from collections.abc import Callable

import torch

from lpytorch.pixel import Channel, clamp, minimum, where, with_gradient

TOP_CODES = {torch.uint8: 255, torch.uint16: 65535}
IMAGE_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)

_HALF_MAX = torch.finfo(torch.float16).max


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    return torch.float64 if torch.float64 in dtypes else torch.float32


def rearrange(function: Callable[..., torch.Tensor], *images: torch.Tensor) -> torch.Tensor:
    """Call a function that only moves values about. Many of torch's take int16 and not uint16."""
    if images[0].dtype != torch.uint16:
        return function(*images)
    return function(*[image.view(torch.int16) for image in images]).view(torch.uint16)


def from_storage(stored: Channel, dtype: torch.dtype) -> Channel:
    """The value of a stored number that has been cast to the working dtype."""
    return stored / TOP_CODES[dtype] if dtype in TOP_CODES else stored


def to_storage(value: Channel, dtype: torch.dtype) -> Channel:
    """The number to cast to `dtype`. The cast truncates, so integers come out clipped and rounded; NaN becomes 0."""
    if dtype in TOP_CODES:
        code = value * TOP_CODES[dtype] + 0.5
        return minimum(where(code > 0, code, 0.0), TOP_CODES[dtype])
    if dtype == torch.float16:
        # The slope of hue next to gray is finite but beyond float16. Infinities pass, for loss scaling to see.
        return where(abs(value) < math.inf, with_gradient(clamp(value, -_HALF_MAX, _HALF_MAX), value), value)
    return value
