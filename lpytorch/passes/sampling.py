"""Reading pictures at computed positions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch._memo import memoize
from lpytorch.backends.choice import Backend, dispatch, needs_gradient, under_func_transform
from lpytorch.backends.layout import dim_order, keep_layout
from lpytorch.backends.taps import FILTER_SHAPES
from lpytorch.compiler.program import Formula, Program, unchanged
from lpytorch.compiler.storage import working_dtype
from lpytorch.passes.pixelwise import map_pixels, one_for_each
from lpytorch.pixel import Channel, Color, Value, floor, minimum, where


class Frame(NamedTuple):
    """The source picture's size, and where and in what precision to compute."""

    height: int
    width: int
    device: torch.device
    dtype: torch.dtype


class Mapping(NamedTuple):
    """``formula(x, y, *field, *settings)`` takes an output position to a source position, in pixels from the middle.

    The leading dimensions of the settings, and of the [..., 2, H, W] field, line up with a picture's first ones.
    """

    frame: Frame
    formula: Callable[..., Color]
    settings: Sequence[Value]
    size: Sequence[int] | None = None
    field: torch.Tensor | None = None

    def arguments(self, rank: int) -> tuple[list[torch.Tensor], list[Value]]:
        """Pictures of x, y and the field, and the settings. All broadcast to `rank` leading dimensions."""
        frame = self.frame
        y, x = (
            torch.arange(count, device=frame.device, dtype=frame.dtype) - (count - 1) / 2
            for count in self.size or frame[:2]
        )

        def lined_up(value: Any, own: int) -> Any:
            if not isinstance(value, torch.Tensor):
                return value
            split = value.ndim - own
            return value.reshape((*value.shape[:split], *[1] * (rank - split), *value.shape[split:]))

        fields = [] if self.field is None else [lined_up(self.field, 3)]
        return [x.view(1, 1, -1), y.view(1, -1, 1), *fields], [lined_up(value, 0) for value in self.settings]


def _neighbours(position: Channel, length: Value, mode: str) -> list[tuple[Channel, Channel]]:
    """Along one axis: the index and the weight of each sample that a position reads. Those outside weigh 0."""
    pixel = position + (length - 1) / 2
    if mode == "nearest":
        taps = [(pixel.round(), torch.ones_like(pixel))]
    else:
        (support, shape), below = FILTER_SHAPES[mode, False], floor(pixel)
        steps = range(1 - support, support + 1)
        taps = [(below + step, shape(pixel - below - step if step <= 0 else below + step - pixel)) for step in steps]
    # Even a NaN position gives an index inside the picture.
    safe = [minimum(where(index > 0, index, 0.0), length - 1) for index, _ in taps]
    return [(inside, where(inside == index, weight, 0.0)) for inside, (index, weight) in zip(safe, taps, strict=True)]


def _interpolate(
    read: Callable[[Channel, Channel], Sequence[Channel]], position: Color, width: Value, height: Value, mode: str
) -> list[Any]:
    columns, terms = _neighbours(position[0], width, mode), []
    for row, down in _neighbours(position[1], height, mode):
        terms += [[value * (down * across) for value in read(column, row)] for column, across in columns]
    return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def sample(values: torch.Tensor, mapping: Mapping, mode: str) -> torch.Tensor:
    """Read float pictures with torch's operators, with zeros outside."""
    *leading, channels, height, width = values.shape
    planes, settings = mapping.arguments(len(leading))
    position = mapping.formula(
        *[plane for picture in planes for plane in picture.unbind(-3)],
        *[value[..., None, None] if isinstance(value, torch.Tensor) else value for value in settings],
    )
    count, size = math.prod(leading), (planes[1].shape[1], planes[0].shape[2])
    x, y = (part.to(values.dtype).expand(*leading, *size).reshape(count, *size) for part in position)
    batch = values.reshape(count, channels, height, width)
    if values.dtype != torch.float64 and (torch.compiler.is_compiling() or not under_func_transform()):
        grid = torch.stack([x * 2 / width, y * 2 / height], -1)
        sampled = torch.nn.functional.grid_sample(batch, grid, mode, "zeros", align_corners=False)
    else:  # grid_sample has no forward-mode derivative.

        def read(column: Channel, row: Channel) -> Color:
            return (batch.flatten(2).gather(2, (row.long() * width + column.long()).expand(-1, channels, -1)),)

        (sampled,) = _interpolate(read, (x.flatten(1)[:, None], y.flatten(1)[:, None]), width, height, mode)
    return sampled.reshape(*leading, channels, *size)


@memoize
def _sampler(position: Callable[..., Color], has_field: bool, mode: str, decode: Formula, encode: Formula) -> Formula:
    """For kernels only. `source` stands for a picture's first pixel, from which others are fetched."""

    def formula(source: Any, x: Color, y: Color, *rest: Any) -> Color:
        field, parameters = (rest[0], rest[1:]) if has_field else ((), rest)
        width, height, row_step, pixel_step, *others = parameters
        background, settings = others[: len(source)], others[len(source) :]

        def read(column: Channel, row: Channel) -> list[Channel]:
            fetched = decode(tuple([channel.moved(row, row_step, column, pixel_step) for channel in source]))
            return [value - behind for value, behind in zip(fetched, background, strict=True)]

        sampled = _interpolate(read, position(*x, *y, *field, *settings), width, height, mode)
        return encode(tuple([value + behind for value, behind in zip(sampled, background, strict=True)]))

    return formula


def warp_image(
    image: torch.Tensor, mapping: Mapping, mode: str, background: torch.Tensor | None, decode: Formula, encode: Formula
) -> torch.Tensor:
    """Decode pictures, read them over a decoded [C, 1, 1] background, and encode them.

    Sampling ``linear - background`` over zeros counts the coverage of an edge pixel once.
    """
    tensors = [value for value in (image, mapping.field, *mapping.settings) if isinstance(value, torch.Tensor)]

    def decoded() -> torch.Tensor:
        return map_pixels(decode, [image], (), working_dtype(image.dtype))

    def staged() -> torch.Tensor:
        if background is None:
            sampled = sample(decoded(), mapping, mode)
        else:
            sampled = sample(decoded() - background, mapping, mode) + background
        return keep_layout(map_pixels(encode, [sampled], (), image.dtype), image)

    def fused(backend: Backend) -> torch.Tensor:
        *leading, channels, height, width = image.shape
        # Scattering a gradient, and rounding ties as for masks, are left to torch.
        if mode == "nearest" or needs_gradient(tensors):
            return staged()
        # Looking up every tap of a code is as fast as decoding a copy. Computing its curve took 1.5 times as long for
        # bilinear, and 2.7 times for bicubic.
        source, decode_tap = (image, decode) if image.dtype == torch.uint8 else (decoded(), unchanged)
        source = source.reshape(-1, channels, height, width)
        steps = source.stride()[2:]
        if max(*steps, height, width) >= 2**24 or height * steps[0] + width * steps[1] >= 2**31:
            return staged()  # Steps travel as float32, and offsets as int32.
        planes, settings = mapping.arguments(len(leading))
        size = (planes[1].shape[1], planes[0].shape[2])
        images = [source[..., :1, :1].expand(-1, -1, *size)]
        images += [plane.expand(*leading, plane.shape[-3], *size).reshape(len(source), -1, *size) for plane in planes]
        behind = [0.0] * channels if background is None else background.flatten().unbind()
        parameters = one_for_each([width, height, *steps, *behind, *settings], image.device, image.shape[:-3])
        formula = _sampler(mapping.formula, mapping.field is not None, mode, decode_tap, encode)
        program = Program(formula, image.dtype, order=tuple(dim_order(source.shape, source.stride())))
        (result,), _ = backend.kernels.run(program, images, parameters)
        return keep_layout(result.view(*leading, channels, *size), image)

    return dispatch(tensors, image.dtype, fused, staged)
