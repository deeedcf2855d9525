"""Merging samples into a batch, field by field, as `default_collate` does."""

import copy
import numbers
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate
from torchvision import tv_tensors

from lpytorch.image.checks import plain
from lpytorch.recipe.items import like

# From the pictures of one field, and words that say which field it is, to their batch.
Stack = Callable[[Sequence[Any], str], torch.Tensor]


class Stackable:
    """Marks a picture in a sample: a tensor, or an open `Picture`."""

    def __init__(self, picture: Any) -> None:
        self.picture = picture


class Targets(list[Any]):
    """A dictionary for each sample, as detection models take them. ``targets["labels"]`` lists one field of all."""

    def __getitem__(self, index: Any) -> Any:
        return [target[index] for target in self] if isinstance(index, str) else super().__getitem__(index)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, (list, tuple))


def _mapping_like(example: Mapping[Any, Any], fields: dict[Any, Any]) -> Any:
    if not isinstance(example, MutableMapping):
        return fields
    merged = copy.copy(example)
    merged.update(fields)
    return merged


def _sequence_like(example: Any, parts: list[Any]) -> Any:
    if isinstance(example, tuple):
        return type(example)(*parts) if hasattr(example, "_fields") else tuple(parts)
    return Targets(parts) if isinstance(example, Targets) else parts


def with_tensors(batch: Any, change: Callable[[torch.Tensor], Any]) -> Any:
    """A copy of a batch's containers, with each tensor changed."""
    if isinstance(batch, Mapping):
        return _mapping_like(batch, {key: with_tensors(value, change) for key, value in batch.items()})
    if _is_sequence(batch):
        return _sequence_like(batch, [with_tensors(value, change) for value in batch])
    return change(batch) if isinstance(batch, torch.Tensor) else batch


def _has_picture(value: Any) -> bool:
    parts = value.values() if isinstance(value, Mapping) else value if _is_sequence(value) else ()
    return isinstance(value, Stackable) or any(map(_has_picture, parts))


def _structure(value: Any) -> str:
    return "a dictionary" if isinstance(value, Mapping) else "a sequence" if _is_sequence(value) else "a single value"


def _different(where: str, first: str, number: int, other: str) -> ValueError:
    return ValueError(
        f"Expected samples of one structure, but sample{where} is {first} in sample 0 and {other} in sample {number}. "
        "Give every sample the same fields."
    )


def _check_keys(values: Sequence[Any], where: str) -> None:
    for number, value in enumerate(values):
        if value.keys() != values[0].keys():
            missing, extra = ([key for key in a if key not in b] for a, b in ((values[0], value), (value, values[0])))
            problems = [f"{verb} the key {keys[0]!r}" for verb, keys in (("lacks", missing), ("has", extra)) if keys]
            raise ValueError(
                f"Expected the same keys in every sample{where}, but sample {number} {' and '.join(problems)}, "
                "unlike sample 0. Give every sample the same fields."
            )


def _single_values(values: list[Any]) -> Any:
    """A tensor if they stack, and otherwise the list. Boxes and keypoints never stack: their number varies."""
    first = values[0]
    if isinstance(first, (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
        return values
    if all(isinstance(value, torch.Tensor) for value in values):
        parts = [plain(value) for value in values]
        alike = all(part.shape == parts[0].shape and part.device == parts[0].device for part in parts)
        return like(default_collate(parts), first) if alike else values
    if all(
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.shape == first.shape for value in values
    ):
        return default_collate([np.array(value, value.dtype.newbyteorder("=")) for value in values])
    return default_collate(values) if all(isinstance(value, (numbers.Number, np.bool_)) for value in values) else values


def collate(values: list[Any], stack: Stack, stack_targets: bool, where: str = "") -> Any:
    """`values` are the samples, or what they hold at `where`. A field that cannot be stacked becomes a list."""
    first, kinds = values[0], set(map(type, values))
    has_picture = not kinds <= {int, float, str, torch.Tensor} and any(map(_has_picture, values))
    if not (has_picture or stack_targets):
        if all(isinstance(value, Mapping) for value in values):
            _check_keys(values, where)
            return Targets(values)
        return values
    for number, value in enumerate(values) if len(kinds) > 1 else ():
        if _structure(value) != _structure(first):
            raise _different(where, _structure(first), number, _structure(value))

    if isinstance(first, Mapping):
        _check_keys(values, where)
        fields = {
            key: collate([value[key] for value in values], stack, stack_targets, f"{where}[{key!r}]") for key in first
        }
        return _mapping_like(first, fields)
    if _is_sequence(first):
        for number, value in enumerate(values):
            if len(value) != len(first):
                if not has_picture:
                    return values
                raise _different(where, f"{len(first)} long", number, f"{len(value)} long")
        columns = [
            collate(list(column), stack, stack_targets, f"{where}[{i}]")
            for i, column in enumerate(zip(*values, strict=True))
        ]
        return _sequence_like(first, columns)
    if not has_picture:
        return _single_values(values)
    pictures = [value.picture if type(value) is Stackable else value for value in values]
    for number, value in enumerate(values) if kinds != {Stackable} else ():
        if not isinstance(value, (Stackable, torch.Tensor)):
            raise ValueError(f"Expected a picture as sample{where}, got {type(value).__name__} in sample {number}.")
    return stack(pictures, f" at {where}" if where else "")
