"""Known colour casts, and the angle between two lights."""

import itertools

import torch

from lpytorch import functional as LF

KELVINS = (3000, 4000, 5000, 8000, 10000)
TINTS = (-0.008, 0.0, 0.008)
# How a cast picture is exposed: its white keeps its luminance and clips in some channel, or is lowered until it fits.
EXPOSURES = ("clipping", "fitting")


def lights(exposure: str) -> torch.Tensor:
    """[15, 3] lights in linear sRGB."""
    gray = torch.full((3, 1, 1), 0.1)
    colors = [LF.adjust_temperature(gray, *light, space="linear_srgb") for light in itertools.product(KELVINS, TINTS)]
    gains = torch.stack(colors).flatten(1) / 0.1
    return gains if exposure == "clipping" else gains / gains.amax(1, keepdim=True)


def cast(image: torch.Tensor, light: torch.Tensor) -> torch.Tensor:
    """The picture under each light, as an 8-bit file would hold it."""
    linear = LF.convert(image, "srgb", "linear_srgb")
    return LF.convert(linear * light[..., None, None], "linear_srgb", "srgb", dtype=torch.uint8)


def degrees(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return torch.cosine_similarity(a.double(), b.double(), dim=-1).clamp(max=1).acos().rad2deg()
