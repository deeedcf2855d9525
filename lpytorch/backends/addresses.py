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

import functools
from typing import NamedTuple

import torch


class View(NamedTuple):
    """A tensor without its data."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]


@functools.lru_cache(maxsize=4096)
def extent(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    """The elements from a tensor's first to its last."""
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


def readable(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """A tensor with the same values, whose memory holds them as its strides say. It must not be empty."""
    if tensor.device != device:
        raise RuntimeError(f"Expected all tensors on {device}, got one on {tensor.device}. Move it with .to().")
    size, address = tensor.element_size(), tensor.data_ptr()
    if not address and getattr(tensor, "_is_zerotensor", bool)():
        return torch.zeros((), dtype=tensor.dtype, device=device).expand(tensor.shape)
    needed, storage = (tensor.storage_offset() + extent(tensor.shape, tensor.stride())) * size, tensor.untyped_storage()
    if not address or needed > storage.nbytes():
        raise RuntimeError(
            f"Expected a tensor whose storage holds its {needed} bytes, got one of {storage.nbytes()}. "
            "Its storage was resized or freed; restore it first."
        )
    if address % size:
        moved = torch.empty(0, dtype=tensor.dtype, device=device)
        moved.set_(storage.clone(), tensor.storage_offset(), tensor.shape, tensor.stride())
        return -moved if tensor.is_neg() else moved
    return tensor.resolve_neg() if tensor.is_neg() else tensor
