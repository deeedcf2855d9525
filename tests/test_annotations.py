"""Masks, boxes and keypoints in recipes, with torchvision as the oracle."""

import random

import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from tests.helpers import annotations, picture, refuse, seeded

FORMATS = [format.name for format in tv_tensors.BoundingBoxFormat]
MOVES = [
    lambda T: T.RandomResizedCrop((20, 25), (0.2, 1)),
    lambda T: T.RandomHorizontalFlip(0.8),
    lambda T: T.RandomVerticalFlip(0.8),
    lambda T: T.Resize(27),
    lambda T: T.RandomShortestSize([21, 33], 40),
    lambda T: T.CenterCrop((23, 30)),
    lambda T: T.RandomCrop(24, 2, pad_if_needed=True),
    lambda T: T.Pad([1, 0, 2, 3], {tv_tensors.Mask: 3, "others": 0}),
    lambda T: T.RandomZoomOut(side_range=(1, 1.5), p=0.8),
    lambda T: T.RandomAffine(30, (0.1, 0.1), (0.8, 1.2), (-5, 5, -5, 5)),
    lambda T: T.RandomRotation(40, fill={tv_tensors.Mask: 4, "others": 0}),
    lambda T: T.RandomRotation((90, 90)),
    lambda T: T.RandomRotation(40, expand=True),
    lambda T: T.RandomPerspective(0.4, 0.8),
    lambda T: T.ElasticTransform(20.0, 2.0),
    lambda T: T.SanitizeBoundingBoxes(min_size=3, min_area=20),
    lambda T: T.ClampBoundingBoxes(),
    lambda T: T.ClampKeyPoints(),
    lambda T: T.ColorJitter(0.2),
]


def random_sample(draw, format, may_be_empty=False):
    height, width, count = draw.randint(24, 40), draw.randint(24, 40), draw.choice([0, 1, 5, 5][not may_be_empty :])
    rotated = tv_tensors.is_rotated_bounding_format(tv_tensors.BoundingBoxFormat[format])
    dtype = draw.choice([torch.float32, torch.float64, *[torch.int64] * (not rotated)])
    numbers = torch.rand(count, 5) * torch.tensor([width, height, 16, 16, 120]) + torch.tensor([-3, -3, 2, 2, -60])
    values = v2.functional.convert_bounding_box_format(
        numbers[:, : 4 + rotated], "XYWHR" if rotated else "XYWH", format
    )
    options = {"format": format, "canvas_size": (height, width), "clamping_mode": draw.choice(["soft", "hard", None])}
    labels = draw.choice([torch.uint8, torch.int64, torch.bool, torch.float32, torch.int16])
    return tv_tensors.Image(picture(3, height, width)), {
        "boxes": tv_tensors.BoundingBoxes(values.to(dtype), **options),
        "labels": torch.arange(count),
        "instances": tv_tensors.Mask(torch.randint(5, (count, height, width)).to(labels)),
        "classes": tv_tensors.Mask(torch.randint(5, (height, width)).to(labels)),
        "points": tv_tensors.KeyPoints(torch.rand(2, 3, 2) * 24, canvas_size=(height, width)),
    }


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("seed", range(25))
def test_annotations_come_out_as_from_torchvision(seed, format):
    draw = random.Random(f"{seed} {format}")
    torch.manual_seed(seed)
    # torchvision may expand the canvas of boxes otherwise than the picture, and then refuses its own result.
    makers = [*draw.choices(MOVES[:12] + MOVES[13:], k=3), draw.choice(MOVES)]
    sample = random_sample(draw, format, may_be_empty=True)
    image, expected = seeded(v2.Compose([make(v2) for make in makers]), seed)(*sample)
    expected["boxes"].canvas_size = expected["points"].canvas_size = tuple(image.shape[-2:])
    for kind in (lp.Compose, v2.Compose):
        found = seeded(kind([make(lp) for make in makers]), seed)(*sample)[1]
        assert_close(found, expected, rtol=0, atol=1e-12, equal_nan=True)
        assert [(type(x), vars(x)) for x in found.values()] == [(type(x), vars(x)) for x in expected.values()]


def test_masks_move_on_every_back_end(backend, device):
    makers, mask = [MOVES[i] for i in (1, 0, 7, 9)], torch.randint(200, (2, 30, 40), dtype=torch.uint8, device=device)
    sample = tv_tensors.Image(picture(3, 30, 40, device=device)), tv_tensors.Mask(mask)
    ours, theirs = (seeded(T.Compose([make(T) for make in makers]))(*sample)[1] for T in (lp, v2))
    assert torch.equal(ours, theirs)


def test_torchvision_does_no_work_for_the_usual_annotations(monkeypatch):
    recipe = lp.Compose([make(lp) for make in (*MOVES[:11], MOVES[13], MOVES[15])])
    monkeypatch.setattr(v2.Transform, "_call_kernel", refuse)
    monkeypatch.setattr(v2.SanitizeBoundingBoxes, "transform", refuse)
    image, targets = recipe(picture(3, 30, 40), {**annotations(), "labels": torch.arange(2)})
    assert targets["boxes"].canvas_size == targets["mask"].shape == image.shape[1:]


@pytest.mark.parametrize("format", ["XYXY", "XYWHR"])
def test_sanitizing_does_not_end_the_pictures_pass(format):
    members = [lp.RandomResizedCrop(16), v2.SanitizeBoundingBoxes(), v2.ToDtype(torch.float32, scale=True)]
    image, targets = random_sample(random.Random(1), format)
    image = tv_tensors.Image((image * 255).to(torch.uint8))
    assert torch.equal(seeded(lp.Compose(members))(image, targets)[0], seeded(lp.Compose(members[::2]))(image))


BOX_FORMS = {
    "a canvas of floats": lambda values: (values.long(), (30.0, 40.0)),
    "columns in memory": lambda values: (values.T.contiguous().T, (30, 40)),
    "every other row": lambda values: (values.int()[::2], (30, 40)),
    "a crowd": lambda values: (values.repeat(50, 1), (30, 40)),
    "not numbers": lambda values: (values.where(values % 5 > 0.5, torch.nan), (30, 40)),
}


@pytest.mark.parametrize("form", BOX_FORMS)
@pytest.mark.parametrize("moves", [(), (0, 1, 2), (5, 3)])
def test_boxes_of_any_form_are_moved_and_sanitized_as_by_torchvision(form, moves):
    corners = torch.rand(40, 2) * torch.tensor([46, 36]) - 3
    values, canvas = BOX_FORMS[form](torch.cat([corners, corners + torch.rand(40, 2) * 14], 1))
    boxes = tv_tensors.BoundingBoxes(values, format="XYXY", canvas_size=canvas)
    sample = tv_tensors.Image(picture(3, 30, 40)), {"boxes": boxes, "labels": torch.arange(len(boxes))}
    ours, theirs = (seeded(T.Compose([MOVES[i](T) for i in (*moves, 15)]))(*sample)[1] for T in (lp, v2))
    assert_close(ours, theirs, rtol=0, atol=0)
    assert 0 < len(ours["labels"]) < len(boxes)


def test_a_type_of_ones_own_goes_to_torchvision():
    class Scribble(tv_tensors.Mask):
        pass

    scribble = annotations()["mask"].as_subclass(Scribble)
    ours, theirs = (seeded(T.Compose([MOVES[0](T), MOVES[1](T)]))(picture(3, 30, 40), scribble)[1] for T in (lp, v2))
    assert (type(ours), torch.equal(ours, theirs)) == (type(theirs), True)


def test_annotations_of_another_size_are_refused_as_by_torchvision():
    for annotation in annotations(9, 9).values():
        with pytest.raises(ValueError, match="multiple HxW"):
            lp.Compose([lp.RandomResizedCrop(8)])(picture(3, 30, 40), annotation)
