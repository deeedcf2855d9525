"""Estimates of the colour of the light. Each gives linear RGB of any scale as [..., 3], and zeros without evidence."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch

from lpytorch._memo import memoize
from lpytorch.compiler.program import Formula
from lpytorch.compiler.storage import working_dtype
from lpytorch.functional.geometry.blur import gaussian_of_values
from lpytorch.functional.measure.statistics import CLIPPED, Features, Weighing, weighted_sum_formula
from lpytorch.passes.bands import ALL_ROWS, bands
from lpytorch.passes.pixelwise import map_pixels, sum_pixels
from lpytorch.pixel import Channel, Color, exp, log, maximum, minimum, ratio, sqrt, where
from lpytorch.plan.layout import is_symbolic, larger_size
from lpytorch.plan.light import to_linear
from lpytorch.spaces.rgb import LinearRGBSpace, working_space
from lpytorch.spaces.space import ColorSpace
from lpytorch.spaces.steps import dot

# From the stored colours of a pixel and its neighbours, and their space, to the values that are summed.
NeighbourFeatures: TypeAlias = Callable[[Sequence[Color], ColorSpace], Color]

# An unusable pixel's weight. After any blur, whatever it touched still has a negative weight.
_POISON = -1e9
# Estimators that look at neighbours take every n-th pixel of a larger picture, to bound their memory.
_LONGEST_SIDE = 1024


class Scene(NamedTuple):
    """A picture, the space of its pixels as they stand, any mask, and the light at which it clips.

    With `is_clip`, the last leading dimension holds frames that share one estimate.
    """

    pixels: torch.Tensor
    masks: list[torch.Tensor]
    space: ColorSpace
    is_clip: bool
    peak: float
    finite: bool = False  # Whether the pixels are known to hold no NaN, though they may be floats.
    is_thinned: bool = False

    @property
    def images(self) -> list[torch.Tensor]:
        return [self.pixels, *self.masks]

    def pool(self, sums: torch.Tensor) -> torch.Tensor:
        return sums.sum(-2) if self.is_clip else sums

    def _weighing(self, skip_clipped: bool) -> Weighing:
        clips = skip_clipped and self.peak < math.inf  # torch.compile cannot multiply by infinity.
        return Weighing(
            self.space, self.pixels.is_floating_point() and not self.finite, CLIPPED * self.peak if clips else math.inf
        )

    def sums(self, features: Features, skip_clipped: bool = False) -> torch.Tensor:
        """[..., features + 1]: the weighted sums, then the total weight."""
        return self.pool(sum_pixels(weighted_sum_formula(features, self._weighing(skip_clipped)), self.images))

    def means(self, features: Features, skip_clipped: bool = False) -> torch.Tensor:
        return _means(self.sums(features, skip_clipped))

    def neighbour_sums(self, features: NeighbourFeatures, span: int) -> torch.Tensor:
        """Sums over a pixel and those `span` to its right and below it, where none is clipped. It takes no mask."""
        (image,), near, far = self.images, slice(None, -span), slice(span, None)
        views = [image[..., near, near], image[..., near, far], image[..., far, near]]
        return self.pool(sum_pixels(_among_neighbours(features, self._weighing(True)), views))

    def part(self, rows: slice, columns: slice = ALL_ROWS) -> "Scene":
        image, *masks = [image[..., rows, columns] for image in self.images]
        return self._replace(pixels=image, masks=masks)

    def thinned(self) -> "Scene":
        height, width = self.pixels.shape[-2:]
        if self.is_thinned or (not is_symbolic(height, width) and height <= _LONGEST_SIDE >= width):
            return self
        step = (larger_size(height, width) + _LONGEST_SIDE - 1) // _LONGEST_SIDE
        if not is_symbolic(step):
            return self.part(slice(None, None, step), slice(None, None, step))
        # A slice would tie an export to the example's step.
        rows, columns = [
            torch.arange((side + step - 1) // step, device=self.pixels.device) * step for side in (height, width)
        ]
        image, *masks = [image.index_select(-2, rows).index_select(-1, columns) for image in self.images]
        return self._replace(pixels=image, masks=masks, is_thinned=True)

    def exposed(self) -> "Scene":
        """In linear light with its highest value at 1, and with black, as of masked pixels, left out."""
        images, weighing = self.images, self._weighing(False)
        gain = ratio(1.0, white_patch(self._replace(peak=math.inf)).amax(-1, keepdim=True))
        dtype = working_dtype(images[0].dtype)
        linear = map_pixels(
            _weighed(_scaled, weighing, len(images)), images, [gain if self.is_clip else gain[..., 0]], dtype
        )
        return Scene(linear, [], working_space(self.space), self.is_clip, 1.0, is_thinned=self.is_thinned)

    def total(self, finish: Callable[..., Color], settings: Sequence[torch.Tensor]) -> torch.Tensor:
        """The sums of ``finish(linear colour, weight, *settings)``, in which clipped pixels weigh 0."""
        images = self.images
        return self.pool(sum_pixels(_weighed(finish, self._weighing(True), len(images)), images, settings))

    def map(self, finish: Callable[[Color, Channel], Color]) -> torch.Tensor:
        """A float image of ``finish(linear colour, weight)``, in which clipped pixels weigh 0."""
        images = self.images
        return map_pixels(
            _weighed(finish, self._weighing(True), len(images)), images, (), working_dtype(images[0].dtype)
        )


@memoize
def _weighed(finish: Callable[..., Color], weighing: Weighing, images: int) -> Formula:
    def formula(pixel: Color, *rest: Any) -> Color:
        color, weight = weighing.apply(pixel, rest[: images - 1])
        weight = color[0] * 0.0 + weight if isinstance(weight, float) else weight
        return finish(to_linear(color, weighing.space), weight, *rest[images - 1 :])

    return formula


@memoize
def _among_neighbours(features: NeighbourFeatures, weighing: Weighing) -> Formula:
    def formula(*pixels: Color) -> Color:
        colors, weights = zip(*[weighing.apply(pixel, ()) for pixel in pixels], strict=True)
        weight = weights[0] * weights[1] * weights[2]
        return tuple([value * weight for value in features(colors, weighing.space)])

    return formula


def _scaled(color: Color, weight: Channel, gain: Channel) -> Color:
    lit = maximum(maximum(color[0], color[1]), color[2]) > 0
    return (*[channel * gain for channel in color], where(lit, weight, 0.0))


def unit_light(light: Color, rgb: LinearRGBSpace) -> Color:
    """Scaled to luminance 1; neutral if there is no light."""
    luminance = dot(rgb.luminance, light)
    return tuple([1 + ratio(channel - luminance, maximum(luminance, 0.0)) for channel in light])


def at_unit_luminance(light: torch.Tensor, scene: Scene) -> torch.Tensor:
    return torch.cat(unit_light(light.split(1, -1), working_space(scene.space)), -1)


def _means(sums: torch.Tensor) -> torch.Tensor:
    return ratio(sums[..., :-1], sums[..., -1:])


def _root(means: torch.Tensor, order: int) -> torch.Tensor:
    return torch.where(means > 1e-30, means.clamp(min=1e-30) ** (1 / order), 0.0)


def _or_mean(estimate: torch.Tensor, evidence: torch.Tensor, scene: Scene) -> torch.Tensor:
    """A flat scene, such as a gray card, has no local contrast. Its mean colour is then all there is to go by."""
    return torch.where(evidence[..., None], estimate, scene.means(to_linear, skip_clipped=True))


def gray_world(scene: Scene) -> torch.Tensor:
    return scene.sums(to_linear)[..., :3]


def _sixth_powers(color: Color, space: ColorSpace) -> Color:
    # The factor keeps the powers of a very dark picture within float32.
    return tuple([(maximum(channel, 0.0) * 100) ** 6 for channel in to_linear(color, space)])


def shades_of_gray(scene: Scene) -> torch.Tensor:
    """The 6-norm of each channel. G. Finlayson and E. Trezzi, "Shades of gray and colour constancy"."""
    return _root(scene.means(_sixth_powers, skip_clipped=True), 6)


def _where_usable(color: Color, weight: Channel) -> Color:
    return tuple([where(weight > 0, channel, 0.0) for channel in color])


def white_patch(scene: Scene) -> torch.Tensor:
    """The highest value of each channel."""
    image, *masks = scene.images
    first, *others = bands(image, image.shape[-2], *masks)
    highest = scene.part(first).map(_where_usable).amax((-2, -1))
    for rows in others:  # In place: keeping each band's small result stopped malloc from reusing the bands' memory.
        highest.clamp_(min=scene.part(rows).map(_where_usable).amax((-2, -1)))
    return highest.amax(-2) if scene.is_clip else highest


def _with_poison(color: Color, weight: Channel) -> Color:
    return (*color, where(weight > 0, weight, _POISON))


def _edge_powers(left: Color, right: Color, above: Color, below: Color) -> Color:
    weight = maximum(minimum(minimum(left[3], right[3]), minimum(above[3], below[3])), 0.0)
    squares = [((right[c] - left[c]) * 100) ** 2 + ((below[c] - above[c]) * 100) ** 2 for c in range(3)]
    return (*[square * square * sqrt(square) * weight for square in squares], weight)


def gray_edge(scene: Scene) -> torch.Tensor:
    """The 5-norm of each channel's gradient at sigma 1.

    J. van de Weijer, T. Gevers and A. Gijsenij, "Edge-based color constancy".
    """
    scene = scene.thinned()
    smooth = gaussian_of_values(scene.map(_with_poison), 7, 1.0)
    neighbours = [smooth[..., 1:-1, :-2], smooth[..., 1:-1, 2:], smooth[..., :-2, 1:-1], smooth[..., 2:, 1:-1]]
    estimate = _root(_means(scene.pool(sum_pixels(_edge_powers, neighbours))), 5)
    return _or_mean(estimate, estimate.amax(-1) > 1e-3, scene)


def _logarithms(color: Color, weight: Channel) -> Color:
    lit = minimum(minimum(color[0], color[1]), color[2]) > 1e-3  # In deep shadow, the logarithm shows only noise.
    return _with_poison(tuple([log(maximum(channel, 1e-3)) for channel in color]), where(lit, weight, 0.0))


def _contrast_energies(own: Color, around: Color) -> Color:
    r, g, b = (own[c] - around[c] for c in range(3))
    shared = (r + g + b) / 3
    return (r - shared) ** 2 + (g - shared) ** 2 + (b - shared) ** 2, shared * shared, around[3]


def _gray_votes(logarithms: Color, energies: Color) -> Color:
    (differing, shared, weight), color = energies, [exp(logarithms[c]) for c in range(3)]
    grayness = shared / (shared + differing * 100 + 1e-4)
    weight = maximum(weight, 0.0) * grayness**8 * (color[0] + color[1] + color[2])
    return (*[channel * weight for channel in color], weight)


def gray_pixel(scene: Scene) -> torch.Tensor:
    """The mean of the pixels whose local log contrast is the same in all channels, with soft weights for the top few.

    As in the paper, a bright pixel counts for more, since a dark one is mostly noise.
    K.-F. Yang, S.-B. Gao and Y.-J. Li, "Efficient illuminant estimation for color constancy using grey pixels".
    """
    scene = scene.thinned()
    logarithms = scene.map(_logarithms)
    energies = map_pixels(
        _contrast_energies, [logarithms, gaussian_of_values(logarithms, 3, math.inf)], (), logarithms.dtype
    )
    votes = scene.pool(sum_pixels(_gray_votes, [logarithms, gaussian_of_values(energies, 5, math.inf)]))
    return _or_mean(_means(votes), votes[..., 3] > 1e-10, scene)
