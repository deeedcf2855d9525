"""Turning an existing chain into ours."""

import inspect
import warnings
from typing import Any

import torch
import torchvision.transforms as v1
from torchvision.transforms import v2

from lpytorch.recipe.step import is_plain
from lpytorch.spaces.catalog import DATA, SpaceLike, space_or_data
from lpytorch.transforms import _auto_augment, _color, _filter, _moves
from lpytorch.transforms._compose import Compose, RandomApply
from lpytorch.transforms._counterparts import RESAMPLERS, by_their_class, counterpart

_COLORS = by_their_class(_color.ColorJitter, _color.Grayscale, _color.RandomGrayscale, _color.RandomPhotometricDistort)
_OTHERS = RESAMPLERS | by_their_class(
    *(_auto_augment.RandAugment, _auto_augment.TrivialAugmentWide, _auto_augment.AutoAugment, _auto_augment.AugMix),
    *(_moves.RandomHorizontalFlip, _moves.RandomVerticalFlip, _moves.RandomCrop, _moves.RandomErasing, _filter.MixUp),
)
# What a recipe can join with its neighbours once it is v2's.
_JOINABLE = (v2.CenterCrop, v2.Pad, v2.Normalize, v2.ToTensor, v2.PILToTensor, v2.ConvertImageDtype)


def _as_v2(old: Any, kind: type) -> Any:
    """A v1 transform keeps each argument in an attribute of the same name."""
    names = [name for name in inspect.signature(kind).parameters if hasattr(old, name)]
    values = {name: getattr(old, name) for name in names}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*deprecated")  # ToTensor is what the chain asked for.
        return kind(**{name: v.flatten().tolist() if isinstance(v, torch.Tensor) else v for name, v in values.items()})


def _preset(preset: Any) -> list[Any]:
    """The steps of what a weights' `transforms()` gives."""
    steps = []
    if getattr(preset, "resize_size", None) is not None:
        steps.append(v2.Resize(preset.resize_size, preset.interpolation, antialias=getattr(preset, "antialias", False)))
    if hasattr(preset, "crop_size"):
        steps.append(v2.CenterCrop(preset.crop_size))
    steps += [v2.PILToTensor(), v2.ToDtype(torch.float32, scale=True)]
    return [*steps, v2.Normalize(preset.mean, preset.std)] if hasattr(preset, "mean") else steps


def _channels_before_frames(clip: torch.Tensor) -> torch.Tensor:
    return clip.transpose(-4, -3)


def _in_v2_terms(transform: Any) -> Any:
    """The same thing made of v2's classes, or else the thing itself."""
    kind = type(transform)
    name, module = kind.__name__, kind.__module__
    if module == "torchvision.transforms._presets" and name != "OpticalFlow":
        return v2.Compose([*_preset(transform), *[_channels_before_frames] * (name == "VideoClassification")])
    if module.startswith("timm.") and name == "RandomResizedCropAndInterpolation":
        modes = (
            transform.interpolation if isinstance(transform.interpolation, (list, tuple)) else [transform.interpolation]
        )
        crops = [v2.RandomResizedCrop(transform.size, transform.scale, transform.ratio, mode) for mode in modes]
        return crops[0] if len(crops) == 1 else v2.RandomChoice(crops)
    if module.startswith("timm.") and name in ("MaybeToTensor", "MaybePILToTensor"):
        return _as_v2(transform, getattr(v2, name.removeprefix("Maybe")))
    if kind is getattr(v1, name, None):
        new = getattr(v2, name, None)
        if new in (v2.Compose, v2.RandomApply, v2.RandomChoice, v2.RandomOrder) and not len(transform.transforms):
            return transform
        if new in (v2.Compose, v2.RandomApply, v2.RandomChoice, v2.RandomOrder, *_JOINABLE, *_COLORS, *_OTHERS):
            return _as_v2(transform, new)
    return transform


def from_torchvision(transform: Any, *, space: SpaceLike = "srgb") -> Any:
    """The same transform or chain made of ours, from v1 or v2 objects, a weights' ``transforms()``, or timm's chain.

    Settings are kept, interpolation included, and the original is left alone. Unknown members and subclasses stay as
    they are. With ``space="data"`` the pixels stay torchvision's, which suits a model that was trained on them.

    >>> import torchvision.transforms as v1
    >>> recipe = lp.from_torchvision(v1.Compose([v1.Resize(256), v1.CenterCrop(224), print]))
    >>> [type(member).__module__.partition(".")[0] for member in recipe.transforms]
    ['lpytorch', 'torchvision', 'builtins']
    """
    known = _OTHERS if space_or_data(space) is DATA else _OTHERS | _COLORS
    if isinstance(transform, torch.nn.Module) and not is_plain(transform):
        return transform
    found = _in_v2_terms(transform)
    kind = type(found)
    if kind in known:
        return counterpart(found, known[kind], space)
    if kind not in (
        v2.Compose,
        Compose,
        torch.nn.Sequential,
        v2.RandomApply,
        RandomApply,
        v2.RandomChoice,
        v2.RandomOrder,
    ):
        return found
    members = [from_torchvision(member, space=space) for member in getattr(found, "transforms", found)]
    per_sample = getattr(found, "per_sample", False)
    if kind in (v2.RandomApply, RandomApply):
        return RandomApply(members, found.p, per_sample=per_sample)
    if kind is v2.RandomChoice:
        return v2.RandomChoice(members, found.p)
    if kind is torch.nn.Sequential:  # It registers its members, which Compose does not.
        return torch.nn.Sequential(*members)
    return v2.RandomOrder(members) if kind is v2.RandomOrder else Compose(members, per_sample=per_sample)
