"""Differentiable colour transforms for PyTorch."""

from lpytorch import functional, pixel
from lpytorch.backends import process as _process  # noqa: F401  (notes which process this is, before any fork)
from lpytorch.backends.choice import backend
from lpytorch.losses import DeltaELoss, LpyLoss
from lpytorch.spaces.builders import chroma_axes_angle, lpy_space, luma_chroma_space, orthogonal_kb, rgb_space
from lpytorch.spaces.catalog import color_space
from lpytorch.spaces.space import ChannelSpec, ColorSpace
from lpytorch.transforms._color import ClipToGamut, ColorJitter, GrayBalance, Grayscale, RandomColorTemperature
from lpytorch.transforms._convert import (
    ConvertColor,
    HSLToRGB,
    HSVToRGB,
    LabToRGB,
    LchPyToRGB,
    LpyToRGB,
    RGBToHSL,
    RGBToHSV,
    RGBToLab,
    RGBToLchPy,
    RGBToLpy,
    RGBToYCbCr,
    YCbCrToRGB,
)
from lpytorch.transforms._filter import GaussianBlur, MixUp, RandomAdjustSharpness
from lpytorch.transforms._linear_light import LinearLight
from lpytorch.transforms._resize import RandomResizedCrop, Resize
from lpytorch.transforms._warp import ElasticTransform, RandomAffine, RandomPerspective, RandomRotation

__version__ = "0.1.0"

__all__ = [
    "ChannelSpec",
    "ClipToGamut",
    "ColorJitter",
    "ColorSpace",
    "ConvertColor",
    "DeltaELoss",
    "ElasticTransform",
    "GaussianBlur",
    "GrayBalance",
    "Grayscale",
    "HSLToRGB",
    "HSVToRGB",
    "LabToRGB",
    "LchPyToRGB",
    "LinearLight",
    "LpyLoss",
    "LpyToRGB",
    "MixUp",
    "RGBToHSL",
    "RGBToHSV",
    "RGBToLab",
    "RGBToLchPy",
    "RGBToLpy",
    "RGBToYCbCr",
    "RandomAdjustSharpness",
    "RandomAffine",
    "RandomColorTemperature",
    "RandomPerspective",
    "RandomResizedCrop",
    "RandomRotation",
    "Resize",
    "YCbCrToRGB",
    "backend",
    "chroma_axes_angle",
    "color_space",
    "functional",
    "lpy_space",
    "luma_chroma_space",
    "orthogonal_kb",
    "pixel",
    "rgb_space",
]
