"""`lpy_uniform`, and the loss for noisy targets."""

import pytest
import torch
from torch.testing import assert_close

import lpytorch as lp
from benchmarks import uniformity
from lpytorch import functional as LF
from lpytorch.spaces.uniform import FITTED
from tests.helpers import picture, row, value_and_gradient


def test_the_fit_gives_the_constants_and_holds_on_unseen_centres(test_data):
    pairs, seen = uniformity.load(test_data / "bfd-p.csv")
    assert uniformity.fit(pairs, seen) == pytest.approx(FITTED, abs=0.003)
    assert uniformity.stress(uniformity.by_formula(pairs, "ciede2000"), seen) == pytest.approx(29.5, abs=0.1)
    assert (
        uniformity.stress(uniformity.by_formula(pairs, "lpy_uniform"), seen)
        < uniformity.cross_validated(pairs, seen)
        <= 29
    )


def test_grays_lie_on_the_axis_from_0_to_100():
    result = LF.convert(torch.linspace(0, 1, 50, dtype=torch.float64).expand(3, 1, 50), "srgb", "lpy_uniform")[:, 0]
    assert not result[1:].any()
    assert result[0, [0, -1]].tolist() == pytest.approx([0, 100], abs=1e-9)
    assert (result[0].diff() > 0).all()


def test_large_differences_follow_ciede2000_better_than_cielab_does():
    far = uniformity.srgb_pairs(None)
    ours, lab = (
        uniformity.stress(uniformity.by_formula(far, name), uniformity.by_formula(far, "ciede2000"))
        for name in ("lpy_uniform", "cie76")
    )
    assert ours < lab


def test_it_is_smooth_and_invertible_at_gray_at_black_and_far_outside_the_gamut():
    colors = row([(0, 0, 0), (0.4, 0, 0), (-FITTED.flare, 0, 0), (-0.5, 0.3, 0.2), (30, -9, 4)], torch.float64)
    assert_close(
        LF.convert(LF.convert(colors, "lpy", "lpy_uniform"), "lpy_uniform", "lpy"), colors, rtol=1e-8, atol=1e-9
    )
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x: LF.convert(x, "lpy", "lpy_uniform"), colors.requires_grad_(), eps=1e-8, atol=1e-3)


@pytest.mark.parametrize(("relative", "low", "high"), [("prediction", 0.98, 1.02), (True, 0.7, 0.8)])
def test_the_gray_that_photon_noise_leads_to(relative, low, high):
    targets = torch.poisson(torch.full((3, 200, 200), 5.0)) / 5 * 0.2
    loss, bounds = lp.LpyLoss(norm="l2", relative=relative, space="linear_srgb"), [0.0, 1.0]
    for _ in range(14):
        middle = sum(bounds) / 2
        slope = value_and_gradient(lambda gray: loss(gray.expand(3, 200, 200), targets), torch.tensor(middle))[1]
        bounds[int(slope > 0)] = middle
    assert low < middle / 0.2 < high


def test_no_gradient_passes_through_the_divisor(backend, device):
    prediction, target = picture(2, 3, 4, 5, device=device)
    loss = lp.LpyLoss(norm="l2", relative="prediction", space="lpy")
    expected = value_and_gradient(lambda x: ((x - target) / (x[0].detach() + 0.01)).square().mean(), prediction)
    assert_close(value_and_gradient(lambda x: loss(x, target), prediction), expected)
    with pytest.raises(ValueError, match="prediction"):
        lp.LpyLoss(relative="predicted")
