"""The one place where a tensor is made fit to be read through its address, on any device.

A tensor can be more than a pointer, sizes and strides:

| Property | Here |
|---|---|
| A negative bit, as on ``z.conj().imag`` | Applied, in a copy |
| A zero tensor, which has no memory | Replaced by real zeros |
| Storage that was shrunk or freed under it, as FSDP does | An error |
| A pointer that is not a multiple of the item size | Copied; a GPU would fault |
| Another device than the kernel's | An error |
| A conjugate bit, quantisation, sparse, nested and opaque layouts | Never get here: pictures are checked before |
| Subclasses, meta, fake, functional, batched and dual tensors | Never get here: `why_unreadable` sends them away |
| Copy-on-write storage | `data_ptr` resolves it |
| Overlapping or zero strides, offsets, names, pinned, shared, inference mode | Harmless, since inputs are only read |
"""

import operator
from typing import Any, TypeAlias

import torch

from lpytorch.backends.tensor_lists import TensorList
from lpytorch.plan.columns import OneForEach, SplitGroup, column_of

# A tensor that can be read through its address; that address; its dtype, shape and strides; and its last offset.
Located: TypeAlias = tuple[Any, Any, torch.dtype, tuple[Any, ...], tuple[Any, ...], Any]


def locate(tensor: Any, device: torch.device) -> Located:
    """A tensor with the same values, whose memory holds them as its strides say. It must not be empty."""
    if tensor.device != device:
        raise RuntimeError(f"Expected all tensors on {device}, got one on {tensor.device}. Move it with .to().")
    address, dtype, shape, strides = tensor.data_ptr(), tensor.dtype, (*tensor.shape,), tensor.stride()
    last = sum(map(operator.mul, shape, strides)) - sum(strides)
    if isinstance(tensor, OneForEach):
        if type(tensor) is TensorList:  # The other kind is memory of our own.
            _check_all(tensor.tensors, address, last)
        return tensor, address, dtype, shape, strides, last
    size = dtype.itemsize
    needed = (tensor.storage_offset() + last + 1) * size
    if address and needed <= tensor.untyped_storage().nbytes() and not (address % size or tensor.is_neg()):
        return tensor, address, dtype, shape, strides, last
    return locate(_mended(tensor, needed), device)


def _mended(tensor: torch.Tensor, needed: int) -> torch.Tensor:
    address, dtype, device = tensor.data_ptr(), tensor.dtype, tensor.device
    if not address and getattr(tensor, "_is_zerotensor", bool)():
        return torch.zeros((), dtype=dtype, device=device).expand(tensor.shape)
    storage = tensor.untyped_storage()
    if not address or needed > storage.nbytes():
        raise RuntimeError(
            f"Expected a tensor whose storage holds its {needed} bytes, got one of {storage.nbytes()}. "
            "Its storage was resized or freed; restore it first."
        )
    if address % dtype.itemsize:
        moved = torch.empty(0, dtype=dtype, device=device)
        moved.set_(storage.clone(), tensor.storage_offset(), tensor.shape, tensor.stride())
        return -moved if tensor.is_neg() else moved
    return tensor.resolve_neg()


def _check_all(tensors: Any, address: Any, last: Any) -> None:
    """The same tests for a list. If any fails, the tensors are located one by one."""
    size, starts = tensors[0].itemsize, [*map(torch.Tensor.storage_offset, tensors)]
    held = column_of([*map(torch.UntypedStorage.nbytes, map(torch.Tensor.untyped_storage, tensors))])
    try:
        fit = address and (last + column_of(starts) + 1) * size <= held and (size == 1 or not address % size)
    except SplitGroup:
        fit = False
    if not fit or any(map(torch.Tensor.is_neg, tensors)):
        raise SplitGroup


def readable(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    found: torch.Tensor = locate(tensor, device)[0]
    return found
