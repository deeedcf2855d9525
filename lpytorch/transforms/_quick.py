"""torchvision's commonest draws, from the same numbers of the generator, in a third of the time.

Its own `make_params` spends most of that on making and reading tensors of one element.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torchvision.transforms import v2

from lpytorch.backends.torch_state import abstraction, is_watched
from lpytorch.transforms._draws import ATTEMPTS


class _Cells(threading.local):
    def __init__(self) -> None:
        self.ready = False

    def prepare(self) -> "_Cells":
        with torch.inference_mode(False):
            self.real, self.whole = (
                torch.zeros((), dtype=dtype, device="cpu") for dtype in (torch.float32, torch.int64)
            )
        self.ready = True
        return self


_cells = _Cells()


def is_possible() -> bool:
    """Whether torchvision would draw float32 from the CPU's generator, with nothing looking on."""
    return abstraction(()) is None and not is_watched() and torch.get_default_dtype() is torch.float32


def uniform(low: float, high: float) -> float:
    return (_cells if _cells.ready else _cells.prepare()).real.uniform_(low, high).item()


def _below(count: int) -> Any:
    return _cells.whole.random_(0, count).item()


def coin(p: float) -> bool:
    return (uniform(0.0, 1.0) if is_possible() else torch.rand(1).item()) < p


def size_of(flat_inputs: list[Any]) -> Any:
    is_lone = len(flat_inputs) == 1 and type(flat_inputs[0]) is torch.Tensor and flat_inputs[0].ndim > 1
    return flat_inputs[0].shape[-2:] if is_lone else v2.query_size(flat_inputs)


def _sides(area: float, aspect: float) -> tuple[int, int]:
    return round(math.sqrt(area / aspect)), round(math.sqrt(area * aspect))


def resized_crop(rows: int, columns: int, scale: Sequence[float], log_ratio: Sequence[float]) -> tuple[int, ...] | None:
    """Top, left, height and width, or None if no attempt fits."""
    for _ in range(ATTEMPTS):
        area, exponent = rows * columns * uniform(scale[0], scale[1]), uniform(*log_ratio)
        height, width = _sides(area, math.exp(exponent) * (1 - 2e-7))
        if (height, width) != _sides(area, math.exp(exponent) * (1 + 2e-7)):  # torch's rounding decides.
            height, width = _sides(area, torch.tensor([exponent], device="cpu").exp().item())
        if 0 < height <= rows and 0 < width <= columns:
            return _below(rows - height + 1), _below(columns - width + 1), height, width
    return None
