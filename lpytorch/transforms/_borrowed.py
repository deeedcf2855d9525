"""How a recipe joins torchvision's own transforms with ours. These classes have no instances."""

from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.compiler.storage import TOP_CODES
from lpytorch.functional._checks import numbers_in
from lpytorch.functional._moves import add_crop, add_dtype, add_normalize, add_pad
from lpytorch.functional._pictures import Picture
from lpytorch.transforms import _moves
from lpytorch.transforms._base import Params, Step
from lpytorch.transforms._spatial import fill_for

_FLOATS = (torch.float16, torch.bfloat16, torch.float32)


def central_corner(crop: Any, rows: int, columns: int) -> tuple[int, int]:
    spares = rows - int(crop.size[0]), columns - int(crop.size[1])
    top, left = [round(spare / 2) if spare >= 0 else -(-spare // 2) for spare in spares]
    return top, left


class _CenterCrop(Step):
    _moves = True

    def _describe(self, picture: Picture, params: Params) -> None:
        add_crop(picture, *central_corner(self, picture.height, picture.width), *map(int, self.size))


def _margins(padding: Any) -> list[int]:
    return [int(margin) for margin in (numbers_in(padding) * 4)[:4]]


class _Pad(Step):
    _moves = True

    def _fuses(self, picture: Picture) -> bool:
        return _moves.pads_plainly(picture, _margins(self.padding), self._fill, self.padding_mode)

    def _describe(self, picture: Picture, params: Params) -> None:
        add_pad(picture, _margins(self.padding), fill_for(self._fill, picture.kind), self.padding_mode)


def _wanted_dtype(member: Any, picture: Picture) -> tuple[Any, bool]:
    dtype = member.dtype
    return dtype.get(picture.kind, dtype.get("others")) if isinstance(dtype, dict) else dtype, getattr(
        member, "scale", True
    )


class _ToDtype(Step):
    def _fuses(self, picture: Picture) -> bool:
        dtype, scale = _wanted_dtype(self, picture)
        bins = dtype == torch.uint8 and scale and picture.dtype in _FLOATS
        return not picture.is_pil and (dtype == picture.dtype or dtype in _FLOATS or bins)

    def _describe(self, picture: Picture, params: Params) -> None:
        add_dtype(picture, *_wanted_dtype(self, picture))


class _Normalize(Step):
    def _fuses(self, picture: Picture) -> bool:
        fits = len(self.mean) == len(self.std) and len(self.mean) in (1, picture.channels) and all(self.std)
        is_float = picture.dtype not in TOP_CODES and not picture.is_pil
        return fits and is_float and not (self.inplace and picture.untouched)

    def _describe(self, picture: Picture, params: Params) -> None:
        add_normalize(picture, [float(value) for value in self.mean], [float(value) for value in self.std])


def _relabel(picture: Picture, kind: type) -> None:
    picture.kind, picture.like = kind, None
    picture.note()


class _ToImage(Step):
    def _describe(self, picture: Picture, params: Params) -> None:
        if not issubclass(picture.kind, tv_tensors.TVTensor):
            _relabel(picture, tv_tensors.Image)


class _ToPureTensor(Step):
    def _describe(self, picture: Picture, params: Params) -> None:
        if not picture.is_pil:
            _relabel(picture, torch.Tensor)


class _PILToTensor(Step):
    def _describe(self, picture: Picture, params: Params) -> None:
        if picture.is_pil:
            _relabel(picture, torch.Tensor)


class _ToTensor(Step):
    def _fuses(self, picture: Picture) -> bool:
        return not picture.is_pil or (picture.dtype == torch.uint8 and torch.get_default_dtype() in _FLOATS)

    def _describe(self, picture: Picture, params: Params) -> None:
        if picture.is_pil:
            _relabel(picture, torch.Tensor)
            add_dtype(picture, torch.get_default_dtype(), scale=True)
            picture.order = (0, 1, 2)


class _Identity(Step):
    def _describe(self, picture: Picture, params: Params) -> None:
        pass


STEPS: dict[type, type[Step]] = {
    v2.RandomHorizontalFlip: _moves.RandomHorizontalFlip,
    v2.RandomVerticalFlip: _moves.RandomVerticalFlip,
    v2.RandomCrop: _moves.RandomCrop,
    v2.RandomErasing: _moves.RandomErasing,
    v2.CenterCrop: _CenterCrop,
    v2.Pad: _Pad,
    v2.ToDtype: _ToDtype,
    v2.ConvertImageDtype: _ToDtype,
    v2.Normalize: _Normalize,
    v2.ToImage: _ToImage,
    v2.ToPureTensor: _ToPureTensor,
    v2.PILToTensor: _PILToTensor,
    v2.ToTensor: _ToTensor,
    v2.Identity: _Identity,
}
