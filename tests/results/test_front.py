import dataclasses
import json

import numpy as np
import pytest

import qtmjax
from qtmjax.api.front import Front
from qtmjax.cycles.fluctuations import Variance
from qtmjax.cycles.scoring import Score
from qtmjax.files.arrays import FORMAT
from qtmjax.results import statistics, store
from qtmjax.results.points import Point, scored
from tests.support import ROOT

ENGINE = qtmjax.TwoLevelEngine()
GOOD, BAD = (qtmjax.Cycle(u, ["hot", "cold"]) for u in ([0.81, 0.57], [0.4, 0.9]))


@pytest.fixture
def front():
    cycles = [GOOD, BAD, None, qtmjax.Cycle([0.5], ["none"])]
    points = [
        point
        for seed, cycle in enumerate(cycles)
        for point in scored(
            ENGINE, "sac", seed, [((1.0, 0.0), cycle)], lambda preference: "it was not searched"
        )
    ]
    return Front.of(ENGINE, points, {})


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
    points = [
        Point("sac", 1, 0, GOOD, Score((p / eta, p - p / eta), 1, ENGINE)) for p, eta in pairs
    ]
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


def test_scoring_showing_and_saving_a_front_count_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(qtmjax.TwoLevelEngine, "counted_period", lambda *_: pytest.fail("counted"))
    again = Front.of(ENGINE, scored(ENGINE, "sac", 0, [((1.0, 0.0), GOOD)]), {})
    repr(again), again.to_xarray(), again.hypervolume(), store.write(again, tmp_path)
    assert "variance" not in (tmp_path / "cycles.json").read_text()


def test_a_variance_that_was_read_is_stored_and_so_is_the_reason_for_none(front, tmp_path):
    good, bad, *_ = front.points
    uncountable = dataclasses.replace(good.score, _variance=Variance(None, "a reason"))
    points = good, bad, dataclasses.replace(good, seed=2, score=uncountable)
    expected = good.score.power_variance, good.score.uncertainty_ratio
    store.write(dataclasses.replace(front, points=points), tmp_path)
    store.write(qtmjax.load(tmp_path), tmp_path)
    read, unread, none = (point.score for point in qtmjax.load(tmp_path).points)
    assert (read.power_variance, read.uncertainty_ratio) == expected > (0, 0)
    assert unread.power_variance is None and "not stored" in unread.variance_note
    assert (none.power_variance, none.variance_note) == (None, "a reason")


def test_results_of_format_1_have_no_variance():
    score = qtmjax.load(ROOT / "tests/stored/format-1/results").summary()[-1].best.score
    assert score.power > 0
    assert (score.power_variance, score.uncertainty_ratio) == (None, None)
    assert "evaluate the cycle" in score.variance_note
