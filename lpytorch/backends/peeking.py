"""Reading a few pixels on the host, for a warning. Nothing else in the library reads pixel values there."""

from collections.abc import Hashable

import numpy as np
import torch

from lpytorch.backends.torch_state import unobserved, why_unreadable

_looked_on_device: set[Hashable] = set()


def can_peek(pixels: torch.Tensor, who: Hashable = None) -> bool:
    """A function, named by `who`, looks at every CPU tensor. On a GPU that means a wait, so it looks only once."""
    if why_unreadable((pixels,)) or pixels.numel() == 0:
        return False
    if pixels.is_cpu:
        return True
    if who in _looked_on_device or (pixels.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    if who is not None:
        _looked_on_device.add(who)
    return True


def peek(pixels: torch.Tensor, rows: int, columns: int, run: int = 0) -> np.ndarray:
    """About `rows` by `columns` evenly spread pixels. With a `run`, that many neighbours from each, as a last axis."""
    with unobserved():
        pixels = pixels.detach() if pixels.requires_grad else pixels
        down, across = -(-pixels.shape[-2] // rows), -(-pixels.shape[-1] // columns)
        if run:
            pixels = pixels[..., ::down, :].unfold(-1, min(run, pixels.shape[-1]), across + across % 2)
        elif pixels.is_cpu and pixels.dtype != torch.bfloat16:
            return pixels.numpy(force=True)[..., ::down, ::across]  # NumPy slices in a fifth of torch's time.
        else:
            pixels = pixels[..., ::down, ::across]
        return pixels.cpu().float().numpy(force=True)
