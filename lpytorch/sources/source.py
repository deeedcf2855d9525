"""What all sources have in common, and the simplest one."""

from collections.abc import Callable
from typing import Protocol

import torch

from lpytorch.plan.layout import order_of
from lpytorch.plan.ops import Form
from lpytorch.plan.plan import Box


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


class TensorSource:
    def __init__(self, pixels: torch.Tensor) -> None:
        self.pixels, self.shape, self.device = pixels, tuple(pixels.shape), pixels.device
        self.form = Form(pixels.dtype, self.shape[-3], order_of(pixels))

    def read(self, window: Callable[[], Box]) -> torch.Tensor:
        return self.pixels
