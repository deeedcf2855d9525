"""One-dimensional filters: their weights, and the reference way to apply them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch

from lpytorch.backends.layout import larger_size
from lpytorch.pixel import Value, where


def _triangle(distance: torch.Tensor) -> torch.Tensor:
    return 1 - distance


def _cubic(distance: torch.Tensor, a: float) -> torch.Tensor:
    """R. Keys, "Cubic convolution interpolation for digital image processing"."""
    near = ((a + 2) * distance - (a + 3)) * distance * distance + 1
    return where(distance < 1, near, a * (distance - 1) * (distance - 2) ** 2)


def _lanczos(distance: torch.Tensor) -> torch.Tensor:
    x = distance.clamp(min=1e-9) * math.pi
    return 3 * torch.sin(x) * torch.sin(x / 3) / (x * x)


# By (name, antialias): the support and the function. As in torch, the cubic's parameter depends on antialiasing.
FILTER_SHAPES: dict[tuple[str, bool], tuple[int, Callable[[torch.Tensor], torch.Tensor]]] = {
    ("bilinear", True): (1, _triangle),
    ("bilinear", False): (1, _triangle),
    ("bicubic", True): (2, lambda distance: _cubic(distance, -0.5)),
    ("bicubic", False): (2, lambda distance: _cubic(distance, -0.75)),
    ("lanczos", True): (3, _lanczos),
}


class Taps(NamedTuple):
    """Output i is the sum over k of ``weights[n, i, k] * input[starts[n, i] + k]``; n has length 1 if all images agree.

    Taps beyond the image weigh 0. Without `starts` the taps are centred on i, one row of weights serves every i, and
    the image is mirrored at its edges.
    """

    starts: torch.Tensor | None
    weights: torch.Tensor


class Resampling(NamedTuple):
    """From `source` samples to `size`. A `window` holds each image's (offset, length) within the source."""

    source: int
    size: int
    shape: str
    antialias: bool
    window: tuple[torch.Tensor, torch.Tensor] | None = None

    def tensors(self) -> list[torch.Tensor]:
        return list(self.window or ())

    def taps(self, device: torch.device, dtype: torch.dtype) -> Taps:
        support, function = FILTER_SHAPES[self.shape, self.antialias]
        size = self.size
        if self.window is None:
            offset = torch.zeros(1, 1, 1, dtype=torch.int64, device=device)
            length = offset + self.source
        else:
            offset, length = self.window[0].view(-1, 1, 1), self.window[1].view(-1, 1, 1)
        # Positions are whole numbers of 1 / (2 size) samples. In float32 they would be 5e-4 off in a large image.
        unit = 2 * length.clamp(min=size) if self.antialias else 2 * size
        widest = larger_size(self.source, size) if self.antialias else size
        count = (2 * support * widest + size - 1) // size
        centres = (2 * torch.arange(size, device=device)[:, None] + 1) * length
        starts = torch.div(centres - support * unit + size, 2 * size, rounding_mode="floor")
        samples = starts + torch.arange(count, device=device)
        distance = ((2 * samples + 1) * size - centres).abs().to(dtype) / unit
        weights = torch.where(distance < support, function(distance), 0.0)
        before, after = samples < 0, samples >= length
        inside = weights * ~(before | after)
        if not self.antialias:  # torch repeats the edge sample here, and renormalises otherwise.
            inside = inside + (samples == 0) * (weights * before).sum(-1, keepdim=True)
            inside = inside + (samples == length - 1) * (weights * after).sum(-1, keepdim=True)
        return Taps((starts + offset)[..., 0], inside / inside.sum(-1, keepdim=True))


class Adjoint(NamedTuple):
    """The transpose of a resampling without a window, which is its gradient."""

    forward: Resampling

    @property
    def size(self) -> int:
        return self.forward.source

    def tensors(self) -> list[torch.Tensor]:
        return []

    def taps(self, device: torch.device, dtype: torch.dtype) -> Taps:
        starts, weights = self.forward.taps(device, dtype)
        assert starts is not None
        starts, weights, (outputs, count) = starts[0], weights[0], weights.shape[1:]
        samples = torch.arange(self.size, device=device)
        first = torch.searchsorted(starts, samples - count, right=True)
        readers = first[:, None] + torch.arange(min(count * outputs // self.size + 2, outputs), device=device)
        known = readers.clamp(max=outputs - 1)
        tap = samples[:, None] - starts[known]
        return Taps(first[None], (weights[known, tap.clamp(0, count - 1)] * ((readers < outputs) & (tap >= 0)))[None])


class Blur(NamedTuple):
    """A Gaussian of `width` taps over `size` samples, with one sigma or one for each image. Infinity gives a box."""

    size: int
    width: int
    sigma: Value

    def tensors(self) -> list[torch.Tensor]:
        return [self.sigma] if isinstance(self.sigma, torch.Tensor) else []

    def taps(self, device: torch.device, dtype: torch.dtype) -> Taps:
        offsets = torch.arange(-(self.width // 2), self.width // 2 + 1, device=device, dtype=dtype).view(1, 1, -1)
        sigma = self.sigma
        if isinstance(sigma, torch.Tensor):
            sigma = sigma.to(offsets).view(-1, 1, 1).clamp(min=1e-3)
        weights = torch.softmax((offsets / sigma).square() * -0.5, -1)
        # Subnormal weights would slow the arithmetic many times over.
        return Taps(None, torch.where(weights < 1e-20, 0.0, weights))


Filter: TypeAlias = Resampling | Adjoint | Blur


def apply_taps(images: torch.Tensor, taps: Taps, dim: int) -> torch.Tensor:
    """Filter [N, C, H, W] along dimension 2 or 3. It avoids convolutions and matmuls, which TF32 would round."""
    starts, weights = taps
    length, count = images.shape[dim], weights.shape[-1]
    if starts is None:
        period = 2 * length - 2 if length > 1 else 1
        positions = torch.arange(-(count // 2), length + count // 2, device=images.device).abs() % period
        padded = images.index_select(dim, torch.minimum(positions, period - positions))
        total = padded.narrow(dim, 0, length) * weights[..., 0, None, None]
        for tap in range(1, count):
            total = total + padded.narrow(dim, tap, length) * weights[..., tap, None, None]
        return total
    lines = images if dim == 3 else images.transpose(2, 3)
    samples = (starts[..., None] + torch.arange(count, device=images.device)).clamp(0, length - 1)
    picked = lines.gather(3, samples.flatten(1)[:, None, None].expand(*lines.shape[:3], -1))
    total = (picked.reshape(*lines.shape[:3], *weights.shape[1:]) * weights[:, None, None]).sum(-1)
    return total if dim == 3 else total.transpose(2, 3)
