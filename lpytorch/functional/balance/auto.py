"""The light in a finished photograph: a weighted vote that holds back when the evidence is weak.

1. The highlights (`white_patch`) have one vote. In a finished photograph they are nearly always white.
   Clipping hides part of their cast, so it counts for up to a third more.
2. `gray_pixel` and `gray_edge` get votes as far as the highlights are in doubt: when they are dim, or when they show a
   cast and clipping hides how strong it is.
3. A vote shrinks with its distance from the colours of real lights, and the result is kept among those colours.
4. The correction shrinks when the votes disagree in a dim picture, when none is plausible, and when the picture has
   only one colour.

Colours are compared in linear sRGB as warmth, log(R / B), and tint, the log excess of G over that of a real light.
The factors are round values near a fit to photographs under known casts; docs/gray-balance.md says which.
"""

import torch

from lpytorch.functional._light import to_linear
from lpytorch.functional.balance.estimators import Scene, gray_edge, gray_pixel, white_patch
from lpytorch.pixel import Channel, Color, clamp, exp, log, maximum, ratio, sqrt
from lpytorch.spaces.rgb import LINEAR_SRGB, working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

_WARMTHS = (-1.0, 3.0)  # 20000 K and 2500 K.
_TINT = 0.15  # Real lights lie within this of the locus at 6500 K: a Duv of about 0.009.
_ONE_COLOR = 0.003  # A variance of warmth and tint this small shows a single surface, or a toned print.


def _locus(warmth: Channel) -> Channel:
    """log(G / sqrt(R B)) along the Planckian locus, moved through D65; good to 0.01 from 3000 K to 10000 K."""
    return warmth * (0.11 + 0.02 * warmth)


def _coordinates(color: Color) -> tuple[Channel, Channel]:
    r, g, b = (log(maximum(channel, 1e-4)) for channel in color)
    return r - b, g - (r + b) / 2 - _locus(clamp(r - b, *_WARMTHS))


def _squared(warmth: Channel, tint: Channel) -> Channel:
    """A step in tint changes the colour about twice as much as one in warmth."""
    return warmth**2 + 4 * tint**2


def _moments(color: Color, space: ColorSpace) -> Color:
    """For the variance of colour. Brightness weighs it, since the shadows are mostly noise."""
    linear = route(space, LINEAR_SRGB)(*color)
    (warmth, tint), brightness = _coordinates(linear), maximum(linear[0] + linear[1] + linear[2], 0.0)
    return brightness, brightness * warmth, brightness * tint, brightness * _squared(warmth, tint)


def _nothing(color: Color, space: ColorSpace) -> Color:
    return ()


def auto(scene: Scene) -> torch.Tensor:
    if scene.masks:  # A mask marks what is known to be gray, so there is nothing to weigh.
        return scene.means(to_linear, skip_clipped=True)
    scene, rgb = scene.thinned(), working_space(scene.space)
    # Each quantity below keeps a last dimension: of three for the voters, and of one for the picture.
    lights = torch.stack([white_patch(scene), gray_pixel(scene), gray_edge(scene)], -2)
    warmth, tint = _coordinates(route(rgb, LINEAR_SRGB)(*ratio(lights, lights.amax(-1, keepdim=True)).unbind(-1)))
    brightness, *moments, unclipped = scene.sums(_moments, skip_clipped=True).split(1, -1)

    dimness = 1 - lights[..., :1, :].amax(-1)
    clipping = sqrt(1 - ratio(unclipped, scene.sums(_nothing)))
    shown = _squared(warmth[..., :1], tint[..., :1])
    doubt = 1.5 * dimness**2 + clipping * shown / (shown + 0.02)
    votes = torch.cat([torch.ones_like(doubt), doubt, doubt / 4], -1) / (1 + (tint / (1.6 * _TINT)) ** 4)
    warmth = torch.cat([warmth[..., :1] * (1 + clipping / 3), warmth[..., 1:]], -1)

    def voted(values: torch.Tensor) -> torch.Tensor:
        return (values * votes).sum(-1, keepdim=True) / votes.sum(-1, keepdim=True)

    mean_warmth, mean_tint = voted(warmth), voted(tint)
    real_warmth = clamp(mean_warmth, *_WARMTHS)
    reach = _TINT + 0.03 * maximum(real_warmth, 0.0)
    real_tint = clamp(mean_tint, -reach, reach)

    size = _squared(mean_warmth, mean_tint)
    agreement = ratio(size, size + 6 * dimness * voted(_squared(warmth - mean_warmth, tint - mean_tint)))
    plausibility = 1 / (1 + _squared(mean_warmth - real_warmth, mean_tint - real_tint) ** 2)
    usual_warmth, usual_tint, mean_square = (ratio(moment, brightness) for moment in moments)
    variance = mean_square - _squared(usual_warmth, usual_tint)
    confidence = agreement * plausibility * variance**2 / (variance**2 + _ONE_COLOR**2)

    half, green = confidence * real_warmth / 2, _locus(confidence * real_warmth) + confidence * real_tint
    return torch.cat(route(LINEAR_SRGB, rgb)(exp(half), exp(green), exp(-half)), -1)
