"""Warnings for video frames that are plainly stored otherwise than the options say."""

import numpy as np
import torch

from lpytorch._warnings import warn_once
from lpytorch.backends.peeking import can_peek, peek


def check_plane_codes(name: str, luma: torch.Tensor, bits: int | None, shift: int) -> None:
    """Whether uint16 words hold their codes where `bits`, and the `shift` that follows from `align`, say."""
    if luma.dtype != torch.uint16 or not can_peek(luma, name):
        return
    words = peek(luma, 32, 32).astype(np.int64)
    highest, problem = int(words.max()), None
    if bits is None and 0 < highest < 4096:
        problem = f"reads 16-bit codes, and they reach only {highest}. For 10-bit or 12-bit planes, pass bits=10 or 12."
    elif bits is not None and not shift and highest >= 2**bits:
        problem = f'got a code of {highest}, which does not fit bits={bits}. For P010, pass align="high".'
    elif bits is not None and shift and 0 < highest < 2**bits and (words % 2**shift).any():
        problem = f'reads the top {bits} bits of each word, which are empty. Use from_planes with align="low".'
    if problem is not None:
        warn_once((name, problem[-20:]), f"{name} {problem}")


def check_interleaved_chroma(name: str, chroma: torch.Tensor) -> None:
    """`chroma` is the last third of a frame. In NV12 its neighbours are Cb and Cr, and in I420 of one kind."""
    if chroma.shape[-1] < 8 or chroma.shape[-2] < 4 or not can_peek(chroma, (name, "chroma")):
        return
    runs = peek(chroma, 64, 64, run=3)
    runs = runs * (1 if chroma.dtype == torch.uint8 else 1 / 256 if chroma.dtype == torch.uint16 else 255)
    next_to, after, two_apart = (abs(runs[..., i] - runs[..., j]).mean() for i, j in ((0, 1), (1, 2), (0, 2)))
    is_smooth = runs.size >= 1500 and two_apart > 0.3 and max(next_to, after) < 0.9 * two_apart
    middle = runs.shape[-3] // 2
    has_two_planes = (
        max(next_to, after) < 0.3 and abs(runs[..., :middle, :, :].mean() - runs[..., middle:, :, :].mean()) > 4
    )
    if is_smooth or has_two_planes:
        message = (
            "reads interleaved chroma (NV12), and this looks like two planes (I420, yuv420p). Pass them to from_planes."
        )
        warn_once((name, "chroma"), f"{name} {message}")
