"""How `Compose.batch` merges samples, with `default_collate` as the oracle."""

import collections
import pickle
import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from tests.helpers import picture, seeded

RECIPE = lp.Compose([lp.RandomResizedCrop(6), lp.RandomHorizontalFlip()])
Pair = collections.namedtuple("Pair", "first second")
LEAVES = [
    lambda draw: tv_tensors.Image(picture(3, 10, 12)),
    lambda draw: tv_tensors.Mask(torch.randint(9, (10, 12))),
    lambda draw: draw.randint(0, 99),
    lambda draw: draw.random(),
    lambda draw: draw.random() < 0.5,
    lambda draw: np.int32(draw.randint(0, 99)),
    lambda draw: np.bool_(draw.random() < 0.5),
    lambda draw: np.full((2, 3), draw.random(), np.float32),
    lambda draw: torch.rand(4),
    lambda draw: f"name {draw.random()}",
]


def random_maker(shape, depth=0):
    """A function that makes samples of one structure, each with its keys in another order."""
    if depth == 3 or (depth and shape.random() < 0.6):
        return shape.choice(LEAVES)
    kind = shape.choice([dict, dict, collections.OrderedDict, list, tuple, Pair])
    parts = [random_maker(shape, depth + 1) for _ in range(2 if kind is Pair else shape.randint(1, 4))]
    parts[0] = parts[0] if depth else LEAVES[0]
    if issubclass(kind, dict):
        return lambda draw: kind((f"key {i}", parts[i](draw)) for i in draw.sample(range(len(parts)), len(parts)))
    return lambda draw: Pair(*[part(draw) for part in parts]) if kind is Pair else kind(part(draw) for part in parts)


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert (type(found), found.keys()) == (type(expected), expected.keys())
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, (list, tuple)):
        assert hasattr(found, "_fields") == hasattr(expected, "_fields")
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, str):
        assert found == expected
    else:
        assert_close(found.as_subclass(torch.Tensor), expected, rtol=0, atol=0)


@pytest.mark.parametrize("seed", range(60))
def test_random_nested_samples_are_merged_as_by_default_collate(seed):
    draw = random.Random(seed)
    make = random_maker(draw)
    samples = [make(draw) for _ in range(3)]
    assert_same(seeded(RECIPE.batch)(samples), seeded(lambda: default_collate([RECIPE(x) for x in samples]))())


def test_fields_are_matched_by_key():
    dark, bright = (tv_tensors.Image(torch.full((3, 9, 9), value, dtype=torch.uint8)) for value in (10, 200))
    found = RECIPE.batch(
        [
            {"noisy": dark, "clean": bright, "label": 1, "id": 100},
            {"id": 200, "clean": bright, "label": 2, "noisy": dark},
        ]
    )
    assert (found["label"].tolist(), found["id"].tolist()) == ([1, 2], [100, 200])
    assert (found["noisy"].unique().tolist(), found["clean"].unique().tolist()) == ([10], [200])


@pytest.mark.parametrize("stack_targets", [True, False])
@pytest.mark.parametrize(
    ("second", "message"),
    [
        (
            lambda image: (image, {"label": 1, "name": 2}),
            r"sample\[1\].*sample 1 lacks the key 'id' and has the key 'name'",
        ),
        (lambda image: (image, {"label": 1, "id": 2}, 3), "2 long in sample 0 and 3 long in sample 1"),
        (lambda image: {"image": image}, "a sequence in sample 0 and a dictionary in sample 1"),
        (lambda image: (image[:1], {"label": 1, "id": 2}), r"sample 1.*3 and 1 channels.*RGB\(\)"),
        (lambda image: (image.half(), {"label": 1, "id": 2}), "float16.*sample 1.*ToDtype"),
    ],
)
def test_a_sample_that_does_not_fit_is_named(second, message, stack_targets):
    image = picture(3, 9, 9)
    with pytest.raises(ValueError, match=message):
        RECIPE.batch([(image, {"label": 1, "id": 2}), second(image)], stack_targets=stack_targets)


def test_a_sample_without_a_picture_is_named():
    with pytest.raises(ValueError, match="none in sample 1"):
        lp.Compose([lp.Resize(4)]).batch([(picture(3, 9, 9), 0), (None, 1)])


def test_what_cannot_be_stacked_becomes_a_list():
    image = picture(3, 9, 9)
    found = RECIPE.batch([(image, ["a", "b"], [1], np.zeros(2), None), (image, ["c"], [2, 3], np.zeros(3), 4)])
    assert (found[1], found[2], [len(x) for x in found[3]], found[4]) == (
        [["a", "b"], ["c"]],
        [[1], [2, 3]],
        [2, 3],
        [None, 4],
    )


def detection_sample(count):
    boxes = tv_tensors.BoundingBoxes(torch.tensor([[1.0, 1, 8, 8]] * count), format="XYXY", canvas_size=(9, 9))
    return picture(3, 9, 9), {
        "boxes": boxes,
        "labels": torch.arange(count),
        "masks": tv_tensors.Mask(torch.ones(count, 9, 9)),
    }


@pytest.mark.parametrize("counts", [(2, 2), (2, 3)])
def test_targets_are_always_lists_if_they_are_not_stacked(counts):
    samples = [detection_sample(count) for count in counts]
    images, targets = pickle.loads(pickle.dumps(RECIPE.batch(samples, stack_targets=False)))
    assert (images.shape, isinstance(targets, list)) == ((2, 3, 6, 6), True)
    assert [(type(target), target["masks"].shape) for target in targets] == [(dict, (n, 6, 6)) for n in counts]
    flat = RECIPE.batch([{"image": image, **target, "id": 7} for image, target in samples], stack_targets=False)
    for labels in (targets["labels"], flat["labels"]):
        assert (type(labels), [len(part) for part in labels]) == (list, list(counts))
    assert flat["id"] == [7, 7]


@pytest.mark.parametrize("after", [[], [lp.Resize(4)], [lp.Resize(4), lp.ColorJitter(contrast=(1, 1))]], ids=len)
def test_a_step_may_reuse_its_buffers(after, backend, device):
    image, label = torch.empty(3, 8, 8, dtype=torch.uint8, device=device), torch.empty(())
    recipe = lp.Compose([lambda sample: (image.copy_(sample[0]), label.fill_(sample[1])), *after])
    images, labels = recipe.batch([(torch.full_like(image, value), value) for value in (10, 100, 200)])
    assert images[:, 0, 0, 0].tolist() == labels.tolist() == [10, 100, 200]


def test_a_step_may_reuse_its_buffer_between_the_items_of_a_batch():
    buffer, batch = torch.empty(3, 4, 4), picture(3, 3, 4, 4)
    assert torch.equal(lp.Compose([v2.RandomChoice([buffer.copy_])], per_sample=True)(batch), batch)


MIXERS = {
    "choice": lambda: v2.RandomChoice([lp.CutMix(num_classes=4), lp.MixUp(num_classes=4)]),
    "apply": lambda: lp.RandomApply([lp.MixUp(num_classes=4)], 1.0),
    "order": lambda: v2.RandomOrder([lp.Compose([lp.CutMix(num_classes=4)]), lp.RandomHorizontalFlip()]),
    "alone": lambda: v2.MixUp(num_classes=4),
}


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("name", MIXERS)
def test_mixing_works_on_a_batch_in_a_collate_function_and_in_batch(name, per_sample):
    recipe = lp.Compose([lp.RandomResizedCrop(16), MIXERS[name]()], per_sample=per_sample)
    samples = [(torch.full((3, 20, 20), 0.2 + 0.2 * label), label) for label in range(4)]
    for seed in range(4):
        for images, labels in (seeded(recipe, seed)(*default_collate(samples)), seeded(recipe.batch, seed)(samples)):
            assert (images.shape, labels.shape) == ((4, 3, 16, 16), (4, 4))
            assert_close(images.mean((1, 2, 3)), labels @ torch.tensor([0.2, 0.4, 0.6, 0.8]), rtol=0, atol=0.15)
