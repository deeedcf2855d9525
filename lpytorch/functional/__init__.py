"""Functions on tensors of shape [..., C, H, W]. Import as ``from lpytorch import functional as LF``."""

from lpytorch.functional._adjust import (
    adjust_contrast,
    adjust_exposure,
    adjust_hue,
    adjust_saturation,
    adjust_temperature,
    clip_to_gamut,
    rgb_to_grayscale,
)
from lpytorch.functional._blur import adjust_sharpness, gaussian_blur
from lpytorch.functional._convert import convert
from lpytorch.functional._difference import delta_e
from lpytorch.functional._resize import resize, resized_crop
from lpytorch.functional._warp import affine, elastic, perspective, rotate, undistort
from lpytorch.functional.balance.correction import estimate_illuminant, gray_balance

__all__ = [
    "adjust_contrast",
    "adjust_exposure",
    "adjust_hue",
    "adjust_saturation",
    "adjust_sharpness",
    "adjust_temperature",
    "affine",
    "clip_to_gamut",
    "convert",
    "delta_e",
    "elastic",
    "estimate_illuminant",
    "gaussian_blur",
    "gray_balance",
    "perspective",
    "resize",
    "resized_crop",
    "rgb_to_grayscale",
    "rotate",
    "undistort",
]
