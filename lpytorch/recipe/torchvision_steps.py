"""How a recipe joins torchvision's own transforms with ours. These classes have no instances."""

from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.compiler.storage import TOP_CODES
from lpytorch.functional.color.dtypes import add_dtype, add_normalize, add_planar_layout
from lpytorch.image.files import is_file
from lpytorch.image.picture import Picture
from lpytorch.recipe import containers, move_steps
from lpytorch.recipe.iou_crop import IoUCrop
from lpytorch.recipe.sanitizing import Sanitizing
from lpytorch.recipe.step import Params, Step

_FLOATS = (torch.float32, torch.float16, torch.bfloat16)


def _dtype_among(dtypes: dict[Any, Any], picture: Picture) -> Any:
    return dtypes.get(picture.kind, dtypes.get("others"))


class _ToDtype(Step):
    _takes_columns = True

    def _fuses(self: Any, picture: Picture) -> bool:
        dtype = _dtype_among(self.dtype, picture) if isinstance(self.dtype, dict) else self.dtype
        if picture.is_pil:
            return False
        if dtype in _FLOATS or dtype == picture.dtype:
            return True
        return dtype == torch.uint8 and getattr(self, "scale", True) and picture.dtype in _FLOATS

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        dtype = _dtype_among(self.dtype, picture) if isinstance(self.dtype, dict) else self.dtype
        add_dtype(picture, dtype, getattr(self, "scale", True))

    def _edits_annotations(self: Any) -> bool:
        return isinstance(self.dtype, dict) or type(self) is v2.ConvertImageDtype


class _Normalize(Step):
    _takes_columns = True

    def _fuses(self: Any, picture: Picture) -> bool:
        std = self.std
        if picture.dtype in TOP_CODES or picture.is_pil or (not picture.ops and self.inplace):
            return False
        return len(self.mean) == len(std) in (picture.channels, 1) and all(std)

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        add_normalize(picture, self.mean, self.std)


class _ToImage(Step):
    _changes_types = _takes_columns = True

    def _describe(self, picture: Picture, params: Params) -> None:
        if not issubclass(picture.kind, tv_tensors.TVTensor):
            picture.kind = tv_tensors.Image


class _ToPureTensor(_ToImage):
    def _describe(self, picture: Picture, params: Params) -> None:
        if not picture.is_pil:
            picture.kind, picture.like = torch.Tensor, None

    def _edits_annotations(self) -> bool:
        return True


class _PILToTensor(_ToImage):
    def _describe(self, picture: Picture, params: Params) -> None:
        if picture.is_pil:
            picture.kind = torch.Tensor


class _ToTensor(_ToImage):
    def _fuses(self, picture: Picture) -> bool:
        return not picture.is_pil or (picture.dtype == torch.uint8 and torch.get_default_dtype() in _FLOATS)

    def _describe(self, picture: Picture, params: Params) -> None:
        if picture.is_pil or (is_file(picture.given) and picture.dtype == torch.uint8):  # It stands for a PIL image.
            picture.kind = torch.Tensor
            add_dtype(picture, torch.get_default_dtype(), scale=True)
            add_planar_layout(picture)


class _OnAnnotations(Step):
    """It leaves pictures alone, so it need not end their pass."""

    def _edits_annotations(self) -> bool:
        return True


TORCHVISION_STEPS: dict[type, type[Step]] = {
    v2.Compose: containers.InTurn,
    v2.RandomApply: containers.Sometimes,
    v2.RandomChoice: containers.OneOf,
    v2.RandomOrder: containers.Shuffled,
    v2.RandomHorizontalFlip: move_steps.HorizontalFlip,
    v2.RandomVerticalFlip: move_steps.VerticalFlip,
    v2.RandomCrop: move_steps.Crop,
    v2.RandomIoUCrop: IoUCrop,
    v2.RandomErasing: move_steps.Erasing,
    v2.RandomZoomOut: move_steps.ZoomOut,
    v2.CenterCrop: move_steps.CenterCrop,
    v2.Pad: move_steps.Pad,
    v2.ToDtype: _ToDtype,
    v2.ConvertImageDtype: _ToDtype,
    v2.Normalize: _Normalize,
    v2.ToImage: _ToImage,
    v2.ToPureTensor: _ToPureTensor,
    v2.PILToTensor: _PILToTensor,
    v2.ToTensor: _ToTensor,
    v2.Identity: Step,
    v2.SanitizeBoundingBoxes: Sanitizing,
    v2.ClampBoundingBoxes: _OnAnnotations,
    v2.ClampKeyPoints: _OnAnnotations,
    v2.ConvertBoundingBoxFormat: _OnAnnotations,
    v2.SetClampingMode: _OnAnnotations,
}
