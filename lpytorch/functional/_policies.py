"""The operations of RandAugment and its kin.

Each one is a pass of its own, from linear light to linear light. If neighbours were joined, every pair of operations
would need a kernel, and a new worker would spend its first thousand pictures loading them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch.backends.choice import backend_for
from lpytorch.functional.color.adjust import add_adjustments
from lpytorch.functional.geometry.blur import add_sharpness
from lpytorch.functional.geometry.sampling import Sampling
from lpytorch.functional.geometry.warp import add_affine, add_rotation
from lpytorch.image.picture import Picture
from lpytorch.pixel import with_gradient
from lpytorch.plan.light import into_light
from lpytorch.plan.planner import Planner
from lpytorch.plan.slots import Slot
from lpytorch.spaces.catalog import DATA
from lpytorch.spaces.space import ColorSpace

_OWN_PASS = "each operation of a policy has its own pass, so that few kernels are ever compiled"


def _top(pixels: torch.Tensor) -> float:
    return 1.0 if pixels.is_floating_point() else torch.iinfo(pixels.dtype).max


# The operations that stay torchvision's. The last three do so only for data, which has no colours.
_ON_CODES: dict[str, Callable[[torch.Tensor, float], Any]] = {
    "Posterize": lambda pixels, magnitude: tv_functional.posterize(pixels, int(magnitude)),
    "Solarize": lambda pixels, magnitude: tv_functional.solarize(pixels, _top(pixels) * magnitude),
    "AutoContrast": lambda pixels, _: tv_functional.autocontrast(pixels),
    "Equalize": lambda pixels, _: tv_functional.equalize(pixels),
    "Invert": lambda pixels, _: tv_functional.invert(pixels),
    "Brightness": lambda pixels, magnitude: tv_functional.adjust_brightness(pixels, 1.0 + magnitude),
    "Color": lambda pixels, magnitude: tv_functional.adjust_saturation(pixels, 1.0 + magnitude),
    "Contrast": lambda pixels, magnitude: tv_functional.adjust_contrast(pixels, 1.0 + magnitude),
}
_OF_COLORS = ("Brightness", "Color", "Contrast")


def _on_codes(pixels: torch.Tensor, name: str, colors: int, magnitude: float) -> list[torch.Tensor]:
    """On the first `colors` channels. Where torchvision's gradient is zero or fails, ours passes straight through."""
    if colors < pixels.shape[-3]:
        codes, alpha = pixels.split([colors, 1], -3)
        return [torch.cat([*_on_codes(codes, name, colors, magnitude), alpha], -3)]
    has_none = name in ("Posterize", "Equalize", "AutoContrast") and pixels.requires_grad
    # torchvision takes several times as long on interleaved memory.
    changed = _ON_CODES[name]((pixels.detach() if has_none else pixels).contiguous(), magnitude)
    return [with_gradient(changed, pixels) if has_none else changed]


def _all_on_codes(calls: Sequence[Sequence[Any]]) -> list[torch.Tensor]:
    """`_on_codes` for many pictures. On a GPU, those that are plain 8-bit colours share one launch."""
    fit = [
        place
        for place, (pixels, name, colors, _) in enumerate(calls)
        if pixels.dtype == torch.uint8
        and name not in _OF_COLORS
        and colors == pixels.shape[-3]
        and pixels.numel() < 2**24
    ]
    backend, found = backend_for([calls[place][0] for place in fit]) if fit else None, None
    if backend is not None and (remap := getattr(backend.kernels, "remap_codes", None)) is not None:
        found = backend.attempt(remap, [(calls[i][0].contiguous(), calls[i][1], calls[i][3]) for i in fit])
    results = dict(zip(fit, found or (), strict=False))
    return [results[place] if place in results else _on_codes(*call)[0] for place, call in enumerate(calls)]


_on_codes.for_all = _all_on_codes  # type: ignore[attr-defined]


def _plan_on_codes(planner: Planner, name: str, colors: int, magnitude: Slot) -> None:
    codes = planner.stored(f"{name} is defined on stored values")
    (planner.source,) = planner.call(_on_codes, 1, codes, name, colors, magnitude, shown=True)


def _plan_start(planner: Planner, space: ColorSpace | None) -> None:
    if space is not None:
        into_light(planner, space)
    planner.current(_OWN_PASS)


def _plan_end(planner: Planner) -> None:
    planner.current(_OWN_PASS)


def add_operation(picture: Picture, name: str, magnitude: float, options: Sampling, peak: float) -> None:
    """One of torchvision's operations, by its name there."""
    space = picture.space_or_data(options.space)
    if name == "Identity":
        return
    if name in _ON_CODES and (space is DATA or name not in _OF_COLORS):
        colors = picture.channels - (space is not DATA and picture.channels % 2 == 0)
        picture.add(_plan_on_codes, (name, colors), (magnitude,))
        return

    count, along = len(picture.ops), [1, 0] if name.endswith("X") else [0, 1]
    picks = name.startswith("Translate") or (
        name.startswith(("Shear", "Rotate")) and options.check(picture)[0] == "nearest"
    )
    picture.add(_plan_start, (None if picks or picture.channels % 2 == 0 else space,))
    if name.startswith("Shear"):
        add_affine(picture, 0.0, [0, 0], 1.0, [math.degrees(math.atan(magnitude)) * s for s in along], [0, 0], options)
    elif name.startswith("Translate"):  # By whole pixels, which every interpolation copies.
        shift = [int(magnitude) * share for share in along]
        add_affine(picture, 0.0, shift, 1.0, 0.0, None, options._replace(interpolation="nearest"))
    elif name == "Rotate":
        add_rotation(picture, magnitude, False, None, options)
    elif name == "Sharpness":
        add_sharpness(picture, 1.0 + magnitude, space, options.alpha, peak)
    elif name == "Contrast":
        add_adjustments(picture, space, peak, {"contrast": 1.0 + magnitude})
    else:  # One kernel serves both.
        factors = (1.0 + magnitude, 1.0) if name == "Brightness" else (1.0, 1.0 + magnitude)
        add_adjustments(picture, space, peak, dict(zip(("brightness", "saturation"), factors, strict=True)))
    if len(picture.ops) == count + 1:  # A magnitude of 0.
        picture.ops.pop()
    else:
        picture.add(_plan_end, ())
