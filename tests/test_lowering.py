"""The polynomials that stand in for libm."""

import math

import pytest
import torch

from lpytorch import functional as LF
from lpytorch import pixel as P
from lpytorch.passes.pixelwise import map_pixels
from tests.helpers import reference


def on_values(function, values):
    return map_pixels(lambda pixel: (function(pixel[0]),), [values.view(1, 1, -1)], (), values.dtype).flatten()


@pytest.mark.parametrize("exponent", [2.4, 1 / 2.4, 1 / 3, 3, 0.5, 563 / 256, 0.45])
def test_power(exponent, fused, device):
    values = torch.logspace(-4, 2, 2000, device=device)
    assert (on_values(lambda x: P.power(x, exponent), values) / values.double() ** exponent - 1).abs().max() < 2e-6
    one, nan = on_values(lambda x: P.power(x, exponent), torch.tensor([1, math.nan], device=device))
    assert one == 1
    assert nan.isnan()


@pytest.mark.parametrize(
    ("function", "low", "high", "tolerance"),
    [
        (P.sin, -7, 7, 1e-6),
        (P.cos, -7, 7, 1e-6),
        (P.exp, -200, 0, 2e-7),
        (P.log, 1e-3, 10, 1e-6),
        (lambda x: P.angle(P.sin(x), P.cos(x)), 0.01, 6.27, 1e-4),
    ],
)
def test_transcendentals(function, low, high, tolerance, fused, device):
    values = torch.linspace(low, high, 2000, device=device)
    assert (on_values(function, values) - function(values.double())).abs().max() < tolerance
    assert on_values(function, values * math.nan).isnan().all()


@pytest.mark.parametrize("space", ["srgb", "display_p3", "adobe_rgb", "rec2020"])
def test_encoding_never_exceeds_white(space, backend, device):
    just_below = 1 - torch.arange(1000, device=device).view(1, 1, -1) * 2.0**-24
    assert LF.convert(just_below, "linear_srgb", space).max() == 1


@pytest.mark.parametrize("space", ["srgb", "adobe_rgb", "rec2020"])
def test_fitted_encoding_is_within_a_fiftieth_of_a_code(space, device):
    linear = torch.linspace(-0.1, 1.1, 1_000_000, device=device).view(1, 1, -1) ** 3
    exact = reference(LF.convert, linear.double(), "linear_srgb", space).clamp(0, 1) * 255
    assert (LF.convert(linear, "linear_srgb", space, dtype=torch.uint8) - exact).abs().max() < 0.52
