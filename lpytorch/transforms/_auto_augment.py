"""The automatic augmentation policies. torchvision draws from its own tables, and our steps do the work."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import AutoAugmentPolicy, InterpolationMode, v2

from lpytorch.functional._adjust import add_adjustments
from lpytorch.functional._blur import add_sharpness
from lpytorch.functional._interpolation import WARP_MODES, Interpolation
from lpytorch.functional._mix import add_mixture
from lpytorch.functional._pictures import Picture
from lpytorch.functional._warp import Sampling, add_affine, add_rotation
from lpytorch.passes.replay import Tape
from lpytorch.pixel import with_gradient
from lpytorch.spaces.catalog import DATA, SpaceLike, space_or_data
from lpytorch.transforms._base import Params, Step
from lpytorch.transforms._run import WALKS, Run
from lpytorch.transforms._spatial import Fills, SpatialTransform, as_mode, fill_for


def _on_codes(name: str, magnitude: float) -> tuple[str, list[float]]:
    """An operation that stays torchvision's. Its magnitude is part of its name, since a record cannot vary it."""
    return f"{name} {magnitude!r}", []


def _as_step(name: str, magnitude: float) -> tuple[str, list[float]]:
    """One of torchvision's operations as one of our steps, which have names in lower case, and its settings."""
    along = [1, 0] if name.endswith("X") else [0, 1]
    if name.startswith("Shear"):
        return "shear", [math.degrees(math.atan(magnitude)) * share for share in along]
    if name.startswith("Translate"):
        return "translate", [int(magnitude) * share for share in along]
    if name in ("Brightness", "Color"):  # One kernel serves both.
        return "adjust", [1.0 + magnitude * (name == which) for which in ("Brightness", "Color")]
    if name in ("Contrast", "Sharpness"):
        return name.lower(), [1.0 + magnitude]
    return ("rotate", [magnitude]) if name == "Rotate" else _on_codes(name, magnitude)


def _live(steps: Params) -> tuple[str, ...] | None:
    """A step that does nothing or turns by quarters takes a short cut."""
    for key, values in steps.items():
        name = key.partition(" ")[2]
        if values and all(value == (name in ("adjust", "contrast", "sharpness")) for value in values):
            return None
        if name == "rotate" and values[0] % 90 == 0:
            return None
    return tuple(steps)


class _Policy(SpatialTransform):
    peak = 1.0

    def _set_options(self, space: SpaceLike, alpha: str, peak: float) -> None:
        self._set_light(space, alpha)
        self.peak = peak

    def _fuses(self, picture: Picture) -> bool:
        return False

    def forward(self, *inputs: Any) -> Any:
        run = Run(inputs)
        self._walk(run, False)
        return run.sample()

    def _apply_image_or_video_transform(
        self, image: Any, name: str, magnitude: float, *args: Any, **kwargs: Any
    ) -> Any:
        """torchvision calls this for each operation that it has drawn. On a stand-in, it is only noted."""
        if hasattr(image, "operations"):
            image.operations.append((name, magnitude))
            return image
        return super()._apply_image_or_video_transform(image, name, magnitude, *args, **kwargs)

    def _walk(self, run: Run, per_sample: bool) -> None:
        if batch := run.batch(per_sample):
            run.visit_one_by_one(batch, lambda one: self._walk(one, False), type(self).__name__)
            return
        self.check_inputs(run.items)
        places, name = run.places(), type(self).__name__
        for item in run.items:
            if isinstance(item, (tv_tensors.Mask, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)):
                raise TypeError(
                    f"Inputs of type {type(item).__name__} are not supported by {name}(). Use RandomAffine."
                )
        if len(places) != 1:
            raise TypeError(f"Expected one image or video for {name}, got {len(places)}.")
        (place,) = places
        run.open_colors(place)
        run.describing(self)
        self._check_range(run.items[place])
        run.replace(place, self._augment(run.items[place], run.tape))

    def _steps(self, operations: Sequence[tuple[str, float]]) -> Params:
        """By their place and name. Data has no colours, so there those operations stay torchvision's."""
        theirs = ("Brightness", "Color", "Contrast") if space_or_data(self.space) is DATA else ()
        steps = [
            (_on_codes if name in theirs else _as_step)(name, size) for name, size in operations if name != "Identity"
        ]
        return {f"{place} {name}": values for place, (name, values) in enumerate(steps)}

    def _augment(self, picture: Picture, tape: Tape) -> Picture:
        def draw(shape: Sequence[int]) -> Params:
            blank: Any = torch.empty(shape, device="meta")
            blank.operations = []
            super(Step, self).forward(blank)
            return self._steps(blank.operations)

        return self._take(picture, tape.draw(draw, picture.shape[-3:], _live), tape)

    def _take(self, picture: Picture, steps: Params, tape: Tape) -> Picture:
        for key, values in steps.items():
            picture = self._operate(picture, key.partition(" ")[2], values, tape)
        return picture

    def _by_torchvision(self, name: str, magnitude: float, colors: int, pixels: torch.Tensor) -> torch.Tensor:
        """On the first `colors` channels. Where its gradient is zero or fails, ours passes straight through."""
        if colors < pixels.shape[-3]:
            codes, alpha = pixels.split([colors, 1], -3)
            return torch.cat([self._by_torchvision(name, magnitude, colors, codes), alpha], -3)
        has_none = name in ("Posterize", "Equalize", "AutoContrast") and pixels.requires_grad
        changed: torch.Tensor = self._apply_image_or_video_transform(
            pixels.detach() if has_none else pixels, name, magnitude, self.interpolation, self._fill
        )
        return with_gradient(changed, pixels) if has_none else changed

    def _operate(self, picture: Picture, name: str, values: list[Any], tape: Tape) -> Picture:
        options = Sampling(self.interpolation, fill_for(self._fill, picture.kind), self.space, self.alpha_mode)
        space, picture.chance = picture.space_or_data(self.space), object()
        if name == "shear":
            add_affine(picture, 0.0, [0, 0], 1.0, values, [0, 0], options)
        elif name == "translate":  # By whole pixels, which every interpolation copies.
            add_affine(picture, 0.0, values, 1.0, 0.0, None, options._replace(interpolation="nearest"))
        elif name == "rotate":
            add_rotation(picture, values[0], False, None, options)
        elif name == "sharpness":
            add_sharpness(picture, values[0], self.space, self.alpha_mode, self.peak)
        elif name in ("adjust", "contrast"):
            names = ["brightness", "saturation"] if name == "adjust" else [name]
            add_adjustments(picture, self.space, self.peak, dict(zip(names, values, strict=True)))
        else:
            name, magnitude = name.split()
            # torchvision's steps on codes take several times as long on interleaved memory.
            layout, picture.order = picture.layout(), tuple(range(picture.source.ndim))
            is_ready = picture.untouched and picture.source.is_contiguous()  # As after another such step.
            codes = picture.source if is_ready else picture.result(f"{name} is defined on codes")
            picture.order = layout
            colors = picture.channels - (space is not DATA and picture.channels % 2 == 0)
            change = functools.partial(self._by_torchvision, name, float(magnitude), colors)
            return picture.continued(tape.outside(change, codes))
        picture.end_step()
        return picture


class RandAugment(_Policy, v2.RandAugment):
    """torchvision's `RandAugment`, with its warps, sharpness and colour changes in linear light.

    >>> lp.RandAugment(interpolation="bilinear")(torch.zeros(3, 16, 16, dtype=torch.uint8)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(
        self,
        num_ops: int = 2,
        magnitude: int = 9,
        num_magnitude_bins: int = 31,
        interpolation: Interpolation = InterpolationMode.NEAREST,
        fill: Fills = None,
        *,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
        peak: float = 1.0,
    ) -> None:
        super().__init__(num_ops, magnitude, num_magnitude_bins, as_mode(interpolation, WARP_MODES), fill)
        self._set_options(space, alpha, peak)


class TrivialAugmentWide(_Policy, v2.TrivialAugmentWide):
    """torchvision's `TrivialAugmentWide`; see `RandAugment`."""

    def __init__(
        self,
        num_magnitude_bins: int = 31,
        interpolation: Interpolation = InterpolationMode.NEAREST,
        fill: Fills = None,
        *,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
        peak: float = 1.0,
    ) -> None:
        super().__init__(num_magnitude_bins, as_mode(interpolation, WARP_MODES), fill)
        self._set_options(space, alpha, peak)


class AutoAugment(_Policy, v2.AutoAugment):
    """torchvision's `AutoAugment`; see `RandAugment`."""

    def __init__(
        self,
        policy: AutoAugmentPolicy = AutoAugmentPolicy.IMAGENET,
        interpolation: Interpolation = InterpolationMode.NEAREST,
        fill: Fills = None,
        *,
        space: SpaceLike = "srgb",
        alpha: str = "straight",
        peak: float = 1.0,
    ) -> None:
        super().__init__(policy, as_mode(interpolation, WARP_MODES), fill)
        self._set_options(space, alpha, peak)


class AugMix(_Policy, v2.AugMix):
    """torchvision's `AugMix`, which here also mixes its chains in linear light; see `RandAugment`.

    `alpha` is the Dirichlet distribution's parameter, as in torchvision. `alpha_mode` says what a fourth channel is.
    """

    def __init__(
        self,
        severity: int = 3,
        mixture_width: int = 3,
        chain_depth: int = -1,
        alpha: float = 1.0,
        all_ops: bool = True,
        interpolation: Interpolation = InterpolationMode.BILINEAR,
        fill: Fills = None,
        *,
        space: SpaceLike = "srgb",
        alpha_mode: str = "straight",
        peak: float = 1.0,
    ) -> None:
        super().__init__(severity, mixture_width, chain_depth, alpha, all_ops, as_mode(interpolation, WARP_MODES), fill)
        self._set_options(space, alpha_mode, peak)

    def _shares(self, picture: Picture) -> list[Any]:
        """The picture's own share, then each chain's; for each item of a batch."""
        batched = len(picture.shape) > 3 + issubclass(picture.kind, tv_tensors.Video)

        def draw(parts: int) -> torch.Tensor:
            concentration = torch.full(
                (picture.shape[0] if batched else 1, parts), self.alpha, device=picture.source.device
            )
            drawn: torch.Tensor = self._sample_dirichlet(concentration)
            return drawn if batched else drawn[0]

        own, rest = draw(2).unbind(-1)
        return [own, *[share * rest for share in draw(self.mixture_width).unbind(-1)]]

    def _draw_chain(self, size: Sequence[int]) -> list[tuple[str, float]]:
        table, chain = self._AUGMENTATION_SPACE if self.all_ops else self._PARTIAL_AUGMENTATION_SPACE, []
        for _ in range(self.chain_depth if self.chain_depth > 0 else int(torch.randint(1, 4, ()))):
            name, (levels, signed) = self._get_random_item(table)
            choices = levels(self._PARAMETER_MAX, *size)
            magnitude = 0.0 if choices is None else float(choices[torch.randint(self.severity, ())])
            chain.append((name, -magnitude if signed and torch.rand(()) <= 0.5 else magnitude))
        return chain

    def _augment(self, picture: Picture, tape: Tape) -> Picture:
        tape.stop()
        shares, results = self._shares(picture), []
        start = picture.source if picture.untouched else picture.result("each chain of AugMix starts from this picture")
        for _ in range(self.mixture_width):
            branch = self._take(picture.continued(start), self._steps(self._draw_chain(start.shape[-2:])), tape)
            results.append(branch.result("AugMix mixes its chains"))
        picture = picture.continued(start)
        add_mixture(picture, results, shares, self.space, self.alpha_mode)
        return picture


WALKS.update(dict.fromkeys((RandAugment, TrivialAugmentWide, AutoAugment, AugMix), _Policy._walk))
