"""`lpytorch check`: compare each kind of kernel with the reference on one device, then time the standard recipes."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from lpytorch import functional as LF
from lpytorch.backends.choice import default_backend

_Call = Callable[[torch.Tensor], torch.Tensor]
# The largest error that float32 explains, as a share of the largest value. A gradient's is larger where it is steep.
_VALUE_ERROR, _GRADIENT_ERROR = 2e-4, 2e-3
_SIZES = ((375, 500), (500, 333), (480, 640), (256, 384), (768, 1024), (427, 640), (600, 450), (333, 500))
_BATCH, _TURNS = 32, 5


def _ending(T: Any) -> list[Any]:
    return [T.ToDtype(torch.float32, scale=True), T.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])]


def _recipes(T: Any) -> dict[str, Any]:
    """`T` is lpytorch, or torchvision's v2."""
    train, jitter = [T.RandomResizedCrop(224), T.RandomHorizontalFlip()], T.ColorJitter(0.4, 0.4, 0.4, 0.1)
    members = {
        "train": train,
        "eval": [T.Resize(256), T.CenterCrop(224)],
        "SimCLR": [*train, T.RandomApply([jitter], 0.8), T.RandomGrayscale(0.2), T.RandomApply([T.GaussianBlur(23)])],
    }
    return {name: T.Compose([*steps, *_ending(T)]) for name, steps in members.items()}


def _of_mixed_sizes(count: int, *members: Any) -> _Call:
    def call(images: torch.Tensor) -> torch.Tensor:
        pictures = [images[number % 2, :, number:, : 37 - 2 * number].cpu() for number in range(count)]
        batch: torch.Tensor = lp.Compose(members).batch(pictures, device=images.device)
        return batch

    return call


def _cases() -> dict[str, tuple[torch.dtype, _Call]]:
    """One for each kind of kernel. Those that take floats are also differentiated."""
    crop = [lp.RandomResizedCrop(12), lp.RandomHorizontalFlip()]
    return {
        "conversion": (torch.float32, lambda x: LF.convert(x, "srgb", "lab")),
        "conversion of uint8": (torch.uint8, lambda x: LF.convert(x, "srgb", "lpy")),
        "sum over a picture": (torch.float32, lambda x: lp.LpyLoss()(x, x.detach().flip(-1))),
        "contrast": (torch.float32, lambda x: LF.adjust_contrast(x, 0.7)),
        "resize": (torch.float32, lambda x: LF.resize(x, [9, 40])),
        "resize of uint8": (torch.uint8, lambda x: LF.resize(x, [9, 11])),
        "blur": (torch.float32, lambda x: LF.gaussian_blur(x, [5, 35], [1.2, 6.0])),
        "rotation": (torch.float32, lambda x: LF.rotate(x, 20, v2.InterpolationMode.BILINEAR)),
        "mask": (torch.uint8, lambda x: lp.Resize([7, 9])(x, tv_tensors.Mask(x))[1].as_subclass(torch.Tensor)),
        "batch of mixed sizes": (torch.uint8, _of_mixed_sizes(10, *crop, *_ending(lp))),
        "batch in stages": (torch.uint8, _of_mixed_sizes(3, *crop, lp.ColorJitter(0.3, 0.3), *_ending(lp))),
        "batch with gradients": (torch.float32, _of_mixed_sizes(3, *crop)),
    }


def _results(call: _Call, images: torch.Tensor, backend: str) -> Iterator[torch.Tensor]:
    """The value, and then the gradient if there is one."""
    torch.default_generator.manual_seed(0)
    images = images.clone().requires_grad_(images.is_floating_point())
    with lp.backend(backend):
        value = call(images)
        yield value.detach().cpu()
        if images.requires_grad:
            weights = torch.arange(value.numel(), device=value.device).cos().view(value.shape)
            yield torch.autograd.grad(value, images, weights)[0].cpu()


def _verdict(dtype: torch.dtype, call: _Call, device: torch.device, backend: str) -> tuple[bool, str]:
    images = torch.rand(2, 3, 23, 37, generator=torch.Generator().manual_seed(1)) * 0.9 + 0.05
    images = images if dtype.is_floating_point else (images * 255).to(dtype)
    expected, words, is_right = list(_results(call, images, "reference")), [], True
    try:
        found = list(_results(call, images.to(device), backend))
    except Exception as error:  # A driver or a compiler can raise anything, and the report should show it.
        return False, f"{type(error).__name__}: {error}".partition("\n")[0]
    for name, most, ours, theirs in zip(
        ("value", "gradient"), (_VALUE_ERROR, _GRADIENT_ERROR), found, expected, strict=False
    ):
        error_size = (ours.double() - theirs.double()).abs().max().item()
        if theirs.is_floating_point():
            error_size /= theirs.abs().max().item()
        is_right = is_right and error_size <= (most if theirs.is_floating_point() else 1)
        words.append(
            f"{name} off by {error_size:.0e}" if theirs.is_floating_point() else f"off by {error_size:.0f} of 255"
        )
    return is_right, ", ".join(words)


def _milliseconds(calls: list[Callable[[], torch.Tensor]]) -> list[float]:
    """Medians of turns with the same draws. The first round compiles, and reading a value waits for the device."""
    times: list[list[float]] = [[] for _ in calls]
    for turn in [*range(_TURNS)] * 2:
        for call, found in zip(calls, times, strict=True):
            torch.default_generator.manual_seed(turn)
            start = time.perf_counter()
            call()[0, 0, 0, 0].item()
            found.append(1000 * (time.perf_counter() - start))
    return [statistics.median(found[_TURNS:]) for found in times]


def _time(device: torch.device) -> None:
    sizes = (_SIZES * _BATCH)[:_BATCH]
    pictures = [torch.randint(256, (*size, 3), dtype=torch.uint8).permute(2, 0, 1) for size in sizes]
    print(f"\nFrom {_BATCH} pictures of mixed sizes on the host to a batch on {device}. torchvision works on the CPU.")
    for (name, ours), theirs in zip(_recipes(lp).items(), _recipes(v2).values(), strict=True):
        mine, other = _milliseconds(
            [
                lambda: ours.batch(pictures, device=device),  # noqa: B023
                lambda: torch.stack([theirs(picture) for picture in pictures]).to(device),  # noqa: B023
            ]
        )
        print(f"{name:27}{mine:7.1f} ms, torchvision {other:7.1f} ms, {other / mine:.1f} times as fast")


def check(name: str) -> int:
    """Print the report. The exit status is 1 if a kernel is wrong or cannot run."""
    device = torch.empty(0, device=name).device
    backend = default_backend(device)
    print(f"\nKernels on {device} ({backend}), against the reference on the CPU:")
    if backend.startswith("reference ("):
        print("FAILED: the kernels cannot run here. Results are right, but slow.")
        return 1
    wrong = 0
    with torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for label, (dtype, call) in _cases().items():
            is_right, words = _verdict(dtype, call, device, backend)
            wrong += not is_right
            print(f"{label:27}{'ok   ' if is_right else 'WRONG'} {words}", flush=True)
        if wrong:
            print(f"FAILED: {wrong} wrong. Please report this. LPYTORCH_BACKEND=reference avoids the kernels.")
        elif (backend, device.type) != ("triton", "cpu"):  # Timing an interpreter tells nothing.
            _time(device)
    return int(wrong > 0)
