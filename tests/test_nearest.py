"""One rule for nearest sampling: torch's for tensors, Pillow's for PIL images, and a mask goes with its picture."""

import random

import numpy as np
import PIL.Image
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from lpytorch import functional as LF
from tests.helpers import seeded


def same(first, second):
    return torch.equal(
        *[
            TF.pil_to_tensor(value) if isinstance(value, PIL.Image.Image) else value.as_subclass(torch.Tensor)
            for value in (first, second)
        ]
    )


NEAREST, EXACT = v2.InterpolationMode.NEAREST, v2.InterpolationMode.NEAREST_EXACT


def labels(height, width, device="cpu"):
    return torch.randint(256, (1, height, width), dtype=torch.uint8, device=device)


def random_move(draw):
    size, angle = (draw.randint(3, 40), draw.randint(3, 40)), draw.choice([90, 180, 270, 45, draw.uniform(-180, 180)])
    mode, scale = draw.choice([NEAREST, EXACT]), draw.choice([(0.5, 0.5), (0.7, 1.4)])
    return draw.choice(
        [
            lambda T: T.Resize(size, mode),
            lambda T: T.RandomResizedCrop(size, interpolation=mode),
            lambda T: T.RandomRotation((angle, angle), NEAREST, fill=7),
            lambda T: T.RandomRotation((angle, angle), NEAREST, center=[4, 7.5]),
            lambda T: T.RandomAffine(0, (0.2, 0.2), scale, interpolation=NEAREST),
            lambda T: T.RandomAffine(30, (0.1, 0.1), (0.7, 1.4), (-9, 9), NEAREST),
            lambda T: T.RandomPerspective(0.5, 1.0, NEAREST),
            lambda T: T.RandomHorizontalFlip(),
        ]
    )


@pytest.mark.parametrize("as_pil", [False, True], ids=["tensor", "PIL"])
@pytest.mark.parametrize("seed", range(40))
def test_a_label_map_moves_alike_as_picture_and_as_mask_and_as_in_torchvision(seed, as_pil, backend, device):
    draw = random.Random(seed)
    makers = [random_move(draw) for _ in range(2)]
    values = labels(draw.choice([15, 20, 32]), draw.choice([15, 20, 32]), "cpu" if as_pil else device)
    if as_pil and device != "cpu":
        pytest.skip("a PIL image is on the CPU")
    image = TF.to_pil_image(values) if as_pil else values
    # On CUDA, torchvision settles some ties otherwise than on the CPU. Ours are the same everywhere.
    expected = seeded(v2.Compose([make(v2) for make in makers]), seed)(image if as_pil else image.cpu())
    expected = expected if as_pil else expected.to(device)
    for kind in (lp.Compose, v2.Compose):
        found, mask = seeded(kind([make(lp) for make in makers]), seed)(image, tv_tensors.Mask(values))
        assert same(found, mask)
        assert same(mask, expected)


@pytest.mark.parametrize("as_pil", [False, True], ids=["tensor", "PIL"])
def test_a_quarter_turn_that_meets_ties_everywhere(as_pil):
    values = labels(375, 500)
    image = TF.to_pil_image(values) if as_pil else values
    found, mask = lp.RandomRotation((90, 90), "nearest")(image, tv_tensors.Mask(values))
    assert same(found, mask)
    assert same(mask, TF.rotate(image, 90))
    assert same(LF.rotate(tv_tensors.Mask(values), 90), LF.rotate(values, 90, "nearest"))


@pytest.mark.parametrize("interpolation", ["nearest", NEAREST, EXACT, 0])
@pytest.mark.parametrize("mode", ["L", "P", "I", "I;16", "F", "RGB"])
def test_a_pil_row_keeps_the_pixels_that_pillow_keeps(mode, interpolation, fused):
    row = TF.to_pil_image(torch.arange(8, dtype=torch.uint8).view(1, 1, 8)).convert(mode)
    assert np.atleast_3d(LF.resize(row, (1, 2), interpolation))[0, :, 0].tolist() == [2, 6]


def test_pillows_ties_in_a_resize_are_met_too():
    image = TF.to_pil_image(labels(320, 448))
    for size in ((224, 224), (56, 96), (700, 84), (3, 1000)):
        assert np.array_equal(LF.resize(image, size, "nearest"), TF.resize(image, list(size), NEAREST))


def test_an_elastic_field_moves_picture_and_mask_alike(backend, device):
    values = labels(20, 24, device)
    found, mask = seeded(lp.ElasticTransform(30.0, 2.0, "nearest"))(values, tv_tensors.Mask(values))
    assert same(found, mask)
    assert same(mask, seeded(v2.ElasticTransform(30.0, 2.0, NEAREST))(values))
