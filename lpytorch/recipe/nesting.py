"""Taking a sample's containers apart as torch's pytrees do, and putting them together again.

Tuples, lists and dictionaries are done here, in a fifth of torch's time. Any other container is left to it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import PIL.Image
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from lpytorch.image.files import ImageFile, is_file
from lpytorch.plan.columns import the_same

_LEAVES = frozenset(
    (
        torch.Tensor,
        tv_tensors.Image,
        tv_tensors.Mask,
        tv_tensors.BoundingBoxes,
        PIL.Image.Image,
        ImageFile,
        int,
        float,
        str,
    )
)


def take_apart(value: Any, leaves: list[Any]) -> Any:
    """Append the leaves, and give the structure that holds them. That of a leaf is None."""
    kind = type(value)
    if kind in _LEAVES:
        leaves.append(value)
        return None
    if kind is tuple or kind is list:
        return kind, None, [take_apart(part, leaves) for part in value]
    if kind is dict:
        return kind, [*value], [take_apart(part, leaves) for part in value.values()]
    found, spec = tree_flatten(value, is_leaf=is_file)
    leaves += found
    return None if spec.is_leaf() else (None, spec, [None] * len(found))


def put_together(structure: Any, leaves: Iterator[Any]) -> Any:
    if structure is None:
        return next(leaves)
    kind, keys, inner = structure
    parts = [next(leaves) if part is None else put_together(part, leaves) for part in inner]
    if keys is None:
        return tuple(parts) if kind is tuple else parts
    return dict(zip(keys, parts, strict=True)) if kind is dict else tree_unflatten(parts, keys)


def with_leaf(sample: Any, place: int | None = None, item: Any = None) -> Any:
    """The sample in new containers, with an item in place of one leaf if a `place` is given."""
    leaves: list[Any] = []
    structure = take_apart(sample, leaves)
    if place is not None:
        leaves[place] = item
    return put_together(structure, iter(leaves))


def leaves_of_all(samples: Sequence[Any]) -> list[Sequence[Any]]:
    """For each place, the leaf that each sample has there. It raises `SplitGroup` unless those are of one type."""
    kind = the_same([*map(type, samples)])
    if kind in _LEAVES:
        return [samples]
    if kind is tuple or kind is list or kind is dict:
        the_same([*map(len, samples)])
        parts = zip(*map(dict.values, samples) if kind is dict else samples, strict=True)
        return [leaves for part in parts for leaves in leaves_of_all(part)]
    found = [tree_flatten(sample, is_leaf=is_file)[0] for sample in samples]
    the_same([(*map(type, leaves),) for leaves in found])
    return [*zip(*found, strict=True)]


def all_with_leaf(samples: Sequence[Any], place: int, item: Any) -> list[Any]:
    """`with_leaf` for samples that `leaves_of_all` takes. Lone pictures and plain pairs need no walk."""
    first, items = samples[0], [item] * len(samples)
    if type(first) in _LEAVES:
        return items
    if type(first) is tuple and _LEAVES.issuperset(map(type, first)):
        leaves: list[Any] = [*zip(*samples, strict=True)]
        leaves[place] = items
        return [*zip(*leaves, strict=True)]
    return [with_leaf(sample, place, item) for sample in samples]
