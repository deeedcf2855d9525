"""torchvision's commonest draws, from the same numbers of the generator, in a third of the time.

Its own `make_params` spends most of that on making and reading tensors of one element.
"""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import torch

from lpytorch.backends.torch_state import is_watched
from lpytorch.recipe.batch_draws import ATTEMPTS


class _Cells(threading.local):
    """Tensors of one element to draw into, and views through which Python reads them without torch."""

    ready: Any = None

    def prepare(self) -> Any:
        with torch.inference_mode(False):
            real, whole = (torch.zeros(1, dtype=dtype, device="cpu") for dtype in (torch.float32, torch.int64))
        self.ready = real.uniform_, real.numpy().data, whole.random_, whole.numpy().data
        return self.ready


_cells = _Cells()


def is_possible() -> bool:
    """Whether torchvision would draw float32 from the CPU's generator, with nothing looking on."""
    return not is_watched() and torch.get_default_dtype() is torch.float32


def uniform(low: float, high: float) -> float:
    draw, real, _, _ = _cells.ready or _cells.prepare()
    draw(low, high)
    drawn: float = real[0]
    return drawn


def any_uniform(low: float, high: float) -> float:
    """`uniform`, whether or not that `is_possible`."""
    return (
        uniform(low, high)
        if is_possible()
        else torch.empty(1, dtype=torch.float32, device="cpu").uniform_(low, high).item()
    )


def below(limit: int) -> int:
    """As `torch.randint`. Call it only if that `is_possible`."""
    _, _, pick, whole = _cells.ready or _cells.prepare()
    pick(0, limit)
    drawn: int = whole[0]
    return drawn


def coin(p: float) -> bool:
    return (uniform(0.0, 1.0) if is_possible() else torch.rand(1).item()) < p


@functools.lru_cache(maxsize=64)
def _logarithms(low: float, high: float) -> list[float]:
    """As torch rounds them, which takes it longer than the whole draw."""
    return torch.tensor([low, high], dtype=torch.float32, device="cpu").log().tolist()


def resized_crop(rows: int, columns: int, scale: Sequence[float], ratio: Sequence[float]) -> tuple[int, ...] | None:
    """Top, left, height and width, or None if no attempt fits. Call it only if that `is_possible`."""
    draw, real, pick, whole = _cells.ready or _cells.prepare()
    narrowest, widest = _logarithms(ratio[0], ratio[1])
    for _ in range(ATTEMPTS):
        draw(scale[0], scale[1])
        area = rows * columns * real[0]
        draw(narrowest, widest)
        aspect = math.exp(real[0])
        height, width = math.sqrt(area / aspect), math.sqrt(area * aspect)
        if abs(height % 1 - 0.5) < 2e-7 * height or abs(width % 1 - 0.5) < 2e-7 * width:  # torch's rounding decides.
            aspect = torch.tensor([real[0]], device="cpu").exp().item()
            height, width = math.sqrt(area / aspect), math.sqrt(area * aspect)
        height, width = round(height), round(width)
        if 0 < height <= rows and 0 < width <= columns:
            pick(0, rows - height + 1)
            top = whole[0]
            pick(0, columns - width + 1)
            return top, whole[0], height, width
    return None
