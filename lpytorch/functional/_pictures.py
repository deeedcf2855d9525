"""From what a caller passes to a pipeline, and back. Every function and transform takes this road."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import PIL.Image
import torch
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch.compiler.storage import IMAGE_DTYPES, TOP_CODES
from lpytorch.functional._checks import (
    check_dtype,
    check_number,
    check_shape,
    check_tensor,
    numbers_in,
    plain,
    wrap_like,
)
from lpytorch.functional._pil import color_mode, from_pil, padded_rgb, to_mode_of, to_pil
from lpytorch.passes.pipeline import Pipeline
from lpytorch.passes.replay import replayed
from lpytorch.pixel import Color
from lpytorch.spaces.catalog import DATA, SpaceLike, color_space, space_or_data
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.spaces.space import ColorSpace

_Function = TypeVar("_Function", bound=Callable[..., Any])
Fill = float | Sequence[float] | None
_LABEL_WORDS = {torch.bool: torch.uint8, torch.int8: torch.uint8, torch.int16: torch.uint16}
_LABEL_WORDS |= dict.fromkeys((torch.int32, torch.uint32, torch.int64, torch.uint64), torch.uint16)
_CONSTANTS = frozenset((int, float, bool, str, type(None), torch.dtype, InterpolationMode))
TENSOR_PICTURES = (torch.Tensor, tv_tensors.Image, tv_tensors.Video)


class _MustBlend(Exception):
    """Values that were opened to be moved as they are have met a step that computes with them."""

    def __init__(self, space: ColorSpace) -> None:
        self.space = space


def _first_three(pixel: Color) -> Color:
    return pixel[:3]


class Picture(Pipeline):
    """A pipeline that knows what kind of thing it came from, and gives that kind back."""

    is_mask = False
    is_rgb = True  # A PIL image can hold nothing else.
    rescaled = False  # Whether a step has taken integers out of 0..1.
    like: Any = None

    def __init__(self, pixels: torch.Tensor, kind: type) -> None:
        super().__init__(pixels)
        self.kind = kind

    @property
    def is_pil(self) -> bool:
        return issubclass(self.kind, PIL.Image.Image)

    @property
    def as_opened(self) -> bool:
        """Whether no step has changed the pixels."""
        return self.untouched or self.is_only(_first_three)

    def continued(self, pixels: torch.Tensor) -> "Picture":
        """The same picture, going on from pixels that were computed elsewhere."""
        picture = Picture(pixels, self.kind)
        picture.like, picture.is_rgb, picture.log, picture.order = self.like, self.is_rgb, self.log, self.layout()
        return picture

    def color_space(self, space: SpaceLike) -> ColorSpace:
        """Check that the picture can hold colours of this space."""
        found = color_space(space)
        check_shape(self.shape, found)
        self._check_blending(found)
        return found

    def space_or_data(self, space: SpaceLike, blends: bool = True) -> ColorSpace:
        """As `color_space`, for a step that also takes data. Five or more channels are data without being asked."""
        found = space_or_data(space)
        if self.is_mask or (self.channels > 4 and self.width > 4 and isinstance(found, RGBSpace)):
            found = DATA
        if found is not DATA:
            check_shape(self.shape, found)
        if blends:
            self._check_blending(found)
        return found

    def _check_blending(self, space: ColorSpace) -> None:
        check_dtype(self.dtype, space)
        self.is_rgb = self.is_rgb and (space is DATA or isinstance(space, RGBSpace))

    def fill_values(self, fill: Fill, as_stored: bool = False) -> list[float]:
        """One value, or one a channel, from the picture's own units. `as_stored` drops what an integer cannot hold."""
        values, top = _fill_list(fill, self.channels), TOP_CODES.get(self.dtype)
        return values if top is None else [(int(value) if as_stored else value) / top for value in values]

    def finish(self, reason: str = "the recipe ends") -> Any:
        result = self.result(reason)
        if self.kind is torch.Tensor:
            return result
        if self.is_pil:
            return to_pil(result) if self.is_rgb else tv_tensors.Image(result)
        return result.as_subclass(self.kind) if self.like is None else tv_tensors.wrap(result, like=self.like)


def _fill_list(fill: Fill, channels: int) -> list[float]:
    values = [check_number(value, "fill") for value in numbers_in(0.0 if fill is None else fill)]
    if len(values) != 1 and len(values) != channels:
        raise ValueError(f"Expected one fill value, or one for each of {channels} channels; got {fill!r}.")
    return values


class _Labels(Picture):
    """Values that may be moved and not blended: palette indices, or integers of any width as 16-bit words."""

    def __init__(self, values: torch.Tensor, kind: type, image: PIL.Image.Image | None = None) -> None:
        self.values, self.image, word = values, image, _LABEL_WORDS.get(values.dtype, values.dtype)
        self.split = values.dtype.itemsize > word.itemsize
        super().__init__(values.unsqueeze(-1).view(word).movedim(-1, -3) if self.split else values.view(word), kind)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-2], self.height, self.width)

    def _check_blending(self, space: ColorSpace) -> None:
        if self.image is None or space is not DATA or self.image.mode in ("1", "P", "PA", "I"):
            raise _MustBlend(space)

    def fill_values(self, fill: Fill, as_stored: bool = False) -> list[float]:
        if self.values.dtype == self.dtype:
            return super().fill_values(fill, True)
        values = set(_fill_list(fill, self.values.shape[-3]))
        if len(values) > 1:
            raise ValueError(f"Expected one fill value for labels of {self.values.dtype}, got {fill!r}.")
        return _words(int(values.pop()), self.values.dtype)

    def finish(self, reason: str = "the recipe ends") -> Any:
        words = self.result(reason)
        if self.split:  # `view` wants the words of a value side by side, and even strides where a size is 1.
            words = words.movedim(-3, -1).contiguous().view(-1)
        values = words.view(self.values.dtype).view(self.shape)
        if self.image is not None:
            return to_mode_of(values, self.image)
        return values if self.like is None else tv_tensors.wrap(values, like=self.like)


def _words(value: int, dtype: torch.dtype) -> list[float]:
    if dtype.itemsize == 1:
        return [(value != 0 if dtype == torch.bool else value % 256) / 255]
    return [(value >> shift) % 65536 / 65535 for shift in range(0, 8 * dtype.itemsize, 16)]


def open_picture(image: Any) -> Picture:
    if isinstance(image, PIL.Image.Image):
        if image.mode == "I" or color_mode(image) != image.mode:
            return _Labels(from_pil(image), type(image), image)
        if image.mode != "RGB" or 0 in image.size:
            return Picture(from_pil(image), type(image))
        picture = Picture(padded_rgb(image), type(image))
        picture.apply(_first_three, channels=3, moves_only=True)
        return picture
    pixels = check_tensor(image)
    if pixels.dtype not in IMAGE_DTYPES and pixels.dtype not in _LABEL_WORDS:
        check_dtype(pixels.dtype, DATA)
    typed = isinstance(image, tv_tensors.TVTensor)
    picture = (Picture if pixels.dtype in IMAGE_DTYPES else _Labels)(pixels, type(image) if typed else torch.Tensor)
    if typed:
        picture.like = image
    return picture


def plain_picture(item: Any) -> Picture | None:
    """Open what every step can take as it is, and nothing else."""
    if isinstance(item, PIL.Image.Image):
        fits = item.mode in ("L", "LA", "RGB", "RGBA") and color_mode(item) == item.mode and 0 not in item.size
    else:
        fits = type(item) in TENSOR_PICTURES and (pixels := plain(item)).dtype in IMAGE_DTYPES
        fits = (
            fits and pixels.layout == torch.strided and not pixels.is_nested and pixels.ndim >= 3 and pixels.numel() > 0
        )
    return open_picture(item) if fits else None


def open_colors(image: Any) -> Picture:
    """For a step that is sure to compute with the values."""
    if isinstance(image, PIL.Image.Image) and color_mode(image) != image.mode:
        image = image.convert(color_mode(image))
    picture = open_picture(image)
    if isinstance(picture, _Labels):
        check_dtype(picture.values.dtype, DATA)
    return picture


def run_step(image: Any, describe: Callable[..., None], *arguments: Any) -> torch.Tensor:
    """A plan of one step: ``describe(picture, *arguments)``. A PIL image comes back as one."""
    picture = open_picture(image)
    try:
        describe(picture, *arguments)
    except _MustBlend as problem:
        space = problem.space
    else:
        return cast(torch.Tensor, picture.finish())
    assert isinstance(picture, _Labels)
    if picture.image is not None and picture.image.mode != "I":
        return run_step(picture.image.convert(color_mode(picture.image)), describe, *arguments)
    values = picture.values
    if space is not DATA or values.dtype == torch.bool:
        check_dtype(values.dtype, space)
    # Data in other integers, such as elevations, is filtered as floats and rounded back.
    limits, wide = torch.iinfo(values.dtype), torch.float32 if values.dtype.itemsize < 4 else torch.float64
    result = run_step(values.to(wide), describe, *arguments).round().clamp(limits.min, limits.max).to(values.dtype)
    return cast(torch.Tensor, to_pil(result) if picture.image else wrap_like(result, image))


def move_masks(masks: torch.Tensor, describe: Callable[..., None], *arguments: Any) -> torch.Tensor:
    """`run_step` for [N, ..., H, W] masks, which are never blended."""
    planes = masks.as_subclass(torch.Tensor).unsqueeze(-3)
    planes = planes if planes.ndim > 3 else planes.unsqueeze(1)
    picture = _Labels(planes, tv_tensors.Mask)
    picture.is_mask = True
    describe(picture, *arguments)
    moved = picture.finish().reshape(*masks.shape[:-2], picture.height, picture.width)
    return cast(torch.Tensor, tv_tensors.wrap(moved, like=masks))


def _constants(values: Sequence[Any]) -> tuple[Any, ...] | None:
    """Arguments as a key, unless one could change or is too large to keep."""
    found = []
    for value in values:
        if type(value) is list or type(value) is tuple:
            if (value := _constants(value)) is None:
                return None
        elif type(value) not in _CONSTANTS:
            return None
        found += [value, type(value)]
    return tuple(found)


def takes_samples(
    twin: Callable[..., Any] | None = None, *, on_codes: bool = False
) -> Callable[[_Function], _Function]:
    """Hand masks, boxes and keypoints to torchvision's `twin`, and let `Transform._call_kernel` take the function.

    With `on_codes`, the twin also does the work for ``space="data"``, in which there is no colour to adjust.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if "inpt" in kwargs:  # torchvision's name for the first argument.
                args = (kwargs.pop("inpt"), *args)
            image = args[0] if args else kwargs.get("image")
            if args and type(image) is torch.Tensor and not torch.compiler.is_compiling():
                name = _constants([*args[1:], *kwargs, *kwargs.values()])
                if name is not None and not (on_codes and "data" in name):
                    return replayed(function, name, image, lambda _: function(*args, **kwargs))
            foreign = isinstance(image, tv_tensors.TVTensor) and not isinstance(image, TENSOR_PICTURES[1:])
            if twin is not None and (foreign or (on_codes and kwargs.get("space") == "data")):
                theirs = {
                    name: value for name, value in kwargs.items() if name not in ("image", "space", "alpha", "peak")
                }
                return twin(image, *args[1:], **theirs)
            return function(*args, **kwargs)

        # torchvision offers no public way to add a function. Without its registry, only `_call_kernel` is lost.
        registry = getattr(getattr(tv_functional, "_utils", None), "_KERNEL_REGISTRY", {})
        kinds = [*TENSOR_PICTURES, PIL.Image.Image, *registry.get(twin, ())]
        registry[call] = dict.fromkeys(kinds, call)
        return cast(_Function, call)

    return decorate
