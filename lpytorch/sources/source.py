"""What all sources have in common, and the simplest one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch

from lpytorch.plan.layout import order_of
from lpytorch.plan.ops import Form
from lpytorch.plan.plan import Box

CPU = torch.device("cpu")


class Source(Protocol):
    """Stored pixels, of which the shape and the form are known before any is read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def form(self) -> Form: ...

    @property
    def device(self) -> torch.device: ...

    def read(self, window: Callable[[], Box]) -> torch.Tensor:
        """A tensor of the whole shape. Only the pixels inside ``window()`` need to hold their values."""


class TensorSource(NamedTuple):
    pixels: torch.Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    @property
    def form(self) -> Form:
        pixels = self.pixels
        return Form(pixels.dtype, pixels.shape[-3], order_of(pixels))

    @property
    def device(self) -> torch.device:
        return self.pixels.device

    def read(self, window: Callable[[], Box]) -> torch.Tensor:
        return self.pixels
