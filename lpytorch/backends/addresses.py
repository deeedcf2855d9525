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
| Subclasses, meta, fake, functional, batched and dual tensors | Never get here: `abstraction` sends them away |
| Copy-on-write storage | `data_ptr` resolves it |
| Overlapping or zero strides, offsets, names, pinned, shared, inference mode | Harmless, since inputs are only read |
"""

import operator
from typing import TypeAlias

import torch

# A tensor that can be read through its address; that address; its dtype, shape and strides; and its last offset.
Located: TypeAlias = tuple[torch.Tensor, int, torch.dtype, tuple[int, ...], tuple[int, ...], int]


def locate(tensor: torch.Tensor, device: torch.device) -> Located:
    """A tensor with the same values, whose memory holds them as its strides say. It must not be empty."""
    if tensor.device != device:
        raise RuntimeError(f"Expected all tensors on {device}, got one on {tensor.device}. Move it with .to().")
    address, dtype, shape, strides = tensor.data_ptr(), tensor.dtype, (*tensor.shape,), tensor.stride()
    if not address and getattr(tensor, "_is_zerotensor", bool)():
        return locate(torch.zeros((), dtype=dtype, device=device).expand(shape), device)
    last, storage = sum(map(operator.mul, shape, strides)) - sum(strides), tensor.untyped_storage()
    needed = (tensor.storage_offset() + last + 1) * dtype.itemsize
    if not address or needed > storage.nbytes():
        raise RuntimeError(
            f"Expected a tensor whose storage holds its {needed} bytes, got one of {storage.nbytes()}. "
            "Its storage was resized or freed; restore it first."
        )
    if address % dtype.itemsize:
        moved = torch.empty(0, dtype=dtype, device=device).set_(
            storage.clone(), tensor.storage_offset(), shape, strides
        )
        return locate(-moved if tensor.is_neg() else moved, device)
    return locate(tensor.resolve_neg(), device) if tensor.is_neg() else (tensor, address, dtype, shape, strides, last)


def readable(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    return locate(tensor, device)[0]
