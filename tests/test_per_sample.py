import copy

import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from lpytorch import functional as LF
from tests.helpers import (
    geometric_transforms,
    picture,
    random_transforms,
    reference,
    seeded,
    type_name,
    value_and_gradient,
)

random = pytest.mark.parametrize("transform", random_transforms(per_sample=True), ids=type_name)
geometric = pytest.mark.parametrize("transform", geometric_transforms(per_sample=True), ids=type_name)


@random
@pytest.mark.sweep
def test_items_differ_and_frames_do_not(transform, backend, device):
    clips = tv_tensors.Video(picture(3, 16, 18, device=device).expand(3, 2, 3, 16, 18))
    result = seeded(transform)(clips)
    assert_close(result[:, 0], result[:, 1])
    assert len(result.flatten(1).unique(dim=0)) == 3
    assert_close(result, reference(seeded(transform), clips), rtol=0, atol=1e-4)
    assert_close(seeded(transform)(clips[:, 0]), result[:, 0])
    one_clip = transform(tv_tensors.Video(clips[0]))
    assert_close(one_clip[0], one_clip[1])


@pytest.mark.parametrize("transform", random_transforms(), ids=type_name)
def test_one_draw_serves_the_batch_by_default(transform):
    result = transform(picture(3, 16, 18).expand(2, 3, 16, 18))
    assert torch.equal(result[0], result[1])


@random
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16], ids=str)
def test_dtypes_layout_and_empty_batches(transform, dtype, device):
    batch = picture(3, 3, 16, 18, dtype=dtype, device=device).contiguous(memory_format=torch.channels_last)
    result = transform(batch)
    assert result.dtype == dtype
    assert result.is_contiguous(memory_format=torch.channels_last)
    assert transform(batch[:0]).shape == (0, *result.shape[1:])


@random
def test_gradients(transform):
    batch = picture(2, 3, 10, 12, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(seeded(transform), batch, fast_mode=True)


@geometric
def test_masks_follow_their_images(transform, device):
    labels = torch.randint(1, 200, (4, 5, 6), device=device).repeat_interleave(6, 1).repeat_interleave(6, 2)
    transform = copy.deepcopy(transform)
    transform.interpolation = "nearest"
    image, flat, stacked = transform(
        tv_tensors.Image(labels[:, None].to(torch.uint8)),
        tv_tensors.Mask(labels),
        tv_tensors.Mask(labels[:, None].expand(4, 2, 30, 36)),
    )
    assert (type(flat), flat.dtype) == (tv_tensors.Mask, torch.int64)
    assert torch.equal(flat, image[:, 0].long())
    assert torch.equal(stacked[:, 1], flat)


def test_masks_have_their_own_fill():
    transform = lp.RandomRotation((40, 50), fill={tv_tensors.Mask: 255, "others": 0}, per_sample=True)
    image, mask = transform(
        tv_tensors.Image(torch.ones(2, 3, 9, 9)), tv_tensors.Mask(torch.ones(2, 9, 9, dtype=torch.uint8))
    )
    assert (image[..., 0, 0] == 0).all()
    assert mask.unique().tolist() == [1, 255]


@geometric
def test_boxes_need_a_single_item(transform):
    boxes = tv_tensors.BoundingBoxes([[2.0, 2, 9, 9]], format="XYXY", canvas_size=(16, 18))
    with pytest.raises(ValueError, match="BoundingBoxes cannot be matched"):
        transform(picture(2, 3, 16, 18), boxes)
    with pytest.raises(ValueError, match=r"masks of shape \[2"):
        transform(picture(2, 3, 16, 18), tv_tensors.Mask(torch.zeros(16, 18)))
    assert not torch.equal(transform(picture(1, 3, 16, 18), boxes)[1], boxes)


@pytest.mark.parametrize("index", range(5))
def test_per_sample_draws_are_distributed_like_torchvisions(index):
    ramps = torch.stack(
        [*torch.meshgrid(torch.linspace(0, 1, 20), torch.linspace(0, 1, 26), indexing="ij"), torch.ones(20, 26)]
    )
    together = geometric_transforms(per_sample=True)[index](ramps.expand(1000, -1, -1, -1))
    single = geometric_transforms()[index]
    apart = torch.stack([single(ramps) for _ in range(1000)])
    assert (together.mean(0) - apart.mean(0)).abs().mean() < 0.015
    assert (together.std(0) - apart.std(0)).abs().mean() < 0.015


def test_a_crop_that_never_fits_is_central():
    batch = picture(2, 3, 8, 100)
    found = lp.RandomResizedCrop(8, scale=(0.9, 1), ratio=(1, 1), per_sample=True)(batch)
    assert_close(found, LF.resized_crop(batch, 0, 46, 8, 8, 8))


def test_perspective_chooses_items_with_probability_p():
    batch = picture(400, 1, 12, 12, dtype=torch.uint8)
    unchanged = (lp.RandomPerspective(p=0.25, per_sample=True)(batch) == batch).flatten(1).all(1)
    assert 0.68 < unchanged.float().mean() < 0.82


def test_a_batch_cannot_expand():
    with pytest.raises(ValueError, match="one size"):
        lp.RandomRotation(10, expand=True, per_sample=True)


def changed_items(result, batch):
    return (result != batch).flatten(1).any(1)


@pytest.mark.parametrize(
    "transform",
    [
        lp.RandomHorizontalFlip(0.3, per_sample=True),
        lp.RandomVerticalFlip(0.3, per_sample=True),
        lp.RandomGrayscale(0.3, per_sample=True),
        lp.RandomErasing(0.3, per_sample=True),
        lp.RandomErasing(0.3, value="random", per_sample=True),
        lp.RandomApply([lp.ColorJitter(0.3, 0.3), lp.GaussianBlur(3)], 0.3, per_sample=True),
        lp.RandomApply([v2.RandomInvert(1.0)], 0.3, per_sample=True),
        lp.Compose([v2.RandomHorizontalFlip(0.3)], per_sample=True),
        lp.Compose([v2.RandomInvert(0.3)], per_sample=True),
        lp.Compose([v2.RandomApply([lp.Grayscale(3)], 0.3)], per_sample=True),
        lp.Compose([v2.RandomChoice([v2.Identity(), v2.RandomInvert(1.0)], [7, 3])], per_sample=True),
    ],
    ids=repr,
)
def test_each_item_has_its_own_coin_and_the_others_keep_their_bits(transform, device):
    batch = picture(500, 3, 8, 9, device=device)
    assert 0.23 < changed_items(transform(batch), batch).float().mean() < 0.37


@pytest.mark.parametrize("mode", ["constant", "edge", "reflect", "symmetric"])
def test_per_sample_moves_are_torchvisions_and_masks_follow(mode, backend, device):
    image = torch.randperm(250)[:120].view(1, 10, 12).to(torch.uint8)
    moves = [v2.RandomHorizontalFlip(), v2.RandomCrop((12, 13), 2, padding_mode=mode), v2.RandomVerticalFlip()]
    batch = image.expand(24, 1, 10, 12).to(device)
    found, masks = lp.Compose(moves, per_sample=True)(tv_tensors.Image(batch), tv_tensors.Mask(batch[:, 0].long()))
    assert torch.equal(masks, found[:, 0].long())
    possible = {tuple(v2.Compose(moves)(image).flatten().tolist()) for _ in range(1500)}
    assert (
        len({tuple(item.flatten().tolist()) for item in found} & possible) == len(found.flatten(1).unique(dim=0)) > 10
    )


def test_per_sample_erasing_is_distributed_like_torchvisions():
    ones, options = torch.ones(1500, 1, 12, 20), {"p": 0.8, "ratio": (0.3, 1.0)}
    together = lp.RandomErasing(**options, per_sample=True)(ones)
    apart = torch.stack([v2.RandomErasing(**options)(item) for item in ones])
    assert (together.mean(0) - apart.mean(0)).abs().mean() < 0.015


def test_a_per_sample_recipe_is_its_per_sample_members_in_turn(backend, device):
    def members(**options):
        jitter = lp.RandomApply([lp.ColorJitter(0.3, 0.3, 0.3, 0.05, **options)], 0.7, **options)
        flips = [lp.RandomVerticalFlip(**options), lp.RandomCrop(14, 1, **options), lp.RandomHorizontalFlip(**options)]
        return [
            *flips,
            lp.RandomResizedCrop(10, **options),
            *flips[2:],
            jitter,
            lp.RandomGrayscale(0.4, **options),
            lp.GaussianBlur(3, **options),
        ]

    batch = picture(5, 3, 16, 18, device=device)
    found = value_and_gradient(seeded(lp.Compose(members(), per_sample=True)), batch)
    assert_close(
        found, reference(value_and_gradient, seeded(v2.Compose(members(per_sample=True))), batch), rtol=1e-3, atol=1e-4
    )


def test_steps_for_some_items_must_keep_the_size():
    with pytest.raises(ValueError, match="keep their shape"):
        lp.RandomApply([lp.Resize(4)], per_sample=True)(picture(2, 3, 8, 8))
    with pytest.raises(ValueError, match="one size"):
        lp.Compose([lp.RandomResize(4, 40)], per_sample=True)(picture(9, 3, 8, 8))
