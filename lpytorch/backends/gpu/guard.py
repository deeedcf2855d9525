"""A check of the kernels against the reference, made once on each device before they are trusted."""

from collections.abc import Callable
from typing import Any

import torch

from lpytorch.backends.access import Target
from lpytorch.backends.reference import apply_filter, evaluate
from lpytorch.backends.torch_state import unobserved
from lpytorch.compiler.program import Program, unchanged
from lpytorch.pixel import Channel, Color, angle, cos, exp, hypot, power, ratio, sin, where
from lpytorch.plan.taps import blur, resampling
from lpytorch.plan.work import Work, plain_filter


def _probe(pixel: Color, gain: Channel) -> Color:
    """Every primitive that is lowered in a way of its own."""
    a, b, c = pixel
    return power(a + 0.5, 2.4) * gain, angle(b - 0.5, c + 0.1) / 360 + hypot(a, b), ratio(sin(c) + cos(a), exp(b))


def _corners(pixel: Color) -> Color:
    """Where hardware has differed from the interpreter: a power of -0.0, and codes that must equal a constant."""
    code = pixel[0]
    return (code * -0.0) ** 1.5, where((code == 128 / 255) | (code == 3 / 255) | (code == 1), 1.0, 0.0)


def _compare(name: str, got: torch.Tensor, wanted: torch.Tensor) -> None:
    if not torch.allclose(got.cpu(), wanted.detach(), rtol=1e-4, atol=1e-4):
        raise ArithmeticError(f"a test kernel's {name} disagrees with the reference")


def check(launch: Callable[..., Any], spread: Callable[..., Any], device: torch.device) -> None:
    """Raise unless a formula, both kinds of filter, and their gradients agree on a few pixels."""
    # The caller may be in inference mode, or under checkpointing, which counts what is saved and what runs.
    untouched = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, torch.Tensor.detach)
    with unobserved(), torch.inference_mode(False), torch.enable_grad(), untouched:
        image = (torch.arange(90, device="cpu", dtype=torch.float32) * 37 % 90 / 90).view(2, 3, 3, 5).requires_grad_()
        gain = torch.tensor([0.5, 2.0], device="cpu", dtype=torch.float32, requires_grad=True)
        pixels, gains, program = image.detach().to(device), gain.detach().to(device), Program(_probe, torch.float32)

        result = evaluate(program, [image], [gain], Target())
        _compare("value", launch(Work(program), [pixels], [gains], Target())[0][0], result)
        (backward,), sums = launch(Work(program._replace(wanted=(True, True))), [pixels, pixels], [gains], Target())
        for name, got, wanted in zip(
            ("gradient", "sum"),
            (backward, sums[:, 0]),
            torch.autograd.grad(result, [image, gain], image.detach()),
            strict=True,
        ):
            _compare(name, got, wanted)

        axes, copy = (
            (resampling("bicubic", True, 6, 2, 0, 3), blur(1, 1.0, 0, 5, torch.float32)),
            Program(unchanged, torch.float32),
        )
        filtered = apply_filter(image, *axes)
        work, numbers = plain_filter(*axes, copy)
        (found,), _ = launch(work, [pixels], numbers, Target())
        _compare("filter", found, filtered)
        _compare("transpose", spread(found, *axes, (3, 5)), torch.autograd.grad(filtered, image, filtered.detach())[0])

        codes = torch.tensor([[[128 * 257, 3 * 257, 65535, 7]]], device="cpu", dtype=torch.uint16)
        (found,), _ = launch(Work(Program(_corners, torch.float32)), [codes.to(device)], (), Target())
        _compare("corner case", found, evaluate(Program(_corners, torch.float32), [codes], (), Target()))
