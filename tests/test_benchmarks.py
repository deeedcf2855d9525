"""The benchmarks still run, and their contenders agree. Nothing here is timed."""

import pytest

from benchmarks import balance, casts
from benchmarks.jobs import JOBS, Job, Peer
from benchmarks.speed import check_agreement, photographs
from benchmarks.timing import medians
from tests.helpers import run_python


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


def test_the_quality_score_is_zero_for_a_perfect_result():
    images = list(photographs(1, 32, 32))
    nothing = balance.CONTENDERS["doing nothing"]
    assert balance.score(nothing, images, casts.lights("fitting")[:1] ** 0) == "0.0° / 0.0"
    assert balance.score(nothing, images, casts.lights("fitting")).startswith("16.7°")


@pytest.mark.exhaustive
def test_the_counted_launches_are_those_in_the_docs():
    pytest.importorskip("triton")
    rows = [line.split("|") for line in run_python("-m", "benchmarks.traffic").stdout.splitlines() if "sRGB" in line]
    assert [[cell.strip() for cell in row[2:4]] for row in rows] == [["1 / 24", "1 / 36"]] * 3
