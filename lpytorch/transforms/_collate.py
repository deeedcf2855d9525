"""Running a recipe on each of many samples, straight into one batch."""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import default_collate
from torchvision import tv_tensors

from lpytorch.backends.choice import catch_up, together
from lpytorch.backends.torch_state import abstraction, empty_batch
from lpytorch.compiler.storage import rearrange
from lpytorch.functional._checks import plain
from lpytorch.functional._pictures import Picture
from lpytorch.functional._pil import from_pil
from lpytorch.transforms._run import Run

CPU = torch.device("cpu")
Provide = Callable[..., torch.Tensor]


def finish_in_batch(picture: Picture, provide: Provide) -> torch.Tensor:
    if abstraction([picture.source]):
        return picture.result()
    return picture.result(out=provide(picture.dtype, picture.shape, None, picture.source.device))


class _Column:
    """The pictures at one place of the samples."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.first: Any = None
        self.place: torch.Tensor | None = None
        self.memory: torch.Tensor | None = None
        self.parts: list[torch.Tensor] = []
        self.in_memory = True

    def provide(self, dtype: torch.dtype, shape: Sequence[int], strides: Any = None, device: Any = CPU) -> torch.Tensor:
        """The place for the next picture."""
        self._check(shape, dtype, device)
        if self.memory is None:
            self.memory = empty_batch((self.count, *shape), dtype, device)
        self.place = self.memory[len(self.parts)]
        return self.place

    def _check(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        self.first = self.first or (tuple(shape), dtype, device)
        if self.first != (tuple(shape), dtype, device):
            forms = [f"{list(form[0])} {form[1]} on {form[2]}" for form in (self.first, (shape, dtype, device))]
            raise ValueError(
                f"Expected the recipe to give all pictures one shape and type, got {forms[0]} for the first and "
                f"{forms[1]} for number {len(self.parts)}. End it with a crop, or a resize to (height, width)."
            )

    def add(self, item: Any) -> None:
        if isinstance(item, Picture):
            item = finish_in_batch(item, self.provide)
        pixels = plain(item) if isinstance(item, torch.Tensor) else from_pil(item)
        self._check(pixels.shape, pixels.dtype, pixels.device)
        self.in_memory = self.in_memory and pixels is self.place
        self.parts.append(pixels)

    def stacked(self) -> torch.Tensor:
        if self.in_memory and self.memory is not None:
            return self.memory
        catch_up()
        return rearrange(lambda *parts: torch.stack(parts), *self.parts)


def _gathered(values: list[Any]) -> Any:
    first = values[0]
    if isinstance(first, (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
        return values
    if isinstance(first, torch.Tensor) and all(value.shape == first.shape for value in values):
        stacked = torch.stack([plain(value) for value in values])
        return tv_tensors.wrap(stacked, like=first) if isinstance(first, tv_tensors.TVTensor) else stacked
    return default_collate(values) if isinstance(first, numbers.Number) else values


def collate(samples: Iterable[Any], start: Callable[[Any, Provide], Run]) -> Any:
    """``start(sample, provide)`` runs the recipe. It may write the first picture to the place that `provide` gives."""
    samples = list(samples)
    if not samples:
        raise ValueError("Expected at least one picture for a batch, got none.")
    tensors = [plain(item) for item in tree_leaves(samples[0]) if isinstance(item, torch.Tensor) and item.ndim >= 3]
    columns: list[Any] = []
    leading = _Column(len(samples))
    with together(tensors[0]) if tensors else contextlib.nullcontext(lambda: None) as next_picture:
        for sample in samples:
            next_picture()
            run = start(sample, leading.provide)
            places = run.places()
            if places and not columns:
                first, expected = run, places
                columns = [_Column(len(samples)) if i in places else [] for i in range(len(run.items))]
                columns[places[0]] = leading
            if not places or places != expected or len(run.items) != len(columns):
                raise ValueError(
                    "Expected samples of one structure, each with a picture. Put ToImage first for arrays."
                )
            for place, column in enumerate(columns):
                column.add(run.items[place]) if place in places else column.append(run.close(place, "the recipe ends"))
    return first.rebuild([column.stacked() if isinstance(column, _Column) else _gathered(column) for column in columns])
