"""A call that is repeated from its record gives the bits of one that is planned."""

import gc
import random
import weakref

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_structure
from torch.utils.data import default_collate
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from benchmarks.recipes import steps
from lpytorch import functional as LF
from lpytorch.passes import launching, replay
from tests.helpers import picture, refuse, seeded, type_name
from tests.test_recipes import TO_FLOAT, random_chain


def planned(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(replay, "unwatched_cpu_kernels", lambda source: None)
        return call()


@pytest.mark.parametrize("seed", range(300, 312))
def test_random_chains_repeat_exactly(seed, monkeypatch):
    recipe, images = random_chain(seed), [tv_tensors.Image(image) for image in picture(12, 3, 20, 26)]
    calls = seeded(lambda: [recipe(image) for image in images], seed)
    torch.testing.assert_close(calls(), planned(calls, monkeypatch), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["train", "eval", "SimCLR", "affine"])
def test_recipes_are_planned_once_for_each_way_through(name, monkeypatch):
    recipe, image = lp.Compose([v2.ToImage(), *steps(lp, name)]), picture(3, 40, 50, dtype=torch.uint8)
    calls = seeded(
        lambda: [[recipe(given), recipe.batch([given] * 2)] for given in [image, TF.to_pil_image(image)] * 3]
    )
    expected = planned(calls, monkeypatch)
    calls(), calls()
    monkeypatch.setattr(launching.Pass, "run", refuse)
    torch.testing.assert_close(calls(), expected, rtol=0, atol=0)


LABELLED = {
    "a pair": lambda image, i: (image, i),
    "a tensor label": lambda image, i: [image, torch.full((3, 20, 20), i)],
    "a dictionary": lambda image, i: {"name": str(i), "image": image, "target": {"class": torch.tensor(i)}},
}


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("name", ["train", "SimCLR"])
def test_labels_beside_a_picture_do_not_cost_its_plan(name, form, monkeypatch):
    members, image = [v2.ToImage(), *steps(lp, name), v2.ToPureTensor()], picture(3, 40, 50, dtype=torch.uint8)
    recipe, images = lp.Compose(members), [image, TF.to_pil_image(image), tv_tensors.Image(image)] * 2
    samples = [LABELLED[form](given, i) for i, given in enumerate(images)]
    calls = seeded(lambda: [[recipe(sample) for sample in samples], recipe.batch(samples)])
    pictures = planned(seeded(lambda: [recipe(given) for given in images * 2]), monkeypatch)
    expected = [LABELLED[form](result, i % 6) for i, result in enumerate(pictures)]
    calls(), calls()
    monkeypatch.setattr(launching.Pass, "run", refuse)
    singles, batch = calls()
    assert tree_structure(singles) == tree_structure(expected[:6])
    found, wanted = tree_leaves([singles, batch]), tree_leaves([expected[:6], default_collate(expected[6:])])
    assert all(type(a) is type(b) and np.array_equal(a, b) for a, b in zip(found, wanted, strict=True))


def test_a_kept_plan_is_not_used_where_more_than_the_picture_changes():
    members = [v2.ToImage(), lp.RandomHorizontalFlip(1), v2.ToPureTensor(), v2.RandomVerticalFlip(1)]
    recipe, image, other = lp.Compose(members), tv_tensors.Image(picture(3, 20, 20)), picture(3, 20, 20) / 2
    for _ in range(3):
        recipe(image, 0)
    for sample in ((other, image), (image, tv_tensors.Mask(other)), (image, other[0].numpy()), (image, image)):
        torch.testing.assert_close(recipe(*sample), v2.Compose(members)(*sample), rtol=0, atol=0)


def test_an_unknown_step_sees_the_labels_on_every_call():
    given = {"image": picture(3, 20, 20), "label": 1}
    recipe = lp.Compose([lambda x: {**x, "same": x is given}, lp.Resize(8), lambda x: (x["label"] + 1, x["same"])])
    for given["label"] in range(4):
        assert recipe(given) == (given["label"] + 1, True)


def of_many_sizes(count, channels=3):
    """Planar, interleaved and cut from larger ones, from 33 to 64 pixels a side."""
    large, draw = picture(channels, 64, 64, dtype=torch.uint8), random.Random(count)
    mixed = large.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    cuts = [draw.choice([large, mixed])[:, draw.randint(0, 31) :, : draw.randint(33, 64)] for _ in range(count)]
    return [cut.clone() if draw.random() < 0.5 else cut for cut in cuts]


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_a_random_crop_shares_its_plan_between_sizes(mode, channels, monkeypatch):
    crop = lp.RandomResizedCrop((9, 11), interpolation=mode)
    recipe = lp.Compose([v2.ToImage(), crop, lp.RandomHorizontalFlip(), lp.RandomResizedCrop(7, (0.9, 1))])
    images = of_many_sizes(100, channels)
    for transform in (crop, recipe):
        for image in images[:60]:
            transform(image), transform(TF.to_pil_image(image))
    unseen = images[60:] + [TF.to_pil_image(image) for image in images[60:]]
    calls = seeded(lambda: [[recipe(image) for image in unseen], [crop(image) for image in images[60:]]])
    expected = planned(calls, monkeypatch)
    monkeypatch.setattr(launching.Pass, "run", refuse)
    torch.testing.assert_close(calls(), expected, rtol=0, atol=0)


OPENINGS = {
    "centre": lambda: [lp.Resize(24), v2.CenterCrop((20, 21))],
    "random": lambda: [lp.Resize(24, "bicubic"), lp.RandomCrop(20), lp.RandomHorizontalFlip()],
    "torchvision's": lambda: [lp.Resize(70, "lanczos"), v2.RandomCrop((70, 9)), lp.GaussianBlur(3)],
    "fixed": lambda: [lp.Resize((9, 21), "box"), lp.ColorJitter(0.3)],
    "bounded": lambda: [lp.Resize(None, max_size=30, antialias=False), v2.CenterCrop(15)],
}


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("name", OPENINGS)
def test_a_resize_to_a_fixed_size_shares_its_plan_between_sizes(name, channels, monkeypatch):
    members, images = [v2.ToImage(), TO_FLOAT, *OPENINGS[name]()], of_many_sizes(1500, channels)
    recipe, unseen = lp.Compose(members), images[:40]
    for image in images:
        if all(image.shape != other.shape for other in unseen):
            recipe(image)
    plainly = lp.Compose([v2.Identity(), *members])  # The same steps, which are no longer an opening.
    expected = planned(seeded(lambda: [plainly(image) for image in unseen]), monkeypatch)
    passes, original = [], launching.Pass.run
    monkeypatch.setattr(launching.Pass, "run", lambda *args: passes.append(1) or original(*args))
    torch.testing.assert_close(seeded(lambda: [recipe(image) for image in unseen])(), expected, rtol=0, atol=0)
    assert len(passes) <= 4  # A rare number of taps may be new.


def test_a_crop_that_comes_to_fit_is_drawn_anew():
    recipe, image = lp.Compose([lp.Resize((20, 20)), v2.CenterCrop(22)]), picture(3, 30, 40)
    for size in (22, 10, 22, 12):
        recipe.transforms[1].size = (size, size)
        for _ in range(3):
            assert torch.equal(recipe(image), v2.Compose(recipe.transforms)(image))


@pytest.mark.parametrize(
    "first",
    [
        [lp.RandomResizedCrop(9, interpolation="nearest")],
        [lp.RandomHorizontalFlip(), lp.RandomResizedCrop(9)],
        [lp.Resize(40), lp.RandomResizedCrop(9)],
        [lp.Resize(40), v2.CenterCrop((40, 48))],
        [lp.Resize(40, max_size=50), lp.RandomCrop(36, pad_if_needed=True)],
        [lp.Resize(20), lp.RandomCrop(20, 2)],
        [lp.Resize(20, "nearest"), v2.CenterCrop(20)],
        [v2.ToDtype(torch.float64, scale=True), lp.Resize(20), lp.RandomCrop(18)],
        [lp.RandomResizedCrop(40, (0.5, 1), (1, 1), antialias=False), lp.RandomCrop(9)],
        [lp.ToDtype(torch.float32, scale=True), lp.RandomResizedCrop(9), lp.RandAugment(magnitude=3)],
    ],
)
def test_other_sizes_never_get_a_wrong_plan(first, monkeypatch):
    images = [*of_many_sizes(30), picture(3, 40, 50, dtype=torch.uint8)]
    calls = seeded(lambda recipe: [recipe(image) for image in images * 3])
    expected = planned(lambda: calls(lp.Compose([v2.Identity(), *first])), monkeypatch)
    torch.testing.assert_close(calls(lp.Compose(first)), expected, rtol=0, atol=0)


@pytest.mark.parametrize("operations", [1, 2])
def test_steps_on_codes_are_repeated_too(operations, monkeypatch):
    policy, image = lp.RandAugment(operations, interpolation="bilinear"), picture(4, 12, 14, dtype=torch.uint8)
    recipe = lp.Compose([lp.Resize(40), policy, lp.ToDtype(torch.float32, scale=True)])
    calls = seeded(lambda: [recipe(image) for _ in range(80)])
    expected = planned(calls, monkeypatch)
    calls(), calls()
    monkeypatch.setattr(launching.Pass, "run", refuse)
    torch.testing.assert_close(calls(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("policy", [lp.RandAugment(interpolation="bilinear"), lp.TrivialAugmentWide(2)], ids=type_name)
def test_policies_repeat_exactly(policy, monkeypatch):
    recipe, image = lp.Compose([policy]), picture(3, 12, 14, dtype=torch.uint8)
    calls = seeded(lambda: [recipe(image) for _ in range(120)])
    torch.testing.assert_close(calls(), planned(calls, monkeypatch), rtol=0, atol=0)


def test_every_kind_of_edit_is_noticed(monkeypatch):
    recipe, image, size = lp.Compose(steps(lp, "eval")), picture(3, 40, 50), [8, 9]
    balance = lp.GrayBalance(illuminant=torch.tensor([1.2, 1.0, 0.8]))
    for edit in (
        lambda: recipe.transforms[3].mean.__setitem__(0, 0.1),
        lambda: setattr(recipe.transforms[0], "size", [300]),
        lambda: recipe.transforms.insert(0, v2.RandomVerticalFlip(1.0)),
        lambda: recipe.transforms.insert(0, balance),
        lambda: balance.illuminant.mul_(torch.tensor([1.0, 2.0, 1.0])),
        lambda: recipe.transforms.pop(0),
        lambda: recipe.transforms[1].register_forward_hook(lambda module, inputs, result: result * 0.5),
        lambda: size.__setitem__(0, 5),
    ):
        before = [(recipe(image), LF.resize(image, size)) for _ in range(4)][-1]
        edit()
        after = recipe(image), LF.resize(image, size)
        assert not all(map(torch.equal, before, after))
        assert torch.equal(after[0], planned(lambda: recipe(image), monkeypatch))


@pytest.mark.parametrize("wrap", [lambda step: step, lambda step: lp.Compose([step])], ids=["alone", "in a recipe"])
def test_a_transform_at_a_freed_ones_address_gets_its_own_plan(wrap):
    image = picture(3, 20, 20)
    for side in range(2, 60):
        transform = wrap(lp.Resize((side, 3)))
        assert [transform(image).shape for _ in range(3)] == [(3, side, 3)] * 3
        del transform


def test_a_new_default_dtype_is_noticed():
    recipe, image = lp.Compose([lp.Resize(8), lp.ToTensor()]), TF.to_pil_image(picture(3, 20, 20))
    assert [recipe(image).dtype for _ in range(3)] == [torch.float32] * 3
    torch.set_default_dtype(torch.float64)
    try:
        assert recipe(image).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_plans_keep_no_recipe_or_member_alive():
    recipe = lp.Compose([lp.RandomResizedCrop(5), torch.nn.Conv2d(3, 3, 1)])
    for _ in range(3):
        recipe(picture(3, 20, 20))
    watchers = [weakref.ref(module) for module in (recipe, *recipe.transforms)]
    del recipe
    gc.collect(), gc.collect()
    assert [watcher() for watcher in watchers] == [None] * 3


def test_the_quick_draws_are_torchvisions():
    options = {"size": 8, "scale": (0.05, 1.6), "ratio": (0.4, 2.1)}
    blanks = [torch.empty(3, 5 + 37 * i % 900, 5 + 91 * i % 700, device="meta") for i in range(4000)]
    ours, theirs = (
        seeded(lambda crop: [crop.make_params([x]) for x in blanks])(T.RandomResizedCrop(**options)) for T in (lp, v2)
    )
    assert ours == theirs
    jitters = [T.ColorJitter(0.4, None, (0.2, 0.3), 0.1) for T in (lp, v2)]
    torch.testing.assert_close(
        *[seeded(lambda t: [t.make_params([]) for _ in range(50)])(t) for t in jitters], rtol=0, atol=0
    )
