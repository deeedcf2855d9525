"""Resizing, blurring and sharpening, with torchvision on linear values as the oracle."""

import itertools
import random

import PIL.Image
import pytest
import torch
from torch.testing import assert_close
from torchvision.transforms import InterpolationMode, v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from examples.photos import photo
from lpytorch import functional as LF
from tests.helpers import interleaved, picture, random_alpha, reference, value_and_gradient

LINEAR = {"space": "linear_srgb"}
CHECKERBOARD = ((torch.arange(16)[:, None] + torch.arange(16)) % 2 * 255).to(torch.uint8).expand(3, 16, 16)


@pytest.mark.parametrize(
    "transform",
    [
        lp.Resize(4),
        lp.Resize(4, "bicubic"),
        lp.Resize(4, "lanczos"),
        lp.GaussianBlur(9, 2.0),
        lp.LinearLight(v2.GaussianBlur(9, 2.0)),
    ],
    ids=repr,
)
def test_a_checkerboard_averages_to_188(transform, backend, device):
    # The exact mean encodes to 187.516, so a ripple of 1e-4 in the filter's response may round it down.
    assert (transform(CHECKERBOARD.to(device))[:, 1:-1, 1:-1].int() - 188).abs().max() <= 1
    assert (LF.resize(CHECKERBOARD.to(device), 8)[:, 1:-1, 1:-1] == 188).all()
    assert (LF.gaussian_blur(CHECKERBOARD.to(device), 9, 1.5) == 188).all()


@pytest.mark.parametrize("mode", ["nearest", "nearest-exact", "bilinear", "bicubic"])
@pytest.mark.parametrize("antialias", [True, False])
def test_resize_is_torchvisions_on_linear_values(mode, antialias, backend, device):
    image = picture(3, 13, 21, device=device)
    for size in ((5, 8), (29, 30), (13, 2), (1, 1)):
        expected = TF.resize(image.cpu(), size, InterpolationMode(mode), antialias=antialias)
        assert_close(LF.resize(image, size, mode, antialias=antialias, **LINEAR).cpu(), expected)


def test_lanczos_is_pillows(backend, device):
    image = picture(1, 23, 31, device=device)
    for height, width in ((7, 9), (30, 40)):
        expected = PIL.Image.fromarray(image[0].cpu().numpy()).resize((width, height), PIL.Image.Resampling.LANCZOS)
        assert_close(
            LF.resize(image, (height, width), PIL.Image.Resampling.LANCZOS, **LINEAR).cpu(), TF.pil_to_tensor(expected)
        )


def test_nearest_picks_torchvisions_pixels_at_every_size():
    for source, size in itertools.product(range(1, 70, 3), range(1, 90, 2)):
        ramp = torch.arange(source, dtype=torch.uint8).expand(1, 2, source)
        for mode in (InterpolationMode.NEAREST, InterpolationMode.NEAREST_EXACT):
            assert torch.equal(LF.resize(ramp, (3, size), mode), TF.resize(ramp, (3, size), mode)), (source, size, mode)


@pytest.mark.parametrize(
    ("size", "max_size"), [(10, None), ([10], None), ((7, 9), None), (10, 12), (None, 15), (17, 99)]
)
@pytest.mark.parametrize("shape", [(20, 33), (33, 20), (17, 17)])
def test_size_rules_are_torchvisions(size, max_size, shape):
    image = picture(3, *shape)
    assert lp.Resize(size, max_size=max_size)(image).shape == v2.Resize(size, max_size=max_size)(image).shape


def test_overshoot_clips_and_never_wraps(backend, device):
    step = torch.tensor([0, 0, 0, 255, 255, 255], dtype=torch.uint8, device=device).expand(3, 2, 6)
    for mode in ("bicubic", "lanczos"):
        floats = LF.resize(step / 255, (2, 24), mode)
        assert floats.isfinite().all()
        assert floats.min() < 0
        assert (LF.resize(step, (2, 24), mode) - floats.clamp(0, 1) * 255).abs().max() < 0.53


@pytest.mark.parametrize("box", [(2, 3, 9, 11), (-2, -3, 9, 11), (8, 10, 9, 20), (30, 30, 4, 4)])
def test_resized_crop_is_torchvisions(box, backend, device):
    image = picture(3, 13, 21, device=device)
    assert_close(LF.resized_crop(image, *box, (6, 7), **LINEAR), TF.resized_crop(image, *box, (6, 7)))


@pytest.mark.parametrize("mode", ["nearest", "bilinear", "lanczos"])
def test_each_image_may_have_its_own_box(mode, backend, device):
    batch, boxes = picture(3, 3, 13, 21, device=device), [(0, 0, 13, 21), (5, 9, 3, 4), (4, 1, 9, 15)]
    found = value_and_gradient(lambda x: LF.resized_crop(x, *torch.tensor(boxes).T, (6, 7), mode), batch)

    def one_by_one(images):
        return torch.stack([LF.resized_crop(x, *box, (6, 7), mode) for x, box in zip(images, boxes, strict=True)])

    assert_close(found, value_and_gradient(one_by_one, batch))
    assert_close(LF.resized_crop(batch, *torch.tensor(boxes).T, (6, 7), mode), found[0])


@pytest.mark.parametrize(("size", "sigma"), [(5, None), ([3, 9], [0.7, 2.0]), (1, [1.0]), (11, [0.1])])
def test_blur_is_torchvisions_on_linear_values(size, sigma, backend, device):
    image = picture(2, 3, 9, 13, device=device)
    assert_close(LF.gaussian_blur(image, size, sigma, **LINEAR).cpu(), TF.gaussian_blur(image.cpu(), size, sigma))


def test_sigma_may_be_a_learned_tensor(backend, device):
    batch, sigma = picture(2, 3, 7, 9, device=device), torch.tensor([0.6, 1.7], device=device)
    expected = torch.stack(
        [LF.gaussian_blur(image, 5, value) for image, value in zip(batch, sigma.tolist(), strict=True)]
    )
    assert_close(LF.gaussian_blur(batch, 5, sigma), expected)
    found = value_and_gradient(lambda s: LF.gaussian_blur(batch, 5, s), sigma)[1]
    exact = reference(value_and_gradient, lambda s: LF.gaussian_blur(batch.double(), 5, s), sigma.double())[1]
    assert_close(found.double(), exact, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("factor", [0.0, 0.5, 3.0])
def test_sharpness_is_torchvisions_on_linear_values(factor, backend, device):
    image = picture(3, 8, 9, device=device)
    assert_close(LF.adjust_sharpness(image, factor, **LINEAR).cpu(), TF.adjust_sharpness(image.cpu(), factor))


def test_random_sizes_agree_with_the_reference(device):
    """Odd sizes reach the kernels' edges: partial vectors, several strips and bands, kernels wider than the picture."""
    draw = random.Random(0)
    for _ in range(150):
        torch.set_num_threads(draw.choice([1, 2]))
        height, width, rows, columns = (
            draw.choice([1, 2, 3, draw.randint(4, 40), draw.randint(250, 530)]) for _ in range(4)
        )
        image = draw.choice([interleaved, torch.clone])(
            picture(draw.randint(1, 2), draw.choice([1, 3]), height, width, device=device)
        )
        mode, kernel = (
            draw.choice(["bilinear", "bicubic", "lanczos"]),
            (draw.choice([1, 3, 9, 65]), draw.choice([1, 5, 21])),
        )
        function = draw.choice([
            lambda x: LF.resize(x, (rows, columns), mode, antialias=mode == "lanczos" or rows % 2 == 0, **LINEAR),  # noqa: B023
            lambda x: LF.gaussian_blur(x, kernel, **LINEAR),  # noqa: B023
        ])  # fmt: skip
        weights = torch.rand_like(function(image))
        for found, expected in zip(
            value_and_gradient(function, image, weights),
            reference(value_and_gradient, function, image.double(), weights),
            strict=True,
        ):
            assert (found - expected).abs().max() <= 1e-5 * expected.abs().max()


def test_a_photograph_is_within_one_code(device):
    image = photo().to(device)
    for function in (lambda x: LF.resize(x, 224), lambda x: LF.gaussian_blur(x, 9)):
        assert (function(image) - function(image.double() / 255) * 255).abs().max() < 0.53


def test_blur_saves_no_more_for_a_larger_kernel(backend, device):
    def saved_bytes(size):
        storages = {}

        def pack(tensor):
            # Holding the storage keeps its address from being used again.
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            result = LF.gaussian_blur(picture(1, 8, 256, device=device).requires_grad_(), (size, 1))
        assert result.requires_grad
        return sum(storage.nbytes() for storage in storages.values())

    assert saved_bytes(65) < 1.1 * saved_bytes(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: LF.resize(x, 0), "positive integers"),
        (lambda x: LF.resize(x, 4.5), "positive integers"),
        (lambda x: LF.resize(x, (4, 4), max_size=8), "single size"),
        (lambda x: LF.resize(x, 4, max_size=4), "greater"),
        (lambda x: LF.resize(x, None), "neither"),
        (lambda x: LF.resize(x, 4, "bilinaer"), "Did you mean 'bilinear'"),
        (lambda x: LF.resize(x, 4, "lanczos", antialias=False), "antialias=True"),
        (lambda x: LF.resize(x, 4, alpha="premultiplied"), "straight"),
        (lambda x: LF.gaussian_blur(x, 4), "odd"),
        (lambda x: LF.gaussian_blur(x, 3, 0), "positive sigma"),
        (lambda x: LF.gaussian_blur(x, 3, torch.ones(5)), "one value an image"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(picture(3, 8, 8))


@pytest.mark.parametrize("name", ["BOX", "HAMMING"])
def test_box_and_hamming_are_pillows(name, backend, device):
    image, mode = picture(1, 24, 31, device=device), PIL.Image.Resampling[name]
    for height, width in ((7, 9), (16, 40), (30, 10)):
        expected = PIL.Image.fromarray(image[0].cpu().numpy()).resize((width, height), mode)
        assert_close(LF.resize(image, (height, width), mode, **LINEAR).cpu(), TF.pil_to_tensor(expected))


RINGING = {
    "enlarge": lambda x, **k: LF.resize(x, (32, 75), "bicubic", **k),
    "shrink": lambda x, **k: LF.resize(x, (5, 9), "bicubic", **k),
    "lanczos": lambda x, **k: LF.resize(x, (32, 75), "lanczos", **k),
    "sharpen": lambda x, **k: LF.adjust_sharpness(x, 2.0, **k),
    "warp": lambda x, **k: LF.affine(x, 0, (0.4, 0), 1.3, 0, "bicubic", **k),
}


@pytest.mark.parametrize("name", RINGING)
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_no_ring_is_darker_than_on_codes(name, channels, backend, device):
    edge = (
        torch.tensor([64, 255], dtype=torch.uint8, device=device).repeat_interleave(10).expand(channels, 8, 20).clone()
    )
    edge[3:] = 255
    found, on_codes = RINGING[name](edge).int(), RINGING[name](edge, space="data").int()
    assert 10 < on_codes.min() < 64
    assert (found >= on_codes - 1).all()
    plain = RINGING[name](LF.convert(edge, "srgb", "linear_srgb"), **LINEAR)
    assert LF.convert(plain, "linear_srgb", "srgb", dtype=torch.uint8).min() < on_codes.min() - 10


@random_alpha
def test_guarding_rings_adds_no_bright_specks_where_alpha_is_nearly_zero():
    image = torch.cat([photo()[:, ::4, ::4] / 255, picture(1, 128, 128)])
    light = LF.convert(LF.resize(image, 500, "lanczos"), "srgb", "linear_srgb")
    assert (light[:3] * light[3]).max() < 1.5


def test_a_photograph_is_not_crushed():
    image = photo()[:, 100:300, 100:300] / 255
    for function in (
        lambda F: F.resize(image, [500], InterpolationMode.BICUBIC),
        lambda F: F.adjust_sharpness(image, 2.0),
    ):
        assert (function(LF) - function(TF)).min() >= -0.01 / 255


@pytest.mark.parametrize(
    ("mode", "size", "spoiled"), [("bilinear", 40, 25), ("bicubic", 16 * 3, 81), ("bilinear", 7, 4)]
)
def test_nan_spreads_only_through_taps_that_weigh_something(mode, size, spoiled, backend, device):
    image = picture(1, 16, 16, device=device)
    image[0, 7, 8] = torch.nan
    assert LF.resize(image, size, mode).isnan().sum() == spoiled
    assert LF.gaussian_blur(image, 15, 0.3).isnan().sum() == 9
