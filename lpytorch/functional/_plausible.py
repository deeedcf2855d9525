"""The check of a transform's first float picture. It is the only time that pixel values are read on the host."""

import math
import warnings
from typing import Any

import torch

from lpytorch.backends.torch_state import abstraction, unobserved
from lpytorch.functional._pictures import Picture
from lpytorch.sources.source import TensorSource
from lpytorch.spaces.catalog import DATA
from lpytorch.spaces.rgb import LinearRGBSpace, peak_of
from lpytorch.spaces.space import ColorSpace

_AS_DATA = 'pass space="data" to treat the values as plain numbers, as torchvision does.'


def can_look(picture: Picture) -> bool:
    source = picture.source
    if 0 in picture.shape or abstraction([source.pixels] if isinstance(source, TensorSource) else []):
        return False
    return not (picture.device.type == "cuda" and torch.cuda.is_current_stream_capturing())


def _problem(transform: Any, pixels: torch.Tensor, space: ColorSpace) -> str | None:
    blends = hasattr(transform, "alpha_mode")
    low, high = (float(bound) for bound in pixels.aminmax())
    found = f"expected floats in 0..1, got {low:.3g} to {high:.3g}."
    if space.integer_coded:
        peak = peak_of(space, getattr(transform, "peak", math.inf))
        if isinstance(space, LinearRGBSpace):  # Light may be far above 1.
            if high > 2 * peak and transform._minds_peak:
                return f"cuts light off at peak={peak:g}, and got up to {high:.3g}. For HDR, pass peak=math.inf."
        elif high > transform._plausible[1]:
            return f"{found} It looks like 0..255: divide by 255, or pass the uint8 picture itself."
        if low < transform._plausible[0]:
            return f"{found} It looks already normalised: put Normalize after this transform" + (
                f", or {_AS_DATA}" if blends else "."
            )
    if blends and transform.alpha_mode.lower() == "straight" and pixels.shape[-3] in (2, 4):
        low, high = (float(bound) for bound in pixels[..., -1, :, :].aminmax())
        if low < -1e-3 or high > 1 + 1e-3:
            return (
                f"reads the last channel as alpha, and it runs from {low:.3g} to {high:.3g}. If it is none, {_AS_DATA}"
            )
    return None


def check_range(transform: Any, picture: Picture, space: ColorSpace) -> None:
    if space is DATA or picture.channels > 4 or picture.in_range:
        return
    with unobserved(), torch.no_grad():
        pixels = picture.pixels()
        problem = _problem(transform, pixels.resolve_neg(), space)
    if problem:
        warnings.warn(f"{type(transform).__name__} {problem}", stacklevel=2)
