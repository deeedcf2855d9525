"""Recording a call, repeating it, undoing it and looking at it."""

import pickle
import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from lpytorch import functional as LF
from tests.helpers import annotations, fade, picture, seeded

BILINEAR = v2.InterpolationMode.BILINEAR
EXACT = {"rtol": 0, "atol": 0}


def noisy(image, *rest):
    scale = 0.9 + 0.03 * (random.random() + np.random.rand() + torch.rand(()))
    return tv_tensors.Image((image * scale).to(image.dtype)), *rest


def members():
    return [
        lp.RandomResizedCrop((24, 28)),
        lp.RandomHorizontalFlip(),
        v2.RandomVerticalFlip(),
        lp.RandomCrop(14, padding=3, pad_if_needed=True),
        lp.RandomAffine(20, (0.1, 0.1), (0.8, 1.2), 5),
        v2.RandomRotation(20, BILINEAR),
        v2.RandomPerspective(0.2),
        lp.RandomPerspective(0.2),
        lp.RandomZoomOut(side_range=(1, 1.5)),
        lp.RandomApply([lp.ColorJitter(0.3, 0.3), lp.RandomHorizontalFlip()]),
        lp.RandomChoice([lp.GaussianBlur(3), lp.RandomGrayscale(0.5), lp.Resize(20)]),
        lp.RandomOrder([lp.Pad(2), lp.RandomPosterize(3)]),
        lp.LinearLight(v2.Compose([v2.RandomResizedCrop(22), v2.RandomHorizontalFlip()])),
        lp.PixelTransform(fade, amount=(0.5, 1)),
        lp.GaussianNoise(),
        noisy,
    ]


@pytest.mark.parametrize("seed", range(40))
def test_a_pickled_draw_gives_the_same_bits_again(seed):
    recipe = lp.Compose(random.Random(seed).sample(members(), 4))
    sample = tv_tensors.Image(picture(3, 30, 40, dtype=torch.uint8)), annotations()
    outputs, draw = seeded(recipe.record, seed)(*sample)
    if noisy not in recipe.transforms:
        assert_close(outputs, seeded(recipe, seed)(*sample), **EXACT)
        assert_close(draw(sample[1]["mask"]), outputs[1]["mask"], **EXACT)
        assert_close(draw(sample[1]), outputs[1])
    recipe.transforms.clear()
    state = torch.get_rng_state(), random.getstate()
    assert_close(pickle.loads(pickle.dumps(draw))(*sample), outputs, **EXACT)
    assert torch.equal(state[0], torch.get_rng_state()) and state[1] == random.getstate()


@pytest.mark.parametrize(
    "member",
    [
        lp.RandomApply([lp.ColorJitter(0.5)], 0.9, per_sample=True),
        lp.RandAugment(),
        lp.AugMix(),
        v2.TrivialAugmentWide(),
        lp.RandomErasing(1.0, value="random"),
        *members()[:-1],
    ],
    ids=lambda member: type(member).__name__,
)
@pytest.mark.parametrize("per_sample", [False, True])
def test_each_step_repeats_on_a_batch(member, per_sample):
    if per_sample and isinstance(member, (v2.RandomZoomOut, v2.RandomChoice)):
        member = lp.RandomApply([lp.GaussianBlur(3)])  # Those would give each item its own size.
    batch, recipe = picture(4, 3, 30, 40, dtype=torch.uint8), lp.Compose([member], per_sample=per_sample)
    output, draw = seeded(recipe.record)(batch)
    assert torch.equal(output, seeded(recipe)(batch))
    assert torch.equal(pickle.loads(pickle.dumps(draw))(batch), output)


def test_a_draw_keeps_its_settings_and_prints_them():
    recipe = lp.Compose([lp.RandomHorizontalFlip(0), lp.RandomRotation((7, 7)), lp.Resize(5), lp.RandomInvert(0)])
    image = picture(3, 10, 12)
    output, draw = recipe.record(image)
    recipe.transforms[2].size[0] = 9
    assert torch.equal(draw(image), output)
    assert repr(draw) == "Draw(\n    RandomRotation: angle=7\n    Resize -> 5x6 pixels\n)"


def test_a_draw_refuses_a_size_that_it_does_not_fit():
    image = picture(2, 3, 10, 12)
    draw = lp.Compose([lp.Resize((8, 8)), lp.RandomCrop(5), lp.ColorJitter(0.3)]).record(image)[1]
    assert draw(picture(3, 30, 30)).shape == (3, 5, 5)
    with pytest.raises(ValueError, match=r"\[10, 12\] pixels at RandomCrop"):
        lp.Compose([lp.RandomCrop(5)]).record(image)[1](picture(3, 30, 30))
    with pytest.raises(ValueError, match="batch of 2"):
        lp.Compose([lp.ColorJitter(0.3, per_sample=True)]).record(image)[1](picture(3, 3, 10, 12))


def blocky(height=96, width=128):
    labels = torch.randint(1, 6, (height // 32, width // 32))
    return tv_tensors.Mask(labels.repeat_interleave(32, 0).repeat_interleave(32, 1))


WITH_ALL_IN_VIEW = {
    "flip, pad, affine and resize": [
        lp.RandomHorizontalFlip(1.0),
        lp.Pad(40),
        lp.RandomAffine(20, (0.03, 0.03), (0.9, 1.1), 4),
        lp.Resize((200, 170)),
    ],
    "perspective": [lp.RandomVerticalFlip(1.0), lp.RandomPerspective(0.3, p=1.0)],
    "a growing canvas": [lp.RandomRotation(80, expand=True)],
    "a centre crop that pads": [lp.CenterCrop((99, 135)), lp.RandomZoomOut(p=1.0)],
    "torchvision's": [v2.Pad(30), v2.RandomRotation(10), v2.Resize(200), v2.ColorJitter(0.1)],
    "in linear light": [lp.LinearLight(v2.Compose([v2.Resize(150), v2.RandomHorizontalFlip(1.0)]))],
}


@pytest.mark.parametrize("name", WITH_ALL_IN_VIEW)
@pytest.mark.parametrize("seed", range(3))
def test_undo_brings_everything_back(name, seed):
    torch.manual_seed(seed)
    mask, points = blocky(), tv_tensors.KeyPoints(torch.rand(9, 2) * 90 + 2, canvas_size=(96, 128))
    image = tv_tensors.Image((mask * 40).byte().expand(3, -1, -1))
    outputs, draw = lp.Compose(WITH_ALL_IN_VIEW[name]).record(image, mask, points)
    back = draw.undo(*outputs)
    assert [type(item) for item in back] == [type(item) for item in outputs]
    assert (back[1] == mask).float().mean() >= 0.95
    assert (back[2] - points).abs().max() < 0.01
    assert back[2].canvas_size == (96, 128)
    assert (back[0].float() - image).abs().median() <= (20 if name == "torchvision's" else 0)
    assert torch.equal(draw.undo(outputs[1].as_subclass(torch.Tensor)), back[1])


@pytest.mark.parametrize("form", ["XYXY", "CXCYWH", "CXCYWHR", "XYXYXYXY"])
def test_boxes_come_back(form):
    turned = tv_tensors.BoundingBoxes([[40.0, 50, 20, 10, 30]], format="CXCYWHR", canvas_size=(96, 128))
    boxes = LF.convert_bounding_box_format(turned if len(form) > 6 else annotations(96, 128)["boxes"], new_format=form)
    recipe = lp.Compose([lp.RandomHorizontalFlip(1.0), lp.Pad((3, 1, 5, 7)), lp.Resize(208)])
    (_, moved), draw = recipe.record(picture(3, 96, 128), boxes)
    assert_close(draw.undo(moved), boxes, rtol=0, atol=1e-3)
    assert draw.undo(tv_tensors.wrap(moved[:0], like=moved)).shape == (0, boxes.shape[1])


def test_heat_maps_are_plain_numbers_at_any_scale_with_a_gradient():
    ramp = torch.linspace(-5, 5, 64).expand(2, 48, 64)
    output, draw = lp.Compose([lp.RandomHorizontalFlip(1.0), lp.CenterCrop(32), lp.Normalize([1], [1])]).record(ramp)
    coarse = torch.nn.functional.avg_pool2d(output, 4).requires_grad_()
    back = draw.undo({"heat": coarse, "label": torch.tensor([3])}, fill=-9)
    assert_close(back["heat"][:, 8:40, 18:46], ramp[:, 8:40, 18:46] - 1)
    assert (back["heat"][:, :8] == -9).all() and back["heat"].requires_grad and back["label"] == 3
    with pytest.raises(ValueError, match="Wrap boxes"):
        draw.undo(torch.rand(9, 4))


def test_undo_follows_each_item_of_a_batch_and_a_policy():
    masks = tv_tensors.Mask(torch.stack([blocky() for _ in range(4)]))
    steps = [lp.Pad(40), lp.RandomHorizontalFlip(), lp.RandomAffine(15, (0.02, 0.02)), lp.RandomPerspective(0.1)]
    (_, moved), draw = lp.Compose(steps, per_sample=True).record(picture(4, 3, 96, 128), masks)
    assert torch.equal(draw(masks), moved)
    assert (draw.undo(moved) == masks).float().mean() >= 0.95
    image, drawn = tv_tensors.Image((masks[:3] * 40).byte()), ""
    while "Rotate" not in drawn or "Translate" not in drawn:
        output, draw = lp.Compose([lp.Pad(60), lp.RandAugment(magnitude=5)]).record(image)
        drawn = repr(draw)
    assert (draw.undo(output).float() - image).abs().median() == 0


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (lp.ElasticTransform(), "ElasticTransform: an elastic"),
        (lp.Lambda(lambda x: x.flip(-1)), "Lambda: .*skip_unknown"),
        (torch.nn.AvgPool2d(2), "AvgPool2d: it changes the picture's size"),
        (lp.FiveCrop(4), "FiveCrop"),
        (v2.RandAugment(), "RandAugment"),
        (lp.AugMix(mixture_width=9), "AugMix: it mixes"),
    ],
)
def test_undo_says_what_it_cannot_do(member, message):
    output, draw = lp.Compose([member]).record(picture(3, 32, 32))
    with pytest.raises(ValueError, match=f"Cannot undo {message}"):
        draw.undo(output)


def test_undo_passes_over_steps_that_move_nothing():
    image = picture(3, 8, 8)
    output, draw = lp.Compose([lp.Lambda(lambda x: x), lp.RandomHorizontalFlip(1.0), lp.RandomInvert(1)]).record(image)
    assert_close(draw.undo(output), 1 - image)
    output, draw = lp.Compose([torch.sqrt, lp.RandomHorizontalFlip(1.0)]).record(image)
    assert_close(draw.undo(output, skip_unknown=True), image.sqrt())


@pytest.mark.parametrize(
    "steps",
    [
        [lp.ToDtype(torch.float32, scale=True), lp.Normalize((0.4, 0.5, 0.6), (0.2, 0.3, 0.1))],
        [lp.ToDtype(torch.float32), lp.Normalize([120], [60])],
        [lp.RGBToLab(), lp.Normalize([50, 0, 0], [50, 99, 99])],
        [lp.ToPILImage()],
    ],
)
def test_a_preview_shows_true_colours_and_keeps_the_random_state(steps):
    image = torch.tensor([200, 90, 30], dtype=torch.uint8).view(3, 1, 1).expand(3, 20, 20)
    before = torch.get_rng_state()
    sheet = lp.Compose([lp.RandomResizedCrop(8), *steps]).preview(image)
    assert torch.equal(before, torch.get_rng_state())
    assert {sheet.getpixel((130 + 262 * x, 130 + 262 * y)) for x in range(3) for y in range(3)} == {(200, 90, 30)}


@pytest.mark.parametrize("name", ["mask", "boxes", "points"])
def test_a_preview_draws_annotations_where_they_are(name):
    mask = torch.zeros(32, 32, dtype=torch.uint8)
    mask[4:8, 2:6] = 3
    item = {
        "mask": tv_tensors.Mask(mask),
        "boxes": tv_tensors.BoundingBoxes([[2, 4, 4, 4]], format="XYWH", canvas_size=(32, 32)),
        "points": tv_tensors.KeyPoints([[4, 6]], canvas_size=(32, 32)),
    }[name]
    sheet = lp.Compose([lp.RandomHorizontalFlip(1.0)]).preview(torch.zeros(3, 32, 32), item, count=1)
    rows, columns = np.array(sheet)[6:262, 268:524].any(-1).nonzero()
    assert (rows.mean(), columns.mean()) == pytest.approx((48, 224), abs=9)
