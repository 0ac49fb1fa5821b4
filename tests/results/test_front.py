import dataclasses
import json

import numpy as np
import pytest

import qtmjax
from qtmjax.api.common import front_of
from qtmjax.cycles.scoring import Score
from qtmjax.files.arrays import FORMAT
from qtmjax.results import statistics
from qtmjax.results.points import Point, scored

ENGINE = qtmjax.TwoLevelEngine()
GOOD, BAD = (qtmjax.Cycle(u, ["hot", "cold"]) for u in ([0.81, 0.57], [0.4, 0.9]))


@pytest.fixture
def front():
    cycles = [GOOD, BAD, None, qtmjax.Cycle([0.5], ["none"])]
    points = [
        point
        for seed, cycle in enumerate(cycles)
        for point in scored(ENGINE, "sac", seed, [(1.0, cycle)], lambda c: "it was not searched")
    ]
    return front_of(ENGINE, points, {})


def test_failures_are_kept_and_count_in_the_mean(front):
    assert [p.status for p in front.points] == ["ok", "failed", "failed", "failed"]
    returns = [qtmjax.evaluate(ENGINE, cycle)["return"] for cycle in (GOOD, BAD)] + [0, 0]
    (row,) = front.summary()
    assert (row.runs, row.failed) == (4, 3)
    assert (row.mean, row.spread) == pytest.approx((np.mean(returns), np.std(returns, ddof=1)))
    assert "(3 failed)" in repr(front)
    assert front.to_xarray().sel(found_by="sac", c=1).efficiency.count() == 1


def test_the_non_dominated_set_and_its_hypervolume():
    pairs = [(1, 0.4), (2, 0.1), (3, 0.2)]
    points = [Point("sac", 1, 0, GOOD, Score(p / eta, p - p / eta, 1, ENGINE)) for p, eta in pairs]
    assert statistics.non_dominated(points) == [points[0], points[2]]
    assert statistics.hypervolume(points, 2, 0.5) == pytest.approx(0.4 + 2 * 0.2)


def test_saving_keeps_failures_and_never_overwrites_unasked(front, tmp_path):
    front.save(tmp_path)
    assert qtmjax.load(tmp_path).points == front.points
    with pytest.raises(qtmjax.InputError, match="already holds results"):
        front.save(tmp_path)
    dataclasses.replace(front, points=front.points[:1]).save(tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("cycles/*"))) == 1


def test_a_newer_format_is_refused(front, tmp_path):
    (tmp_path / "cycles.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(qtmjax.InputError, match="upgrade qtmjax"):
        qtmjax.load(tmp_path)
