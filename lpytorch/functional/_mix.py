"""Blending pictures in linear light."""

import torch

from lpytorch._memo import memoize
from lpytorch.compiler.program import Formula
from lpytorch.functional._checks import check_image, wrap_like
from lpytorch.functional._light import decoder, encoder, weights_by_alpha
from lpytorch.passes.bands import in_bands
from lpytorch.passes.pixelwise import map_pixels
from lpytorch.pixel import Channel, Color
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.space import ColorSpace


@memoize
def _mixer(space: ColorSpace, weighted: bool) -> Formula:
    decode, encode = decoder(space, weighted), encoder(space, weighted)

    def formula(own: Color, other: Color, share: Channel) -> Color:
        return encode(tuple([b + (a - b) * share for a, b in zip(decode(own), decode(other), strict=True)]))

    return formula


def mix_with_previous(batch: torch.Tensor, share: float, space: SpaceLike, alpha: str) -> torch.Tensor:
    """`share` of each item's light, and the rest from the item before it."""
    space = color_space(space)
    pixels, formula = check_image(batch, space), _mixer(space, weights_by_alpha(alpha))

    def band(rows: slice) -> torch.Tensor:
        own = pixels[..., rows, :]
        return map_pixels(formula, [own, torch.cat([own[-1:], own[:-1]])], [share], own.dtype)

    return wrap_like(in_bands(band, pixels, pixels.shape[-2:]), batch)
