"""The benchmarks still run, and their contenders agree. Nothing here is timed."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks import balance, casts, files, own_steps, recipes, video
from benchmarks.jobs import JOBS, Job, Peer
from benchmarks.speed import check_agreement, photographs
from benchmarks.timing import medians
from lpytorch import functional as LF


@pytest.mark.parametrize("name", JOBS)
def test_contenders_agree(name, device):
    job = JOBS[name](photographs(2, 224, 224).to(device))
    assert any(peer.tolerance is not None for peer in job.peers)
    check_agreement(name, job)


def test_a_disagreement_stops_the_benchmark():
    image = photographs(1, 8, 8)
    with pytest.raises(SystemExit, match="differs"):
        check_agreement("job", Job([lambda: image], [Peer("wrong", [lambda: image // 2], tolerance=1)]))


def test_timing_ends_when_every_call_is_too_slow_to_repeat():
    made = []
    assert len(medians([lambda: made.append(1)], seconds=0, patience=0)) == 1
    assert 1 <= len(made) <= 2


def test_doing_nothing_leaves_all_of_a_cast_and_moves_nothing():
    images, nothing = list(photographs(1, 32, 32)), balance.CONTENDERS["doing nothing"]
    assert balance.laid_over_scores(nothing, images) == pytest.approx((1, 0), abs=1e-5)
    assert balance.camera_scores(nothing, [casts.scene_of_photograph(images[0])]) == pytest.approx((1, 0), abs=1e-5)


@pytest.mark.parametrize("name", recipes.NAMES + recipes.VARIANTS)
def test_recipes_agree_with_torchvisions(name):
    image = recipes.mixed_photographs(1)[0]
    recipes.check_agreement(name, image)
    if name != "RandAugment":
        found = recipes.albumentations_recipe(name)(recipes.as_arrays(recipes.sample_for(name, image)))
        assert (found["image"] if isinstance(found, dict) else found).shape == (3, 224, 224)


def test_video_contenders_agree():
    assert len(video.contenders(216, 384)) == 3


def test_file_contenders_agree():
    ours, *theirs = [contender(files.jpeg_files()[0]) for contender in files.contenders("eval")]
    assert all((ours - other).abs().mean() < 0.1 for other in theirs)


def test_own_steps_agree_with_their_peers():
    image, table = photographs(1, 32, 32), torch.rand(5, 5, 5, 3)
    assert_close(*[recipe(image) for recipe in own_steps.fading_recipes()], rtol=0, atol=1)
    assert_close(LF.apply_lut(image / 255, table, "trilinear"), own_steps.by_grid_sample(image / 255, table))
