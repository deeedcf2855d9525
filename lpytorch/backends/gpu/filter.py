"""The Triton kernel for one axis of a separable filter."""

import triton.language as tl


def filter_axis(  # type: ignore[no-untyped-def]
    source,
    target,
    starts,
    weights,
    source_image: tl.int64,
    source_channel: tl.int64,
    source_row: tl.int64,
    source_pixel: tl.int64,
    target_image: tl.int64,
    target_channel: tl.int64,
    target_row: tl.int64,
    target_pixel: tl.int64,
    starts_image: tl.int64,
    weights_image: tl.int64,
    taps: tl.int64,
    length: tl.int64,
    channels: tl.int64,
    pixels: tl.int64,
    width: tl.int64,
    tiles: tl.int64,
    DOWN: tl.constexpr,
    MIRRORED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program fills BLOCK pixels of one channel. `length` is the source's along the axis."""
    program = tl.program_id(0).to(tl.int64)
    # Neighbouring programs take the channels of the same pixels, which share cache lines when they are interleaved.
    channel = program % channels
    tile = program // channels % tiles
    image = program // channels // tiles
    pixel = tile * BLOCK + tl.arange(0, BLOCK)
    inside = pixel < pixels
    row = pixel // width
    column = pixel - row * width

    line = source + image * source_image + channel * source_channel
    if DOWN:
        output, step, lines = row, source_row, line + column * source_pixel
    else:
        output, step, lines = column, source_pixel, line + row * source_row
    if MIRRORED:
        first = output - taps // 2
        factors = weights + image * weights_image + output * 0
    else:
        first = tl.load(starts + image * starts_image + output, mask=inside, other=0)
        factors = weights + image * weights_image + output * taps

    period = tl.maximum(2 * length - 2, 1)
    total = tl.full([BLOCK], 0.0, tl.float32)
    tap = program * 0
    while tap < taps:
        position = first + tap
        if MIRRORED:
            position = tl.abs(position) % period
            position = tl.minimum(position, period - position)
        factor = tl.load(factors + tap, mask=inside, other=0.0)
        # Taps beyond the image weigh 0, so this also keeps the loads inside it.
        total += factor * tl.load(lines + position * step, mask=factor != 0, other=0.0)
        tap += 1
    place = target + image * target_image + channel * target_channel + row * target_row + column * target_pixel
    tl.store(place, total, mask=inside)
