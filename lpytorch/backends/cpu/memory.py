"""Allocating outputs and scratch memory."""

import ctypes
import mmap
import sys
import threading

import numpy as np
import torch

_HUGE_PAGE = 2**21
_ALIGNMENT = 64
_MOST_KEPT = 2**22
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def allocate(
    shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> torch.Tensor:
    """An ordinary tensor. A large one asks for huge pages, or page faults would cost more than the arithmetic."""
    tensor = torch.empty_strided(shape, strides, dtype=dtype, device=device)
    if tensor.nbytes >= 2 * _HUGE_PAGE and _madvise:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise(
            ctypes.c_void_p(tensor.data_ptr() + skipped), ctypes.c_size_t(tensor.nbytes - skipped), mmap.MADV_HUGEPAGE
        )
    return tensor


class _Kept(threading.local):
    memory = np.empty(0, np.uint8)
    address = size = 0


_kept = _Kept()


def scratch(size: int) -> tuple[int, object]:
    """The address of room for one job of this thread, and what keeps it alive. Small room is used again."""
    if size <= _kept.size:
        return _kept.address, _kept.memory
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    address = memory.ctypes.data + -memory.ctypes.data % _ALIGNMENT
    if size <= _MOST_KEPT:
        _kept.memory, _kept.address, _kept.size = memory, address, size
    return address, memory
