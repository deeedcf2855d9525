"""Allocating outputs."""

import ctypes
import mmap
import sys

import torch

_HUGE_PAGE = 2**21
_CPU = torch.device("cpu")
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def allocate(dtype: torch.dtype, shape: tuple[int, ...], strides: tuple[int, ...]) -> torch.Tensor:
    """An ordinary tensor. A large one asks for huge pages, or page faults would cost more than the arithmetic."""
    tensor = torch.empty_strided(shape, strides, dtype=dtype, device=_CPU)
    if tensor.nbytes >= 2 * _HUGE_PAGE and _madvise:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise(
            ctypes.c_void_p(tensor.data_ptr() + skipped), ctypes.c_size_t(tensor.nbytes - skipped), mmap.MADV_HUGEPAGE
        )
    return tensor
