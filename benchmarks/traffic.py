"""Count kernel launches and the bytes they move. Nothing is timed, so it needs no GPU.

Each torch operator that computes counts as one launch, which reads its inputs and writes its outputs once. Our Triton
launches are counted the same way; without a GPU they run in the interpreter.
"""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"  # Before anything imports Triton.

import kornia
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import lpytorch as lp
from benchmarks.jobs import kornia_lpy
from benchmarks.timing import print_table
from lpytorch import functional as LF
from lpytorch.backends.gpu import launch

SIDE = 64


class Counter(TorchDispatchMode):
    launches = 0
    traffic = 0

    def add(self, values: Any) -> None:
        tensors = [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]
        self.launches += 1
        self.traffic += sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view and not any(word in str(operator) for word in ("empty", "view", "scalar_tensor")):
            self.add((args, result))
        return result


def count(call: Callable[[], object]) -> str:
    call()
    counter, original = Counter(), launch._launch

    def counted(*arguments: Any, **constants: Any) -> None:
        counter.add(arguments)
        with _disable_current_modes():  # The interpreter copies tensors, which a GPU would not.
            original(*arguments, **constants)

    with counter, mock.patch.object(launch, "_launch", counted):
        call()
    return f"{counter.launches} / {counter.traffic / SIDE**2:.0f}"


def passes(function: Callable[[torch.Tensor], torch.Tensor]) -> list[str]:
    image = torch.rand(1, 3, SIDE, SIDE, device=DEVICE, requires_grad=True)
    result = function(image)
    gradient = torch.rand_like(result)
    return [
        count(lambda: function(image.detach())),
        count(lambda: torch.autograd.grad(result, image, gradient, retain_graph=True)),
    ]


def kornia_resize(image: torch.Tensor) -> torch.Tensor:
    linear = kornia.geometry.resize(kornia.color.rgb_to_linear_rgb(image), SIDE // 2, antialias=True)
    return kornia.color.linear_rgb_to_rgb(linear)


def main() -> None:
    jobs = {
        "sRGB → Lpy": (lp.RGBToLpy(), kornia_lpy(torch.device(DEVICE))),
        "sRGB → Lab": (lp.RGBToLab(), kornia.color.rgb_to_lab),
        "sRGB → HSV": (lp.RGBToHSV(), kornia.color.rgb_to_hsv),
        "Linear-light resize to half": (lambda image: LF.resize(image, SIDE // 2), kornia_resize),
    }
    with lp.backend("triton"):
        ours = {name: passes(function) for name, (function, _) in jobs.items()}
    print(f"Launches / bytes for each float32 input pixel, counted on {DEVICE}.\n")
    rows = [[name, *ours[name], *passes(theirs)] for name, (_, theirs) in jobs.items()]
    print_table(["Job", "Ours, forward", "Ours, backward", "kornia, forward", "kornia, backward"], rows)


if __name__ == "__main__":
    main()
