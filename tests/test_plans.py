"""Draw, look up, run: a plan is made once for each kind of call, and never outlives a setting."""

import gc
import pickle
import random
import weakref

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_structure
from torch.utils.data import default_collate
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from benchmarks.recipes import VARIANTS, sample_for, steps
from lpytorch import functional as LF
from lpytorch.functional.geometry.moves import add_crop, add_flip
from lpytorch.functional.geometry.resize import add_resize
from lpytorch.image.opening import open_picture
from lpytorch.passes import run as running
from lpytorch.plan import planner
from lpytorch.recipe.dice.stream import Stream
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import step_for
from lpytorch.sources.pil import PilSource
from tests.helpers import annotations, picture, random_alpha, reference, refuse, seeded, type_name
from tests.test_recipes import TO_FLOAT, in_turn, random_chain, random_step


def of_many_sizes(count, channels=3):
    """Planar, interleaved and cut from larger ones, from 33 to 64 pixels a side."""
    large, draw = picture(channels, 64, 64, dtype=torch.uint8), random.Random(count)
    mixed = large.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    cuts = [draw.choice([large, mixed])[:, draw.randint(0, 31) :, : draw.randint(33, 64)] for _ in range(count)]
    return [cut.clone() if draw.random() < 0.5 else cut for cut in cuts]


@pytest.fixture
def plans_made():
    planner._cached_plan.cache_clear()
    return lambda: planner._cached_plan.cache_info().misses


@pytest.mark.parametrize("name", ["train", "eval", "affine", *VARIANTS])
def test_new_sizes_and_draws_plan_nothing(name, plans_made):
    """There is a plan for each layout, with and without the flip; and as many for the mask."""
    recipe = lp.Compose(steps(lp, name))
    for image in of_many_sizes(80):
        recipe(sample_for(name, image))
    assert 2 <= plans_made() <= (6 if name == "with a mask" else 4)


def test_a_function_a_lone_transform_a_recipe_and_a_batch_share_one_plan(plans_made):
    image, resize = picture(3, 20, 30), lp.Resize((8, 9))
    results = [
        LF.resize(image, (8, 9)),
        resize(image),
        lp.Compose([resize])(image),
        lp.Compose([resize]).batch([image])[0],
    ]
    assert plans_made() == 1
    assert all(torch.equal(result, results[0]) for result in results)


LABELLED = {
    "a pair": lambda image, i: (image, i),
    "a tensor label": lambda image, i: [image, torch.full((3, 20, 20), i)],
    "a dictionary": lambda image, i: {"name": str(i), "image": image, "target": {"class": torch.tensor(i)}},
}


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("name", ["train", "SimCLR"])
def test_labels_beside_a_picture_do_not_cost_its_plan(name, form, plans_made):
    members, image = [v2.ToImage(), *steps(lp, name), v2.ToPureTensor()], picture(3, 40, 50, dtype=torch.uint8)
    recipe, images = lp.Compose(members), [image, TF.to_pil_image(image), tv_tensors.Image(image)] * 2
    samples = [LABELLED[form](given, i) for i, given in enumerate(images)]
    pictures = seeded(lambda: [recipe(given) for given in images * 2])()
    expected, before = [LABELLED[form](result, i % 6) for i, result in enumerate(pictures)], plans_made()
    singles, batch = seeded(lambda: [[recipe(sample) for sample in samples], recipe.batch(samples)])()
    assert plans_made() == before
    assert tree_structure(singles) == tree_structure(expected[:6])
    found, wanted = tree_leaves([singles, batch]), tree_leaves([expected[:6], default_collate(expected[6:])])
    assert all(type(a) is type(b) and np.array_equal(a, b) for a, b in zip(found, wanted, strict=True))


def test_which_item_is_the_picture_follows_torchvisions_rule():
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


OPENINGS = {
    "centre": lambda: [lp.Resize(24), v2.CenterCrop((20, 21))],
    "random": lambda: [lp.Resize(24, "bicubic"), lp.RandomCrop(20), lp.RandomHorizontalFlip()],
    "torchvision's": lambda: [lp.Resize(70, "lanczos"), v2.RandomCrop((70, 9)), lp.GaussianBlur(3)],
    "fixed": lambda: [lp.Resize((9, 21), "box"), lp.ColorJitter(0.3)],
    "bounded": lambda: [lp.Resize(None, max_size=30, antialias=False), v2.CenterCrop(15)],
    "box": lambda: [lp.RandomResizedCrop((9, 11), interpolation="bicubic"), lp.RandomResizedCrop(7, (0.9, 1))],
    "nearest": lambda: [lp.RandomResizedCrop(9, interpolation="nearest")],
    "flip": lambda: [lp.RandomHorizontalFlip(), lp.RandomResizedCrop(9)],
    "twice": lambda: [lp.Resize(40), lp.RandomResizedCrop(9)],
    "padding": lambda: [lp.Resize(40), v2.CenterCrop((40, 48))],
    "if needed": lambda: [lp.Resize(40, max_size=50), lp.RandomCrop(36, pad_if_needed=True)],
    "padded": lambda: [lp.Resize(20), lp.RandomCrop(20, 2)],
    "float64": lambda: [v2.ToDtype(torch.float64, scale=True), lp.Resize(20), lp.RandomCrop(18)],
    "aliased": lambda: [lp.RandomResizedCrop(40, (0.5, 1), (1, 1), antialias=False), lp.RandomCrop(9)],
}


@random_alpha
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("name", OPENINGS)
def test_one_plan_is_right_for_every_size(name, channels):
    recipe, images = lp.Compose([v2.ToImage(), TO_FLOAT, *OPENINGS[name]()]), of_many_sizes(30, channels)
    found = seeded(lambda: [recipe(image) for image in images])()
    expected = reference(seeded(lambda: [in_turn(recipe)(image) for image in images]))
    assert_close(found, expected, rtol=0, atol=2e-4 if channels < 4 else 0.05)
    assert all((a - b).abs().median() < 1e-6 for a, b in zip(found, expected, strict=True))
    from_pil = seeded(lambda: [recipe(TF.to_pil_image(image)) for image in images])()
    assert_close(from_pil, found, rtol=0, atol=1e-6 if channels < 4 else 1e-3)


@pytest.mark.parametrize("seed", range(300, 330))
def test_nothing_outside_a_plans_window_is_needed(seed, monkeypatch):
    recipe, image = random_chain(seed, rounds=False), TF.to_pil_image(picture(3, 60, 70, dtype=torch.uint8))
    recipe.transforms[:0] = [v2.ToImage(), *[[lp.RandomCrop(40)], [lp.Resize(50), lp.RandomCrop(25)], []][seed % 3]]

    def spoiled_outside(source, window, read=PilSource.read):
        (top, left, height, width), whole = window(), read(source, lambda: (0, 0, *source.shape[1:]))
        inside = (..., slice(top, top + height), slice(left, left + width))
        assert torch.equal(read(source, window)[inside], whole[inside])
        spoiled = 255 - whole
        spoiled[inside] = whole[inside]
        return spoiled

    expected = seeded(recipe, seed)(image)
    monkeypatch.setattr(PilSource, "read", spoiled_outside)
    assert torch.equal(seeded(recipe, seed)(image), expected)


@pytest.mark.parametrize("antialias", [True, False])
@pytest.mark.parametrize("mode", ["bilinear", "bicubic", "box", "hamming", "lanczos", "blur"])
def test_a_filters_window_holds_what_it_weighs_and_little_more(mode, antialias):
    """The oracle is the gradient of the reference, which is not zero just where a pixel counts."""
    draw = random.Random(mode)
    for _ in range(40):
        length, outputs = draw.randint(2, 120), draw.randint(1, 120)
        image = torch.rand(1, length, 1, dtype=torch.float64, requires_grad=True)
        opened = open_picture(image)
        if mode == "blur":
            blur, outputs = lp.GaussianBlur((1, 2 * draw.randint(0, min(length - 1, 9)) + 1), 9.0, space="data"), length
            blur._describe(opened, blur.make_params([image]))
        else:
            add_resize(opened, (outputs, 1), None, mode, antialias or mode == "lanczos", "data", "data")
        low = draw.randrange(outputs)
        add_crop(opened, low, 0, draw.randint(1, outputs - low), 1)
        add_flip(opened, -2, draw.choice([1, -1]))
        plan, values = opened.look_up()
        top, _, height, _ = plan.window(values)
        result = opened.result()
        weighed = torch.autograd.grad(result, image, torch.rand_like(result) + 1)[0].flatten().nonzero()
        spare = {"bicubic": 2, "lanczos": 3}.get(mode, 1)  # Their taps weigh nothing at whole distances.
        assert top <= weighed.min() <= top + spare
        assert top + height > weighed.max() >= top + height - 1 - spare


def test_a_result_gets_its_type_without_changing_the_callers_tensor():
    for image in (picture(3, 8, 8), picture(3, 8, 8).requires_grad_()):
        for members in ([lp.ToImage()], [lp.ToImage(), lp.Resize(4)], [lp.ToImage(), lp.CenterCrop(8)]):
            result = lp.Compose(members)(image)
            assert (type(result), type(image)) == (tv_tensors.Image, torch.Tensor)
            assert result.requires_grad == image.requires_grad
            assert type(result + 1) is torch.Tensor
            assert type(pickle.loads(pickle.dumps(result.detach()))) is tv_tensors.Image


def test_a_crop_that_comes_to_fit_is_drawn_anew():
    recipe, image = lp.Compose([lp.Resize((20, 20)), v2.CenterCrop(22)]), picture(3, 30, 40)
    for size in (22, 10, 22, 12):
        recipe.transforms[1].size = (size, size)
        for _ in range(3):
            assert torch.equal(recipe(image), v2.Compose(recipe.transforms)(image))


@pytest.mark.parametrize(
    "policy",
    [lp.RandAugment(3), lp.TrivialAugmentWide(interpolation="bilinear"), lp.AutoAugment(), lp.AugMix()],
    ids=type_name,
)
def test_a_policy_needs_no_kernel_for_each_pair_of_operations(policy, monkeypatch):
    programs, original = set(), running._run_pass

    def noted(task, values, out):
        programs.add((task.work, values[task.images[0]].dtype))
        return original(task, values, out)

    monkeypatch.setattr(running, "_run_pass", noted)
    recipe, image = (
        lp.Compose([lp.RandomResizedCrop(12), policy, *steps(lp, "eval")[2:]]),
        picture(3, 20, 30, dtype=torch.uint8),
    )
    for _ in range(400):
        recipe(image)
    assert 8 <= len(programs) <= 20


def test_every_kind_of_edit_is_noticed():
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
        assert_close(after[0], in_turn(recipe)(image), rtol=0, atol=1e-4)


def test_nested_and_computed_settings_take_effect():
    class Growing(lp.Resize):
        sides = 5
        size = property(lambda self: [self.sides, self.sides], lambda self, size: None)

    inner, growing, image = torch.nn.ModuleList([lp.Resize((9, 9))]), Growing(1), picture(3, 30, 40)
    for member, edit in (
        (v2.RandomApply(inner, 1.0), lambda side: inner.__setitem__(0, lp.Resize((side, side)))),
        (lp.Compose([growing]), lambda side: setattr(growing, "sides", side)),
    ):
        recipe = lp.Compose([member])
        for side in (4, 7):
            edit(side)
            assert [recipe(image).shape for _ in range(4)] == [(3, side, side)] * 4


@pytest.mark.parametrize("name", ["RandomResizedCrop", "CenterCrop", "Resize"])
@pytest.mark.parametrize("size", [20, [20], (20, 12)])
def test_a_size_may_be_set_in_any_form_that_torchvision_takes(name, size):
    ours, theirs, image = getattr(lp, name)(8), getattr(v2, name)(8), picture(3, 30, 40)
    ours.size, theirs.size, ours.space = size, size, "data"
    for transform in (ours, lp.Compose([ours])):
        assert_close(
            [seeded(transform, seed)(image) for seed in range(4)], [seeded(theirs, seed)(image) for seed in range(4)]
        )


def test_settings_from_which_torchvision_derives_others_take_effect_too():
    image = picture(3, 30, 40)
    for make, name, value in (
        (lambda **options: lp.RandomResizedCrop(8, **options), "ratio", (2.0, 3.0)),
        (lambda **options: lp.RandomCrop(40, 9, **options), "fill", 0.5),
        (lambda **options: lp.RandomRotation((30, 30), **options), "fill", 0.5),
    ):
        edited = make()
        setattr(edited, name, value)
        assert torch.equal(seeded(lp.Compose([edited]))(image), seeded(make(**{name: value}))(image))


def members_of(container):
    for place, member in enumerate(container.transforms):
        yield container.transforms, place
        if hasattr(member, "transforms"):
            yield from members_of(member)


def edit_at_random(recipe, draw):
    members, place = draw.choice(list(members_of(recipe)))
    member = members[place]
    if isinstance(getattr(member, "p", None), float) and draw.random() < 0.7:
        member.p = draw.choice([0.0, 1.0])
    elif isinstance(member, (lp.Resize, v2.CenterCrop, lp.RandomResizedCrop)) and draw.random() < 0.7:
        member.size = [draw.randint(9, 24), draw.randint(9, 24)]
    elif isinstance(member, v2.Normalize):
        member.mean[0] = draw.random()
    else:
        members[place] = random_step(draw, 1)


@pytest.mark.filterwarnings("ignore:RandomErasing", "ignore:.*looks already normalised")
@pytest.mark.parametrize("seed", range(400, 425))
def test_random_recipes_samples_and_edits_give_what_the_steps_give(seed):
    recipe, draw = random_chain(seed), random.Random(seed)
    for turn in range(5):
        size = draw.randint(18, 30), draw.randint(18, 30)
        targets = annotations(*size)
        if any(mode in repr(recipe) for mode in ("edge", "reflect", "symmetric")):  # torchvision refuses boxes there.
            targets = {"mask": targets["mask"]}
        sample = {"image": tv_tensors.Image(picture(3, *size)), **dict(draw.sample(list(targets.items()), turn % 2))}
        found, expected = seeded(recipe, turn)(sample), reference(seeded(in_turn(recipe), turn), sample)
        assert_close(found.pop("image"), expected.pop("image"), rtol=0, atol=5e-4)
        assert_close(found, expected, rtol=0, atol=0)
        edit_at_random(recipe, draw)


class Largest(TorchDispatchMode):
    """The most elements that any operator has read or written in real memory."""

    elements = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view and "empty_like" not in str(operator):
            sizes = [x.numel() for x in tree_leaves([args, result]) if isinstance(x, torch.Tensor) and not x.is_meta]
            self.elements = max([self.elements, *sizes])
        return result


@pytest.mark.filterwarnings("ignore:RandomErasing")
@pytest.mark.parametrize(
    "members",
    [
        *[steps(lp, name) for name in ("eval", "SimCLR", "affine", "RandAugment")],
        [lp.AugMix(), lp.GrayBalance("auto"), lp.RandomAdjustSharpness(2)],
        [TO_FLOAT, lp.ElasticTransform(), lp.RandomErasing(value="random"), lp.RandomRotation(30, expand=True)],
        [v2.Resize(500), v2.RandomEqualize(), refuse, lp.LinearLight(v2.Lambda(refuse)), lp.Resize(9)],
    ],
    ids=lambda members: type_name(members[2]),
)
def test_explain_touches_no_pixel(members, monkeypatch):
    image = torch.zeros(3, 1, 1, dtype=torch.uint8).expand(3, 10_000, 10_000)
    mask = [] if any("Aug" in type_name(member) for member in members) else [tv_tensors.Mask(image[0])]
    monkeypatch.setattr(running, "run_task", refuse)
    monkeypatch.setattr(PilSource, "read", refuse)
    for given in (image, TF.to_pil_image(image[:, :300, :400])):
        with Largest() as largest:
            text = lp.Compose([v2.ToImage(), *members]).explain(given, *mask[: given is image])
        assert "Pass 1: " in text
        assert largest.elements < 100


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


def _draws_and_the_next(step, member, samples):
    """What a recipe draws for each sample, and a number that shows where it has left the generator."""
    draw = (lambda sample: step._draw(member, Stream(Sample([sample])))) if step else member.make_params
    found = seeded(lambda: ([draw(list(sample)) for sample in samples], torch.rand(1)))()
    return tree_map(lambda value: value.tolist() if isinstance(value, torch.Tensor) else value, found)


@pytest.mark.parametrize("options", [{}, {"padding": (1, 2, 3, 4)}, {"pad_if_needed": True}])
def test_the_quick_crop_is_torchvisions(options):
    crop, least = v2.RandomCrop((6, 9), **options), 1 if "pad_if_needed" in options else 0
    samples = [[torch.empty(3, 6 - 3 * least + i % 7, 9 - 3 * least + i % 11)] for i in range(200)]
    assert _draws_and_the_next(step_for(crop), crop, samples) == _draws_and_the_next(None, crop, samples)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64, torch.float16])
@pytest.mark.parametrize("form", ["XYXY", "XYWH", "CXCYWH"])
def test_the_quick_iou_crop_is_torchvisions(form, dtype):
    """In small pictures with whole corners, many overlaps equal the least one."""
    crop, samples = v2.RandomIoUCrop(max_scale=0.95, sampler_options=[0.0, 0.25, 0.5, 0.7, 1.0], trials=6), []
    for number in range(120):
        side = 10 if number % 2 else 150
        first, sides = torch.randint(side, (2, number % 5, 2)) * (1 if number % 3 else 0.93)
        corners = tv_tensors.BoundingBoxes(
            torch.cat([first, first + sides], 1), format="XYXY", canvas_size=(side, side)
        )
        boxes = tv_tensors.wrap(v2.ConvertBoundingBoxFormat(form)(corners).to(dtype), like=corners, format=form)
        samples.append([torch.empty(3, side, side), boxes])
    found = _draws_and_the_next(step_for(crop), crop, samples)
    assert found == _draws_and_the_next(None, crop, samples)
    assert sum(map(bool, found[0])) > 20


def test_colour_steps_are_not_computed_for_the_margin_of_a_zoom():
    steps = [lp.ColorJitter(hue=0.2), lp.RandomZoomOut((9, 99, 199), p=1)]
    image = picture(3, 30, 40, dtype=torch.uint8)
    assert "Pass 1: ColorJitter -> [3, 30, 40]" in lp.Compose(steps).explain(image)
    assert_close(seeded(lp.Compose(steps))(image), seeded(v2.Compose(steps))(image), rtol=0, atol=1)


def test_an_iou_crop_joins_the_pass_and_needs_boxes():
    recipe = lp.Compose([lp.RandomZoomOut(p=1), lp.RandomIoUCrop(sampler_options=[0.0]), lp.RandomHorizontalFlip()])
    image = picture(3, 30, 40, dtype=torch.uint8)
    boxes = tv_tensors.BoundingBoxes([[5.0, 5, 30, 25]], format="XYXY", canvas_size=(30, 40))
    assert recipe.explain(image, boxes).count("Pass") == 1
    for seed in range(10):
        found, expected = (seeded(T.Compose(recipe.transforms), seed)(image, boxes) for T in (lp, v2))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    with pytest.raises(TypeError, match="bounding boxes"):
        recipe(image)


@pytest.mark.parametrize("least_overlap", [0.0, 1.0])
def test_an_iou_crop_is_undone(least_overlap):
    """A least overlap of 1 leaves the picture whole."""
    image = picture(3, 30, 40, dtype=torch.uint8)
    boxes = tv_tensors.BoundingBoxes([[5.0, 5, 30, 25]], format="XYXY", canvas_size=(30, 40))
    crop = lp.RandomIoUCrop(sampler_options=[least_overlap])
    (cropped, _), draw = seeded(lp.Compose([crop]).record)(image, boxes)
    box = seeded(crop.make_params)([image, boxes]) or {"top": 0, "left": 0, "height": 30, "width": 40}
    window = np.s_[:, box["top"] : box["top"] + box["height"], box["left"] : box["left"] + box["width"]]
    expected = torch.zeros_like(image)
    expected[window] = image[window]
    assert torch.equal(draw.undo(cropped), expected)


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
