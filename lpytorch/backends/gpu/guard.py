"""A check of the kernels against the reference, made once on each device before they are trusted."""

from collections.abc import Callable
from typing import Any

import torch

from lpytorch.backends.reference import evaluate
from lpytorch.backends.taps import Blur, Resampling, apply_taps
from lpytorch.compiler.program import Program, unchanged
from lpytorch.pixel import Channel, Color, angle, cos, exp, hypot, power, ratio, sin


def _probe(pixel: Color, gain: Channel) -> Color:
    """Every primitive that is lowered in a way of its own."""
    a, b, c = pixel
    return power(a + 0.5, 2.4) * gain, angle(b - 0.5, c + 0.1) / 360 + hypot(a, b), ratio(sin(c) + cos(a), exp(b))


def check(run: Callable[..., Any], filter_image: Callable[..., torch.Tensor], device: torch.device) -> None:
    """Raise unless a forward pass, a backward pass with a sum, and both kinds of filter agree on a few pixels."""
    # The caller may be in inference mode, or under checkpointing, which counts what is saved.
    untouched = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, torch.Tensor.detach)
    with torch.inference_mode(False), torch.enable_grad(), untouched:
        image = (torch.arange(90, device="cpu", dtype=torch.float32) * 37 % 90 / 90).view(2, 3, 3, 5).requires_grad_()
        gain = torch.tensor([0.5, 2.0], device="cpu", dtype=torch.float32, requires_grad=True)
        result = evaluate(_probe, [image], [gain], torch.float32)
        expected = [result, *torch.autograd.grad(result, [image, gain], image.detach())]
    down, across = Resampling(3, 2, "bicubic", True), Blur(5, 3, 1.0)
    filtered = apply_taps(image.detach(), down.taps(image.device, torch.float32), 2)
    expected.append(apply_taps(filtered, across.taps(image.device, torch.float32), 3))

    pixels, gains = image.detach().to(device), gain.detach().to(device)
    (forward,), _ = run(Program(_probe, torch.float32), [pixels], [gains])
    (backward,), sums = run(Program(_probe, torch.float32, (True, True)), [pixels, pixels], [gains])
    found = [forward, backward, sums[:, 0], filter_image(pixels, down, across, unchanged, unchanged)]
    for name, got, wanted in zip(("value", "gradient", "sum", "filter"), found, expected, strict=True):
        if not torch.allclose(got.cpu(), wanted.detach(), rtol=1e-4, atol=1e-4):
            raise ArithmeticError(f"a test kernel's {name} disagrees with the reference")
