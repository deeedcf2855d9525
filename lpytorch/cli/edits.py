"""What each command does to a picture as it is stored. `sideways` says that viewers turn it by a quarter.

With `is_linear`, a file without a profile holds linear light.
"""

import math
from typing import NamedTuple, TypeAlias

import torch

from lpytorch import functional as LF
from lpytorch.functional.balance.correction import Method
from lpytorch.functional.geometry.resize import output_size
from lpytorch.spaces.catalog import SpaceLike


class Balance(NamedTuple):
    method: Method
    strength: float
    is_linear: bool = False

    def size(self, height: int, width: int, sideways: bool) -> tuple[int, int]:
        return height, width

    def apply(self, pixels: torch.Tensor, size: tuple[int, int], space: SpaceLike) -> torch.Tensor:
        return pixels if space == "data" else LF.gray_balance(pixels, self.method, self.strength, space=space)


class Resize(NamedTuple):
    sides: tuple[int, ...]
    interpolation: str
    is_linear: bool = False

    def size(self, height: int, width: int, sideways: bool) -> tuple[int, int]:
        return output_size(height, width, self.sides[::-1] if sideways else self.sides, None)

    def apply(self, pixels: torch.Tensor, size: tuple[int, int], space: SpaceLike) -> torch.Tensor:
        return LF.resize(pixels, size, self.interpolation, space=space)


class Blur(NamedTuple):
    sigma: float
    is_linear: bool = False

    def size(self, height: int, width: int, sideways: bool) -> tuple[int, int]:
        return height, width

    def apply(self, pixels: torch.Tensor, size: tuple[int, int], space: SpaceLike) -> torch.Tensor:
        # White light cut off at four sigma is about a tenth of an 8-bit code on black.
        return LF.gaussian_blur(pixels, 2 * math.ceil(4 * self.sigma) + 1, self.sigma, space=space)


Edit: TypeAlias = Balance | Resize | Blur
