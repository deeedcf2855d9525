"""The light in a finished picture.

It works in linear sRGB on warmth, log(R / B), and tint, the log excess of G over that of a real light:

1. The edges vote, without pixels that are nearly clipped, so a sky or a wall has little say. An edge counts by its
   strength, and by how much its colour is like that of a real light. A small cast cannot be told from a colourful
   scene, so this estimate fades in with its size.
2. The highlights overrule it. A camera clips after its white balance, so a pure white highlight says nothing about the
   light. A clipped highlight counts only if it is tinted.
3. The result is kept among the colours of real lights, and shrinks if the picture has only one colour.

The constants are round values near a fit; docs/gray-balance.md says to what.
"""

import math
from collections.abc import Sequence

import torch

from lpytorch.functional.balance.estimators import Scene, white_patch
from lpytorch.pixel import Channel, Color, clamp, exp, log, maximum, ratio, sqrt, where
from lpytorch.plan.light import to_linear
from lpytorch.spaces.rgb import LINEAR_SRGB, working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

_LOCUS = (-1.0, 3.0)  # The warmth of 20000 K and of 2500 K. A wrong preset can leave a picture bluer than any light.
_BLUEST = -2.5
_TINT = 0.15  # Real lights lie within this of the locus at 6500 K: a Duv of about 0.009.
_LIKELY = (1.5, 0.2)  # An edge with this much warmth, or this much tint, has a quarter of a vote.
_FADE = 0.25  # A cast of this size in the edges, about 6°, is half believed.
_SHOWN = 0.25  # And one of this size in clipped highlights.
_NEARLY_CLIPPED = 0.9
_SPAN = 2  # The pixels across an edge. Files often store one colour for two.
_ONE_COLOR = 0.002  # A variance of warmth and tint this small shows a single surface, or a toned print.


def _locus(warmth: Channel) -> Channel:
    """log(G / sqrt(R B)) along the Planckian locus, moved through D65; good to 0.01 from 3000 K to 10000 K."""
    return warmth * (0.11 + 0.02 * warmth)


def _coordinates(color: Color) -> tuple[Channel, Channel]:
    r, g, b = (log(maximum(channel, 1e-4)) for channel in color)
    return r - b, g - (r + b) / 2 - _locus(clamp(r - b, *_LOCUS))


def _squared(warmth: Channel, tint: Channel) -> Channel:
    """A step in tint changes the colour about twice as much as one in warmth."""
    return warmth**2 + 4 * tint**2


def _edge_votes(colors: Sequence[Color], space: ColorSpace) -> Color:
    own, right, below = (route(space, LINEAR_SRGB)(*color) for color in colors)
    edge = tuple([sqrt((right[c] - own[c]) ** 2 + (below[c] - own[c]) ** 2 + 1e-8) for c in range(3)])
    warmth, tint = _coordinates(edge)
    vote = ((edge[0] + edge[1] + edge[2]) / (1 + (warmth / _LIKELY[0]) ** 2 + (tint / _LIKELY[1]) ** 2)) ** 2
    return vote, vote * warmth, vote * tint


def _moments(color: Color, space: ColorSpace) -> Color:
    """For the variance of colour. Brightness weighs them, since the shadows are mostly noise."""
    linear = route(space, LINEAR_SRGB)(*color)
    (warmth, tint), brightness = _coordinates(linear), maximum(linear[0] + linear[1] + linear[2], 0.0)
    return brightness, brightness * warmth, brightness * tint, brightness * _squared(warmth, tint)


def auto(scene: Scene) -> torch.Tensor:
    if scene.masks:  # A mask marks what is known to be gray, so there is nothing to weigh.
        return scene.means(to_linear, skip_clipped=True)
    scene, rgb = scene.thinned(), working_space(scene.space)
    scene = scene if scene.peak < math.inf else scene.exposed()
    # Each quantity below keeps a last dimension of one.
    body = scene._replace(peak=_NEARLY_CLIPPED * scene.peak)
    moments = body.sums(_moments, skip_clipped=True).split(1, -1)
    votes = body.neighbour_sums(_edge_votes, _SPAN).split(1, -1)
    warmth, tint = (ratio(total, votes[0]) for total in votes[1:])
    fade = _squared(warmth, tint) / (_squared(warmth, tint) + _FADE**2)
    # Votes favour likely lights, so they understate a cast. Scenes are mostly warm, which hides a blue one further.
    warmth, tint = where(warmth > 0, warmth * 1.1, warmth * 2.2) * fade, tint * fade * 1.5

    highlights = white_patch(scene)
    top = highlights.amax(-1, keepdim=True)
    high_warmth, high_tint = _coordinates(route(rgb, LINEAR_SRGB)(*ratio(highlights, top).split(1, -1)))
    clipped = clamp((top / scene.peak - _NEARLY_CLIPPED) * 12, 0.0, 1.0)
    doubt = clipped * _SHOWN**2 / (_squared(high_warmth, high_tint) + _SHOWN**2)
    trust = (1 - doubt) / (1 + (high_tint / (1.5 * _TINT)) ** 4)
    warmth = clamp(warmth + (high_warmth - warmth) * trust, _BLUEST, _LOCUS[1])
    reach = _TINT + 0.03 * maximum(warmth, 0.0)
    tint = clamp(tint + (high_tint - tint) * trust, -reach, reach)

    usual_warmth, usual_tint, mean_square = (ratio(moment, moments[0]) for moment in moments[1:4])
    variance = mean_square - _squared(usual_warmth, usual_tint)
    variety = variance**2 / (variance**2 + _ONE_COLOR**2)
    warmth, tint = warmth * variety, tint * variety
    green = _locus(clamp(warmth, *_LOCUS)) + tint
    return torch.cat(route(LINEAR_SRGB, rgb)(exp(warmth / 2), exp(green), exp(-warmth / 2)), -1)
