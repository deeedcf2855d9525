"""What is plainly not a colour picture gets one warning, and ordinary pictures get none."""

import contextlib

import pytest
import torch
import torchvision
import torchvision.transforms as v1
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from examples.photos import EXTRA, SIX, photo
from lpytorch import functional as LF
from lpytorch.backends import peeking
from tests.helpers import picture


@contextlib.contextmanager
def one_warning(pattern):
    with pytest.warns(UserWarning, match=pattern) as caught:
        yield
    assert [warning.filename for warning in caught] == [__file__]


def regions(values):
    return LF.resize(torch.tensor(values, dtype=torch.uint8).view(1, 2, -1), (48, 64), "nearest")


def instance_masks(count):
    return torch.nn.functional.one_hot(regions([0, 1, 2, 3, 4, 0])[0].long(), 5).permute(2, 0, 1)[1 : count + 1].float()


NOT_COLORS = {
    "flow": lambda: torch.randn(2, 48, 64) * 3,
    "small flow": lambda: picture(2, 48, 64),
    "two masks": lambda: instance_masks(2),
    "four masks": lambda: instance_masks(4),
    "packed RGGB": lambda: LF.resize(photo(), (48, 64))[[0, 1, 1, 2]] / 300 + 0.01,
    "depth": lambda: picture(1, 48, 64) * 60,
    "indoor depth": lambda: picture(1, 48, 64) * 4 + 0.5,
}
BLENDS = {
    "resize": (lambda x, **k: LF.resize(x, 20, **k), lambda **k: lp.Resize(20, **k)),
    "crop": (lambda x, **k: LF.resized_crop(x, 1, 1, 30, 30, [9, 9], **k), lambda **k: lp.RandomResizedCrop(9, **k)),
    "rotate": (lambda x, **k: LF.rotate(x, 20, **k), lambda **k: lp.RandomRotation(20, **k)),
    "affine": (lambda x, **k: LF.affine(x, 5, [0, 0], 1, 0, **k), lambda **k: lp.RandomAffine(20, **k)),
    "blur": (lambda x, **k: LF.gaussian_blur(x, 3, **k), lambda **k: lp.GaussianBlur(3, **k)),
}


def ways(name, **options):
    function, make = BLENDS[name]
    return lambda x: function(x, **options), make(**options), lp.Compose([v2.RandomHorizontalFlip(1), make(**options)])


@pytest.mark.parametrize("step", BLENDS)
@pytest.mark.parametrize("name", NOT_COLORS)
def test_data_under_a_blending_filter(name, step):
    values = NOT_COLORS[name]()
    for call, on_data in zip(ways(step), ways(step, space="data"), strict=True):
        with one_warning('space="data"'):
            call(values), call(values)
        on_data(values)


@pytest.mark.parametrize("step", [name for name in BLENDS if name != "blur"])
@pytest.mark.parametrize("form", ["palette", "L", "small labels", "large labels"])
def test_labels_with_no_interpolation_named(form, step):
    values = regions([0, 90, 140, 17, 255, 90] if form == "large labels" else [0, 1, 2, 1, 255, 0])
    values = values if "labels" in form else TF.to_pil_image(values).convert(form[0].upper())
    for call in ways(step):
        with one_warning('interpolation="nearest"'):
            call(values), call(values)
    for call in (*ways(step, interpolation="nearest"), *ways(step, interpolation="bilinear")):
        call(values)


@pytest.mark.parametrize("step", BLENDS)
def test_ordinary_pictures_get_no_warning(step):
    y, x = torch.meshgrid(torch.linspace(-1, 1, 48), torch.linspace(-1, 1, 64), indexing="ij")
    disc, colors = (x * x + y * y < 0.5).float(), LF.resize(photo(), (48, 64)) / 255
    with_alpha = [
        torch.cat([colors, alpha[None]])
        for alpha in (disc, x * 0 + 1, x * 0 + 0.4, x.abs(), (2 - 3 * x.hypot(y)).clamp(0, 1))
    ]
    with_alpha.append(torch.stack([disc, 1 - disc, disc * 0, disc]))
    grays = [LF.rgb_to_grayscale(photo(name)) for name in SIX + EXTRA]
    for image in (*with_alpha, *grays, grays[0] / 255, TF.to_pil_image(grays[1]), disc[None].to(torch.uint8) * 255):
        for call in ways(step):
            call(image)
    for call in ways(step, alpha="straight"):
        call(picture(4, 48, 64))


@pytest.mark.parametrize("loss", [lp.LpyLoss(), lp.DeltaELoss("lpy_uniform"), LF.delta_e])
@pytest.mark.parametrize(("scale", "offset", "name"), [(2, -1, r"-1\.\.1"), (255, 0, r"0\.\.255")])
def test_a_loss_on_another_range(loss, scale, offset, name, backend, device):
    first, second = torch.rand(2, 2, 3, 9, 9, device=device) * scale + offset
    peeking._looked_on_device.clear()
    with one_warning(name):
        loss(first.requires_grad_(), second), loss(first, second)
    loss(first, (second - offset) / scale)  # A prediction may be anything.


def test_colour_functions_warn_as_their_classes_do():
    for call in (
        lambda x: LF.adjust_hue(x, 0.1),
        lambda x: LF.convert(x, "srgb", "lab"),
        lambda x: LF.gray_balance(x, "lpy"),
        LF.estimate_illuminant,
        LF.to_planes,
    ):
        with one_warning(r"0\.\.255"):
            call(picture(3, 8, 8) * 255)


def test_a_function_waits_for_a_device_only_once(monkeypatch):
    class OnDevice:
        is_cpu = is_cuda = False

        def numel(self):
            return 1

    monkeypatch.setattr(peeking, "why_unreadable", lambda tensors: None)
    monkeypatch.setattr(peeking, "_looked_on_device", set())
    assert [peeking.can_peek(OnDevice(), name) for name in ("resize", "resize", "rotate")] == [True, False, True]


def packed(y, cb, cr, interleave):
    chroma = torch.stack([cb, cr], -1 if interleave else 0)
    return torch.cat([y, chroma.reshape(-1, y.shape[-1])])


def test_planes_that_are_stored_otherwise():
    image = LF.resize(photo(), (64, 96))
    low, high = (LF.to_planes(image, bits=10, align=align) for align in ("low", "high"))
    for call, option in [
        (lambda: LF.from_planes(*low), "bits=10"),
        (lambda: LF.from_planes(*high, bits=10), 'align="high"'),
        (lambda: LF.from_planes(*low, bits=10, align="high"), 'align="low"'),
        (lambda: lp.NV12ToRGB()(packed(*[x.view(torch.int16) for x in low], True).view(torch.uint16)), 'align="low"'),
    ]:
        with one_warning(option):
            call()
    LF.from_planes(*low, bits=10), LF.from_planes(*high, bits=10, align="high"), LF.from_planes(*high)


@pytest.mark.parametrize("name", [*SIX, *EXTRA, "flat"])
@pytest.mark.parametrize("size", [(64, 96), (360, 480), (1080, 1920)])
def test_i420_given_as_nv12(name, size):
    image = torch.tensor([200, 40, 90], dtype=torch.uint8).view(3, 1, 1) if name == "flat" else photo(name)
    planes = LF.to_planes(LF.resize(image, size))
    lp.NV12ToRGB()(packed(*planes, True))
    with one_warning("I420.*from_planes"):
        lp.NV12ToRGB()(packed(*planes, False))


def test_ffmpegs_names_for_range_and_standard():
    planes, image = picture(3, 4, 4, dtype=torch.uint8), picture(3, 4, 4)
    for given, meant in [
        (("bt709", "tv"), ("bt709", False)),
        (("bt470bg", "pc"), ("bt601", True)),
        (("smpte170m", 0), ("bt601", False)),
        (("bt2020nc", 2), ("bt2020", True)),
    ]:
        assert torch.equal(LF.from_planes(*planes, *given), LF.from_planes(*planes, *meant))
        assert_close(LF.to_planes(image, *given), LF.to_planes(image, *meant))
        assert torch.equal(lp.RGBToYCbCr(*given)(image), lp.RGBToYCbCr(*meant)(image))
        assert torch.equal(lp.NV12ToRGB(*given)(planes[:, 0]), lp.NV12ToRGB(*meant)(planes[:, 0]))
    for call in (
        lambda: LF.from_planes(*planes, full_range=1),
        lambda: lp.NV12ToRGB(full_range=1)(planes[:, 0]),
        lambda: lp.YCbCrToRGB(full_range=1),
    ):
        with one_warning("full_range=1.*studio"):
            call()


class TwoViews:
    def __init__(self, base):
        self.base, self.local, self.count = base, [v1.Compose([v1.RandomResizedCrop(4), v1.GaussianBlur(3)])], 2

    def __call__(self, image):
        return [self.base(image), self.local[0](image)]


class Preset(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.resize, self.views = v2.Resize(12), TwoViews(v2.ColorJitter(0.3))

    def forward(self, image):
        return self.views(self.resize(image))


def test_from_torchvision_converts_the_chains_that_an_object_holds():
    theirs, image = Preset(), picture(3, 20, 20)
    ours = lp.from_torchvision(theirs)
    found = [ours, ours.resize, ours.views, ours.views.base, *ours.views.local[0].transforms]
    assert list(map(type, found)) == [
        Preset,
        lp.Resize,
        TwoViews,
        lp.ColorJitter,
        lp.RandomResizedCrop,
        lp.GaussianBlur,
    ]
    assert (type(theirs.resize), type(theirs.views.local[0]), ours.views.count) == (v2.Resize, v1.Compose, 2)
    assert [view.shape for view in ours(image)] == [view.shape for view in theirs(image)]


def test_from_torchvision_keeps_a_presets_attributes():
    preset = torchvision.models.ResNet50_Weights.DEFAULT.transforms()
    for name in ("mean", "std", "crop_size", "resize_size", "interpolation", "antialias"):
        assert getattr(lp.from_torchvision(preset), name) == getattr(preset, name)


def test_from_torchvision_names_what_it_leaves():
    class Mine(v2.Resize):
        pass

    class Blur:
        def __call__(self, image):
            return image

    inner, hooked = v1.Compose([v1.Resize(4)]), v2.GaussianBlur(3)
    hooked.register_forward_hook(print)
    for left, name in [(Mine(4), "Mine"), (Blur(), "Blur"), (hooked, "GaussianBlur"), (lambda x: inner(x), "lambda")]:
        for holder in (left, v2.Compose([v2.Resize(9), left]), TwoViews(v1.Compose([left]))):
            with one_warning(f"could not convert .*{name}"):
                lp.from_torchvision(holder)


@pytest.mark.parametrize("base", [tv_tensors.TVTensor, tv_tensors.Image])
def test_kernels_can_be_registered_for_our_functions(base):
    class Mine(base):
        pass

    for function in (LF.resize, "adjust_exposure"):
        LF.register_kernel(function, Mine)(
            lambda value, *args, **kwargs: value.as_subclass(torch.Tensor)[:1].as_subclass(Mine)
        )
    mine, image = picture(3, 8, 8).as_subclass(Mine), tv_tensors.Image(picture(3, 8, 8))
    found = [
        LF.resize(mine, 4),
        LF.adjust_exposure(mine, 1.0),
        lp.Resize(4)(mine),
        lp.Compose([lp.Resize(4)])(image, mine)[1],
    ]
    assert [(type(value), value.shape) for value in found] == [(Mine, (1, 8, 8))] * 4
    for function in (LF.resize, LF.adjust_exposure):
        with pytest.raises(ValueError, match=r"builtin|your own"):
            LF.register_kernel(function, tv_tensors.Mask)
