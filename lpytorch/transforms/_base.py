"""What all transforms share. It uses only `v2.Transform`'s public hooks."""

import enum
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import PIL.Image
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.backends.choice import abstraction
from lpytorch.functional._checks import plain
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.transforms._samples import batch_of, from_pil, is_picture, refuse_arrays, to_pil

Params = dict[str, Any]
_TENSOR_PICTURES = (torch.Tensor, tv_tensors.Image, tv_tensors.Video)


class PictureTransform(v2.Transform):
    """Sends pictures to `_picture`, and masks, boxes and keypoints to `_annotation`.

    Listed before a torchvision transform among the bases, it keeps that transform's arguments, draws and geometry.
    """

    space: SpaceLike
    _range_checked = False
    # False where torchvision's `forward` does more than walk the sample.
    _always_applies = True
    # A first float picture beyond these bounds is probably normalised, or in 0..255.
    _plausible = (-0.5, 8.0)

    def _set_space(self, space: SpaceLike) -> None:
        color_space(space)
        self.space = space

    def _input_space(self) -> SpaceLike:
        return self.space

    def _picture(self, image: torch.Tensor, params: Params) -> torch.Tensor:
        raise NotImplementedError

    def _annotation(self, inpt: Any, params: Params) -> Any:
        return inpt

    def _pil(self, image: PIL.Image.Image, params: Params) -> Any:
        result = self._picture(from_pil(image), params)
        return to_pil(result) if isinstance(color_space(self.space), RGBSpace) else tv_tensors.Image(result)

    def forward(self, *inputs: Any) -> Any:
        # Taking a sample apart costs as much as converting a small picture, and a lone tensor does not need it.
        if len(inputs) == 1 and type(inputs[0]) in _TENSOR_PICTURES and self._always_applies:
            flat_inputs = [inputs[0]]
            self.check_inputs(flat_inputs)
            return self.transform(inputs[0], self.make_params(flat_inputs))
        return super().forward(*inputs)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        refuse_arrays(flat_inputs)

    def transform(self, inpt: Any, params: Params) -> Any:
        if type(inpt) not in _TENSOR_PICTURES:
            if isinstance(inpt, PIL.Image.Image):
                return self._pil(inpt, params)
            if not is_picture(inpt):
                return self._annotation(inpt, params)
        self._check_range(inpt)
        return self._picture(inpt, params)

    def _check_range(self, image: torch.Tensor) -> None:
        """Look at the first float picture. This is the only time that pixel values are read on the host."""
        if torch.compiler.is_compiling() or self._range_checked or not image.dtype.is_floating_point:
            return
        pixels = plain(image)
        if pixels.numel() == 0 or abstraction([pixels]):
            return
        if pixels.is_cuda and torch.cuda.is_current_stream_capturing():
            return
        self._range_checked = True
        if not color_space(self._input_space()).integer_coded:
            return
        low, high = (float(bound) for bound in pixels.detach().aminmax())
        if high > self._plausible[1]:
            cause = "It looks like 0..255: divide by 255, or pass the uint8 picture itself."
        elif low < self._plausible[0]:
            cause = "It looks already normalised: put v2.Normalize after this transform."
        else:
            return
        warnings.warn(
            f"{type(self).__name__} expected floats in 0..1, got {low:.3g} to {high:.3g}. {cause}", stacklevel=2
        )

    def extra_repr(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name[0] != "_" and name != "training"}
        return ", ".join(f"{name}={(v.value if isinstance(v, enum.Enum) else v)!r}" for name, v in shown.items())

    def __prepare_scriptable__(self) -> NoReturn:
        # torchvision's version would script its own gamma-encoded transform in place of this one.
        raise RuntimeError(f"{type(self).__name__} does not support TorchScript. Use torch.compile or torch.export.")


class RandomTransform(PictureTransform):
    """Draws once for the call, or with `per_sample` once for each item along a batch's first dimension.

    Those draws are made on the batch's device, so nothing is copied there and a CUDA graph draws anew on each replay.
    """

    per_sample: bool

    def _draw_each(self, flat_inputs: list[Any], count: int, device: torch.device) -> Params:
        raise NotImplementedError

    def _draw_once(self, flat_inputs: list[Any]) -> Params:
        params: Params = super().make_params(flat_inputs)
        return params

    def make_params(self, flat_inputs: list[Any]) -> Params:
        batch = batch_of(flat_inputs) if self.per_sample else None
        return self._draw_once(flat_inputs) if batch is None else self._draw_each(flat_inputs, *batch)


def uniform(bounds: Sequence[float], shape: int | tuple[int, ...], device: torch.device | str) -> torch.Tensor:
    return torch.empty(shape, dtype=torch.float32, device=device).uniform_(bounds[0], bounds[1])
