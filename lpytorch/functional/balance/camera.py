"""The light in a raw linear frame. A sensor's white may have any colour, so no colour counts as more plausible."""

import torch

from lpytorch.functional.balance.estimators import Scene, gray_edge, gray_pixel, shades_of_gray
from lpytorch.pixel import Channel, Color, exp, log, maximum, ratio
from lpytorch.plan.light import to_linear

_NEAR = 0.15  # A pixel this far from the first estimate in log chromaticity, about 4°, has a quarter of a vote.


def _chromaticity(color: Color) -> Color:
    """log(R / G) and log(B / G)."""
    r, g, b = (log(maximum(channel, 1e-4)) for channel in color)
    return r - g, b - g


def _votes(color: Color, weight: Channel, red: Channel, blue: Channel) -> Color:
    """How far a pixel is from the first estimate, by its brightness and its nearness."""
    own_red, own_blue = _chromaticity(color)
    u, v = own_red - red, own_blue - blue
    vote = weight * ((color[0] + color[1] + color[2]) ** 2 / (1 + (u * u + v * v - u * v) / _NEAR**2)) ** 2
    return vote * u, vote * v, vote


def unsaturated(scene: Scene) -> Scene:
    """A sensor saturates at its own level, so whatever is near the highest value counts as clipped."""
    return scene.thinned().exposed()._replace(peak=0.96)


def camera(scene: Scene) -> torch.Tensor:
    """Three estimators give a first light. Bright pixels near it are likely gray, and refine it."""
    if scene.masks:
        return scene.means(to_linear, skip_clipped=True)
    scene = scene.thinned()
    exposed = unsaturated(scene)
    lights = torch.stack([shades_of_gray(exposed), gray_edge(exposed), gray_pixel(exposed)], -2)
    tops = lights.amax(-1, keepdim=True)
    shades, edges, grays = torch.cat(_chromaticity(ratio(lights, tops).split(1, -1)), -1).unbind(-2)
    first = (shades * 2 + edges * 2 + grays * 3) / 7
    votes = exposed.total(_votes, first.unbind(-1))
    red, blue = (first + ratio(votes[..., :2], votes[..., 2:])).split(1, -1)
    found = torch.cat([exp(red), torch.ones_like(red), exp(blue)], -1)
    # A flat picture is all near its highest value.
    return torch.where(tops.amax(-2) > 0, found, scene.means(to_linear, skip_clipped=True))
