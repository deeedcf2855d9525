"""Blending pictures in linear light."""

from typing import Any

import torch

from lpytorch._memo import memoize
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_tensor, wrap_like
from lpytorch.functional._light import decoder, encoder, weights_by_alpha
from lpytorch.functional._pictures import Picture
from lpytorch.passes.bands import in_bands
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Channel, Color, Value
from lpytorch.spaces.catalog import SpaceLike
from lpytorch.spaces.space import ColorSpace


@memoize
def _mixer(space: ColorSpace, weighted: bool) -> Formula:
    decode, encode = decoder(space, weighted), encoder(space, weighted)

    def formula(own: Color, other: Color, share: Channel) -> Color:
        return encode(tuple([b + (a - b) * share for a, b in zip(decode(own), decode(other), strict=True)]))

    return formula


def mix_with_previous(batch: torch.Tensor, share: float, space: SpaceLike, alpha: str) -> torch.Tensor:
    """`share` of each item's light, and the rest from the item before it."""
    pixels = check_tensor(batch)
    formula = _mixer(Picture(pixels, torch.Tensor).space_or_data(space), weights_by_alpha(alpha))

    def band(rows: slice) -> torch.Tensor:
        own = pixels[..., rows, :]
        return map_pixels(formula, [own, torch.cat([own[-1:], own[:-1]])], [share], own.dtype)

    return wrap_like(in_bands(band, pixels, pixels.shape[-2:]), batch)


@memoize
def _summed(space: ColorSpace, weighted: bool, count: int) -> Formula:
    decode, encode = decoder(space, weighted), encoder(space, weighted)

    def formula(*given: Any) -> Color:
        parts = [
            [value * share for value in decode(pixel)]
            for pixel, share in zip(given[:count], given[count:], strict=True)
        ]
        return encode(tuple([sum(values[1:], values[0]) for values in zip(*parts, strict=True)]))

    return formula


def add_mixture(
    picture: Picture, others: list[torch.Tensor], shares: list[Value], space: SpaceLike, alpha: str
) -> None:
    """The picture and others like it, each with its share of the light."""
    found = picture.space_or_data(space)
    picture.encode()
    picture.apply(_summed(found, weights_by_alpha(alpha), len(shares)), shares, images=others)
