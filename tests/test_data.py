"""Pictures that are not colours: labels, flow and bands."""

import numpy as np
import PIL.Image
import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from lpytorch import functional as LF
from lpytorch.passes import pixelwise
from tests.helpers import SPATIAL, interleaved, picture, refuse, value_and_gradient

NEAREST = InterpolationMode.NEAREST
MOVES = {
    "resize": lambda F, x: F.resize(x, [7, 23], NEAREST),
    "crop": lambda F, x: F.resized_crop(x, 1, -2, 6, 9, [8, 8], NEAREST),
    "rotate": lambda F, x: F.rotate(x, 31.0, NEAREST, fill=[1]),
    "affine": lambda F, x: F.affine(x, 8.0, [1, 2], 1.2, [3.0, 0.0], NEAREST),
}


@pytest.mark.parametrize("name", MOVES)
@pytest.mark.parametrize("dtype", [torch.int64, torch.int32, torch.int16, torch.int8, torch.bool, torch.uint8], ids=str)
def test_nearest_keeps_labels(name, dtype, backend, device, monkeypatch):
    if backend != "reference":
        monkeypatch.setattr(pixelwise, "evaluate", refuse)
    limits = (0, 2) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    table = torch.randint(*limits, (2 * 2 * 9 * 11 + 2,)).to(dtype)
    table[:2] = torch.tensor([0, 1])
    places = torch.arange(2, len(table)).view(2, 2, 9, 11)
    expected = table[MOVES[name](TF, places.double()).long()]
    for labels in (table[places], interleaved(table[places])):
        found = MOVES[name](LF, labels.to(device))
        assert found.dtype == dtype
        assert torch.equal(found.cpu(), expected)


@pytest.mark.parametrize("mode", ["P", "I", "1", "I;16", "F", "CMYK", "RGBA"])
def test_nearest_keeps_the_mode_of_a_pil_image(mode):
    values = np.random.default_rng(0).integers(0, 20, (9, 11))
    image = PIL.Image.fromarray(
        (values * 100_000_000).astype(np.int32) if mode == "I" else values.astype(np.uint8)
    ).convert(mode)
    if mode == "P":
        image.putpalette(list(range(60)))
        image.info["transparency"] = 3
    for transform in (lp.Resize((18, 22), NEAREST), lp.Compose([lp.Resize((18, 22), NEAREST)])):
        found = transform(image)
        assert (found.mode, found.getpalette(), found.has_transparency_data) == (
            mode,
            image.getpalette(),
            image.has_transparency_data,
        )
        assert np.array_equal(found, np.array(image).repeat(2, 0).repeat(2, 1))
    assert lp.RandomRotation(40, NEAREST)(image).mode == mode


@pytest.mark.parametrize("name", [name for name in SPATIAL if name != "half_turn"])
@pytest.mark.parametrize("channels", [2, 4, 6, 13])
def test_data_is_filtered_channel_by_channel(name, channels, backend, device):
    bands = interleaved(picture(2, channels, 8, 9, device=device))
    options = {"space": "data"} if channels < 5 else {}
    expected = value_and_gradient(lambda x: SPATIAL[name](x.unsqueeze(-3), space="linear_srgb").squeeze(-3), bands)
    assert_close(value_and_gradient(lambda x: SPATIAL[name](x, **options), bands), expected)
    assert_close(SPATIAL[name](bands, **options), expected[0])


def test_many_bands_in_a_recipe():
    bands = picture(40, 12, 14)
    members = [
        v2.RandomHorizontalFlip(1),
        v2.Resize(8),
        v2.Pad(1, list(range(40))),
        v2.Normalize([0.5] * 40, [2.0] * 40),
    ]
    assert_close(lp.from_torchvision(v2.Compose(members))(bands), v2.Compose(members)(bands))


def test_data_in_other_integers():
    heights = torch.randint(-9000, 9000, (1, 9, 11), dtype=torch.int16)
    found = LF.resize(heights, 5, space="data")
    assert (found.dtype, int((found - TF.resize(heights, 5)).abs().max()) <= 1) == (torch.int16, True)


def test_flow_is_warned_of_and_kept_as_data():
    flow = torch.tensor([0.3, -0.2]).view(2, 1, 1).expand(2, 8, 8)
    with pytest.warns(UserWarning, match='alpha.*space="data"'):
        lp.Resize(4)(flow)
    assert_close(lp.Resize(4, space="data")(flow), flow[:, :4, :4])
    with pytest.warns(UserWarning, match='normalised.*space="data"'):
        lp.MixUp(num_classes=2)(picture(2, 3, 4, 4) * 6 - 3, torch.tensor([0, 1]))


def test_errors_name_the_fix():
    with pytest.raises(ValueError, match=r"\[C, T, H, W\].*transpose"):
        lp.ColorJitter(0.3)(picture(3, 16, 8, 8))
    with pytest.raises(ValueError, match="no colours"):
        LF.convert(picture(3, 4, 4), "data", "lab")
    with pytest.raises(TypeError, match="nearest"):
        LF.resize(tv_tensors.Image(torch.zeros(1, 8, 8, dtype=torch.int64)), 4)
