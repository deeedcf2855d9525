"""Taking a sample's containers apart as torch's pytrees do, and putting them together again.

Tuples, lists and dictionaries are done here, in a fifth of torch's time. Any other container is left to it.
"""

from collections.abc import Iterator
from typing import Any

import PIL.Image
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from lpytorch.image.files import ImageFile, is_file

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
