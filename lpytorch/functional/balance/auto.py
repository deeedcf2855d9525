"""The light in a finished picture, and in a raw frame.

`auto` works in linear sRGB on warmth, log(R / B), and tint, the log excess of G over that of a real light:

1. The body of the picture gives the mean of three estimators, without pixels that are nearly clipped. A small cast
   cannot be told from a colourful scene, so this estimate fades in with its size.
2. The highlights take over as far as they show a cast. White ones say nothing, since a camera clips after its gains.
3. The result is kept among the colours of real lights, and shrinks if the picture has only one colour.

The constants are round values near a fit to half of the benchmark; docs/gray-balance.md says which.
"""

import math

import torch

from lpytorch.functional._light import to_linear
from lpytorch.functional.balance.estimators import Scene, gray_edge, gray_pixel, shades_of_gray, white_patch
from lpytorch.pixel import Channel, Color, clamp, exp, log, maximum, ratio, sqrt
from lpytorch.spaces.rgb import LINEAR_SRGB, working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.tree import route

_LOCUS = (-1.0, 3.0)  # The warmth of 20000 K and of 2500 K. A wrong preset can leave a picture bluer than any light.
_BLUEST = -2.5
_TINT = 0.15  # Real lights lie within this of the locus at 6500 K: a Duv of about 0.009.
_FADE = (0.12, 0.4)  # About 3° and 9°.
_SHOWN = 0.16  # Highlights with a cast of this size get half their trust.
_ONE_COLOR = 0.003  # A variance of warmth and tint this small shows a single surface, or a toned print.


def _locus(warmth: Channel) -> Channel:
    """log(G / sqrt(R B)) along the Planckian locus, moved through D65; good to 0.01 from 3000 K to 10000 K."""
    return warmth * (0.11 + 0.02 * warmth)


def _coordinates(color: Color) -> tuple[Channel, Channel]:
    r, g, b = (log(maximum(channel, 1e-4)) for channel in color)
    return r - b, g - (r + b) / 2 - _locus(clamp(r - b, *_LOCUS))


def _squared(warmth: Channel, tint: Channel) -> Channel:
    """A step in tint changes the colour about twice as much as one in warmth."""
    return warmth**2 + 4 * tint**2


def _moments(color: Color, space: ColorSpace) -> Color:
    """For the variance of colour. Brightness weighs it, since the shadows are mostly noise."""
    linear = route(space, LINEAR_SRGB)(*color)
    (warmth, tint), brightness = _coordinates(linear), maximum(linear[0] + linear[1] + linear[2], 0.0)
    return brightness, brightness * warmth, brightness * tint, brightness * _squared(warmth, tint)


def _three_estimates(scene: Scene) -> list[torch.Tensor]:
    return [shades_of_gray(scene), gray_edge(scene), gray_pixel(scene)]


def auto(scene: Scene) -> torch.Tensor:
    if scene.masks:  # A mask marks what is known to be gray, so there is nothing to weigh.
        return scene.means(to_linear, skip_clipped=True)
    scene, rgb = scene.thinned(), working_space(scene.space)
    scene = scene if scene.peak < math.inf else scene.exposed()
    body, highlights = scene._replace(peak=0.9 * scene.peak), white_patch(scene)
    # Each quantity below keeps a last dimension: of four for the estimates, and of one for the picture.
    lights = torch.stack([*_three_estimates(body), highlights], -2)
    warmths, tints = _coordinates(route(rgb, LINEAR_SRGB)(*ratio(lights, lights.amax(-1, keepdim=True)).unbind(-1)))
    warmth, tint = ((v[..., :1] * 2 + v[..., 1:2] * 3 + v[..., 2:3]) / 6 for v in (warmths, tints))
    fade = clamp((sqrt(_squared(warmth, tint)) - _FADE[0]) / (_FADE[1] - _FADE[0]), 0.0, 1.0)

    brightest, shown = highlights.amax(-1, keepdim=True) / scene.peak, _squared(warmths[..., 3:], tints[..., 3:])
    trust = 0.9 * sqrt(brightest) * shown / (shown + _SHOWN**2) / (1 + (tints[..., 3:] / (1.6 * _TINT)) ** 4)
    hidden = 1 + 0.3 * clamp((brightest - 0.9) * 12, 0.0, 1.0)  # Clipping hides part of their cast.
    warmth = clamp(warmth * fade * (1 - trust) + warmths[..., 3:] * hidden * trust, _BLUEST, _LOCUS[1])
    reach = _TINT + 0.03 * maximum(warmth, 0.0)
    tint = clamp(tint * fade * (1 - trust) + tints[..., 3:] * trust, -reach, reach)

    brightness, *moments, _ = body.sums(_moments, skip_clipped=True).split(1, -1)
    usual_warmth, usual_tint, mean_square = (ratio(moment, brightness) for moment in moments)
    variance = mean_square - _squared(usual_warmth, usual_tint)
    variety = variance**2 / (variance**2 + _ONE_COLOR**2)
    half, green = variety * warmth / 2, _locus(variety * warmth) + variety * tint
    return torch.cat(route(LINEAR_SRGB, rgb)(exp(half), exp(green), exp(-half)), -1)


def camera(scene: Scene) -> torch.Tensor:
    """The geometric mean of three estimators, at the picture's own exposure. It knows no plausible colours."""
    if scene.masks:
        return scene.means(to_linear, skip_clipped=True)
    scene = scene.thinned()
    # A sensor saturates at its own level, so whatever is near the highest value counts as clipped.
    exposed = scene.exposed()._replace(peak=0.96)
    shades, edges, grays = (log(maximum(ratio(v, v.amax(-1, keepdim=True)), 1e-4)) for v in _three_estimates(exposed))
    found = exp((shades * 2 + edges * 2 + grays * 3) / 7)
    # A flat picture is all near its highest value.
    return torch.where(found.amax(-1, keepdim=True) > 1e-3, found, scene.means(to_linear, skip_clipped=True))
