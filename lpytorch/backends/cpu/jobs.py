"""The records that Python hands to the compiled loops. Every field is a 64-bit integer, and strides are in bytes.

Each thread runs the same loop and claims tiles from `next_tile`, so results do not depend on the number of threads.
"""

from typing import NamedTuple

BLOCK = 64  # Floats that `mix_lines` handles at a time.
GROUP = 8  # Outputs, and taps, that `resample_lines` handles at a time.
PITCH = 16  # The planes of a decoded row start at multiples of this many floats.
MAX_OPERANDS = 64


class MapJob(NamedTuple):
    """Followed by each operand's address, its (image, row, pixel, tile) strides, and the row function's."""

    next_tile: int
    tiles_per_claim: int
    function: int
    operands: int
    images: int
    rows: int
    width: int
    tile_rows: int
    tile_width: int


class Image(NamedTuple):
    address: int
    image_stride: int
    channel_stride: int
    row_stride: int
    pixel_stride: int
    rows: int
    width: int
    function: int  # The row function that decodes from this image, or encodes into it.


class Axis(NamedTuple):
    """The tables of `Taps`. `starts` is 0 for a blur."""

    starts: int
    starts_image_stride: int
    weights: int
    weights_image_stride: int
    taps: int


class FilterJob(NamedTuple):
    """Followed by the source and target `Image`, then the vertical and horizontal `Axis`."""

    next_tile: int
    next_thread: int
    scratch: int
    scratch_stride: int
    images: int
    channels: int
    tile_rows: int
    tile_width: int
    mix_lines: int
    resample_lines: int
