"""The warp operator and its plainer kin: formulas that read a picture at computed positions.

A sampler is called with a `Source`, the output pixel's x and y, any field, and its settings. It gives a pixel. Since it
is a formula like any other, the map operator runs it and finds its gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch

from lpytorch._memo import memoize
from lpytorch.backends.taps import FILTER_SHAPES
from lpytorch.compiler.program import Fetch, Formula, within
from lpytorch.passes.stages import Link
from lpytorch.passes.windows import Span
from lpytorch.pixel import Channel, Color, Value, floor, maximum, minimum, rounded, single, where

Sampler: TypeAlias = Callable[..., Color]


class Source(NamedTuple):
    """A window of a picture, and the formula that each pixel passes through as it is read."""

    fetch: Fetch
    down: Span
    across: Span
    before: Callable[[Color, Color], Color]  # It takes the pixel and its (x, y) in the whole picture.

    def _read(self, row: Channel, column: Channel, count: int) -> list[Color]:
        return [self.before(pixel, (column + shift, row)) for shift, pixel in enumerate(self.fetch(row, column, count))]

    def run(self, row: Channel, column: Channel, count: int) -> list[Color]:
        """Neighbours as they lie in memory, counted from the window's corner there."""
        return self._read(self.down.low + row, self.across.low + column, count)

    def at(self, row: Channel, column: Channel) -> Color:
        return self._read(self.down.at(row), self.across.at(column), 1)[0]


@memoize
def windowed(sampler: Sampler, fields: int, before: Link) -> Formula:
    """A sampler as the first step of a pass. Any images that `before` takes are fetched."""
    first, fetches, placed, count = before

    def formula(fetch: Fetch, *rest: Any) -> Color:
        images = fetches + fields
        (x, y), values = rest[images], rest[images + 1 :]
        down, across, *inner = [Span(*values[i : i + 3]) for i in range(0, 12, 3)]

        def read(pixel: Color, place: Color) -> Color:
            return first(pixel, *rest[:fetches], *[place][:placed], *values[12 : 12 + count])

        field = [channel for picture in rest[fetches:images] for channel in picture]
        return sampler(Source(fetch, inner[0], inner[1], read), across.at(x), down.at(y), *field, *values[12 + count :])

    return formula


def copied(source: Source, x: Channel, y: Channel) -> Color:
    return source.at(y, x)


def _over(inside: Channel, pixel: Color, fill: Sequence[Channel]) -> Color:
    """One fill value serves every channel."""
    return tuple([where(inside, channel, fill[c % len(fill)]) for c, channel in enumerate(pixel)])


def _inside(source: Source, x: Channel, y: Channel) -> Channel:
    return (x >= 0) & (x < source.across.size) & (y >= 0) & (y < source.down.size)  # type: ignore[no-any-return]


def _folded(index: Channel, size: Channel, mode: str) -> Channel:
    if mode in ("constant", "edge"):
        return within(index, size - 1)
    edge = 0.5 if mode == "symmetric" else 0.0  # How far beyond the last sample the mirror stands.
    period = maximum(2 * (size - 1 + 2 * edge), 1.0)
    return abs(index + edge - period * floor((index + edge) / period + 0.5)) - edge


@memoize
def padded(mode: str) -> Sampler:
    def sampler(source: Source, x: Channel, y: Channel, left: Channel, top: Channel, *fill: Channel) -> Color:
        x, y = x - left, y - top
        pixel = source.at(_folded(y, source.down.size, mode), _folded(x, source.across.size, mode))
        return _over(_inside(source, x, y), pixel, fill) if mode == "constant" else pixel

    return sampler


@memoize
def nearest(exact: bool) -> Sampler:
    """Resizing that picks the pixels which torch picks."""

    def sampler(source: Source, x: Channel, y: Channel, width: Channel, height: Channel) -> Color:
        def pick(index: Channel, length: Channel, size: Channel) -> Channel:
            return minimum(floor(single((index + 0.5 if exact else index) * single(length / size))), length - 1)

        return source.at(pick(y, source.down.size, height), pick(x, source.across.size, width))

    return sampler


class Mapping(NamedTuple):
    """``formula(x, y, *field, *settings)`` takes an output position to a source position, in pixels from the middle.

    The leading dimensions of the settings, and of the [..., 2, H, W] field, line up with a picture's first ones.
    """

    formula: Callable[..., Color]
    settings: Sequence[Value]
    size: Sequence[int] | None = None
    field: torch.Tensor | None = None


def _neighbours(position: Channel, span: Span, mode: str, count: int) -> tuple[Channel, list[tuple[Channel, Channel]]]:
    """Along one axis: the first of `count` samples inside the picture, and for each, whether it is out of reach and its
    weight. The reach is half open, so that a whole position has the gradient to its right. NaN is in reach.
    """
    width, shape = FILTER_SHAPES[mode, False]
    pixel = position * span.step + (span.size - 1) * 0.5
    first, taps = within(floor(pixel) - (width // 2 - 1), span.size - count), []
    for shift in range(count):
        distance = pixel - first - shift
        beyond = (distance < -width / 2) | (distance >= width / 2)
        taps.append((beyond, where(beyond, 0.0, shape(where(beyond, 0.0, where(distance < 0, -distance, distance))))))
    return first, taps


def _blend(pixels: Sequence[Color], taps: list[tuple[Channel, Channel]], finite: bool) -> Color:
    terms = [
        [(value if finite else where(beyond, 0.0, value)) * weight for value in pixel]
        for pixel, (beyond, weight) in zip(pixels, taps, strict=True)
    ]
    return tuple([sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)])


@memoize
def warped(
    position: Callable[..., Color], mode: str, taps: tuple[int, int], finite: bool, fills: int, decode: Formula
) -> Sampler:
    """Its settings are the mapping's, the output's width and height, and `fills` values for `decode` to take.

    A picture with fewer samples than the filter has that many `taps`.
    """

    def sampler(source: Source, x: Channel, y: Channel, *values: Channel) -> Color:
        *settings, width, height = values[: len(values) - fills]
        x, y = position(x - (width - 1) * 0.5, y - (height - 1) * 0.5, *settings)
        fill = decode(values[len(values) - fills :]) if fills else ()
        if mode == "nearest":
            column, row = rounded(x + (source.across.size - 1) * 0.5), rounded(y + (source.down.size - 1) * 0.5)
            pixel = _over(_inside(source, column, row), source.at(row, column), fill)
            return pixel if finite else _over(x + y == x + y, pixel, [x + y])

        # Sampling the picture less the fill, over zeros, counts the coverage of an edge pixel once.
        def over_fill(pixel: Color, sign: float) -> Color:
            return tuple([value + fill[c % len(fill)] * sign for c, value in enumerate(pixel)]) if fill else pixel

        top, down = _neighbours(y, source.down, mode, taps[0])
        left, across = _neighbours(x, source.across, mode, taps[1])
        rows = [[over_fill(pixel, -1) for pixel in source.run(top + i, left, taps[1])] for i in range(taps[0])]
        return over_fill(_blend([_blend(row, across, finite) for row in rows], down, finite), 1)

    return sampler
