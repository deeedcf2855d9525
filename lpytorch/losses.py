"""Colour losses."""

from collections.abc import Sequence

import torch

from lpytorch._names import choose
from lpytorch.functional.measure.acuity import check_pixels_per_degree
from lpytorch.functional.measure.difference import NORMS, REDUCTIONS, compare, lpy_distance
from lpytorch.functional.measure.distances import DISTANCES
from lpytorch.image.checks import check_number
from lpytorch.spaces.catalog import SpaceLike, color_space

__all__ = ["DeltaELoss", "LpyLoss"]


class _ColorLoss(torch.nn.Module):
    def __init__(self, reduction: str, space: SpaceLike) -> None:
        super().__init__()
        self.reduction = choose(reduction, REDUCTIONS, "reduction")
        color_space(space)
        self.space = space

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_" and name != "training"
        )


class LpyLoss(_ColorLoss):
    """The distance between two pictures in Lpy.

    Lpy is linear in light, so a plain distance in it underweights shadows. With `relative`, each pixel's errors are
    first divided by a luminance plus `floor`. ``True`` takes the target's, which biases the result toward dark if the
    targets are noisy. ``"prediction"`` takes the prediction's, with no gradient through it, and has no such bias
    (J. Lehtinen et al., "Noise2Noise").

    Args:
        weights: Factors on the terms for L, p and y.
        norm: A pixel's loss is the mean of its three terms for ``"l1"`` (``|e|``), ``"l2"`` (``e²``) and
            ``"charbonnier"`` (``sqrt(e² + eps²) - eps``). For ``"euclidean"`` it is the root of the sum of ``e²``.
        reduction: ``"mean"`` or ``"sum"`` over pixels, or ``"none"`` for [..., H, W].
        space: What both pictures hold.

    The call takes an optional `mask` of weights, [..., H, W] or [..., 1, H, W]. The mean then divides by their sum.

    >>> lp.LpyLoss(norm="euclidean")(torch.zeros(3, 4, 4), torch.ones(3, 4, 4))
    tensor(1.)
    """

    def __init__(
        self,
        weights: Sequence[float] = (1.0, 1.0, 1.0),
        norm: str = "l1",
        reduction: str = "mean",
        *,
        relative: bool | str = False,
        floor: float = 0.01,
        eps: float = 1e-3,
        space: SpaceLike = "srgb",
    ) -> None:
        super().__init__(reduction, space)
        if not hasattr(weights, "__len__") or len(weights) != 3:
            raise ValueError(f"Expected three weights, for L, p and y; got {weights!r}.")
        self.weights = tuple(check_number(float(weight), "each weight", low=0) for weight in weights)
        self.norm = choose(norm, NORMS, "norm")
        self.relative = choose(relative, ["prediction"], "relative") if isinstance(relative, str) else relative
        self.floor = check_number(floor, "floor", low=1e-9)
        self.eps = check_number(eps, "eps", low=1e-9)

    def forward(self, prediction: torch.Tensor, target: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        return compare(
            prediction,
            target,
            mask,
            distance=lpy_distance(self.norm, self.relative),
            measured_in="lpy",
            space=self.space,
            reduction=self.reduction,
            caller=type(self).__name__,
            settings=(*self.weights, self.floor, self.eps),
        )


class DeltaELoss(_ColorLoss):
    """A colour difference from `LF.delta_e` as a loss. `reduction`, `space` and the call's `mask` are as in `LpyLoss`.

    The target is the standard for ``"cie94"``. With `pixels_per_degree`, detail counts only as far as the eye sees it.
    That loss is blind to the finest patterns, so add 0.3 times the plain one when you train with it.

    >>> lp.DeltaELoss("cie76")(torch.zeros(3, 4, 4), torch.ones(3, 4, 4))
    tensor(100.)
    """

    pixels_per_degree: float | None = None

    def __init__(
        self,
        formula: str = "ciede2000",
        reduction: str = "mean",
        *,
        space: SpaceLike = "srgb",
        pixels_per_degree: float | None = None,
    ) -> None:
        super().__init__(reduction, space)
        self.formula = choose(formula, DISTANCES, "formula")
        self.pixels_per_degree = check_pixels_per_degree(pixels_per_degree)

    def forward(self, prediction: torch.Tensor, target: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        measured_in, distance = DISTANCES[self.formula]
        return compare(
            target,
            prediction,
            mask,
            distance=distance,
            measured_in=measured_in,
            space=self.space,
            reduction=self.reduction,
            pixels_per_degree=self.pixels_per_degree,
            caller=type(self).__name__,
        )
