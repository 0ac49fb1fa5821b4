"""What a sweep does when its checks find something short, and what it says afterwards."""

import numpy as np
import pytest

import qtmjax
from qtmjax.api import verdict
from qtmjax.runtime.checkpoints import Checkpoints
from qtmjax.training import cycle_stages, enlarging, presets
from qtmjax.training.findings import Findings
from qtmjax.training.programme import PARTS, Leg, programme
from qtmjax.training.settings import Settings
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, trainer_for

ENGINE = qtmjax.TwoLevelEngine()
ALL_IS_WELL = {
    "filter_error": 0.001, "agent_share": 0.99, "worst_share": 0.9,
    "rise": 0, "mismatch": 0.001, "unkept": 0,
    "cramped": 0, "measured": [0, 1], "agent": [0, 1], "promising": [False, True],
}  # fmt: skip


def found(**changes):
    return Findings(**{name: np.array([v]) for name, v in (ALL_IS_WELL | changes).items()})


def next_legs(after, changes, given=(), **training):
    settings = Settings().updated({"training": training})
    done = [Leg(part, settings) for part in PARTS[: PARTS.index(after) + 1]]
    enlarger = enlarging.Enlarger(Settings(), given)
    return enlarger.next_legs(done, found(**changes), finished=after == PARTS[-1])


@pytest.mark.parametrize(
    ("after", "changes", "part", "setting", "value"),
    [
        ("fitting", {"filter_error": 0.1}, "fitting", "filter.size", 12),
        ("refining", {"cramped": 0.6}, "refining", "measuring.longest_period", 128),
        ("refining", {"rise": 0.02}, "refining", "refinement.rounds", 2),
        ("refining", {"unkept": 0.2}, "refining", "refinement.rounds", 2),
        ("refining", {"agent_share": 0.5}, "training", "training.steps", 18_750),
        ("refining", {"agent_share": 0.95}, "practising", "training.steps", 20_000),
        ("refining", {"worst_share": 0.5}, "training", "training.steps", 15_000),
    ],
)
def test_what_is_short_grows_unless_it_was_given_or_the_budget_is_spent(
    after, changes, part, setting, value
):
    first, *_ = next_legs(after, changes)
    table, name = setting.split(".")
    assert (first.part, getattr(getattr(first.settings, table), name)) == (part, value)
    assert first.why
    given = [setting, "filter.width", "filter.steps"]
    assert not next_legs(after, changes, given)
    assert not next_legs(after, changes, budget=1.05)


@pytest.mark.parametrize(
    ("changes", "tried"),
    [
        ({"agent_share": 0.9}, [("practising", 1), ("practising", 1), ("training", 2)]),
        ({"worst_share": 0.5}, [("training", 1), ("training", 2)]),
    ],
)
def test_cheap_remedies_come_first_and_a_cautious_agent_last(changes, tried):
    brief = Settings().updated({"training": {"steps": 7500}, "agent": {"twins": 1}})
    done, enlarger = [Leg(part, brief) for part in PARTS], enlarging.Enlarger(Settings(), ())
    for _ in tried:
        done += enlarger.next_legs(done, found(**changes), finished=True)
    assert [(leg.part, leg.settings.agent.twins) for leg in done[len(PARTS) :]] == tried


def test_the_filter_refits_more_under_an_agent_that_follows_a_failed_one():
    (leg,) = next_legs("refining", {"agent_share": 0.5})
    assert leg.settings.filter.refit == 512


def test_practice_goes_on_from_the_step_at_which_training_ended():
    settings = Settings().updated({"training": {"steps": 2500}})
    longer = settings.updated({"training": {"steps": 4000}})
    stages = programme([Leg("training", settings), Leg("practising", longer)], 1)
    chunks = [(stage.traced[0], stage.training_steps) for stage in stages if stage.training_steps]
    assert chunks == [(0, 500), (500, 1000), (1500, 1000), (2500, 1000), (3500, 500)]
    assert stages[-1].function is cycle_stages.choose_periods


@pytest.mark.parametrize("after", PARTS)
def test_a_good_run_gets_nothing_more_and_no_warning(after):
    assert not next_legs(after, {})
    assert not list(verdict.doubts(found(), Settings()))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"filter_error": 0.1}, "the filter misses"),
        ({"mismatch": 0.1}, "predictions and measurements"),
        ({"unkept": 0.1}, "promises 10% more"),
        ({"rise": 0.02}, "still rising"),
        ({"cramped": 0.6}, "longest period"),
    ],
)
def test_each_doubt_is_told_and_forbids_calling_a_weight_idle(changes, words):
    (doubt,) = verdict.doubts(found(**changes), Settings())
    assert words in doubt
    assert words in verdict.why_not_idle(found(**changes), Settings(), 0, noisy=False)


def test_idle_needs_a_search_on_clean_readings_that_promises_nothing():
    unrefined = Settings().updated({"refinement": {"rounds": 0}})
    assert verdict.why_not_idle(found(), Settings(), 0, noisy=False) is None
    assert "noise" in verdict.why_not_idle(found(), Settings(), 0, noisy=True)
    assert "no search" in verdict.why_not_idle(found(), unrefined, 0, noisy=False)
    promising = found(promising=[True, True])
    assert "promises" in verdict.why_not_idle(promising, Settings(), 0, noisy=False)


@pytest.mark.xdist_group("small")
def test_a_sweep_outgrows_a_poor_start_and_resumes_exactly(small_run, tmp_path, monkeypatch):
    """Its filter is fitted too briefly, and the preset, not the user, says so."""
    poor = {"training": {"budget": 4}, "filter": {"size": 1, "steps": 256, "learning_rate": 1e-3}}
    preset = {table: SMALL[table] | poor.get(table, {}) for table in SMALL}
    monkeypatch.setitem(presets.PRESETS, "quick", preset)
    monkeypatch.setattr(Checkpoints, "remove", lambda self: None)
    front = qtmjax.sweep(ENGINE, [0, 0.8, 1], out=tmp_path)
    assert "a larger filter" in front.run["sizing"]["enlarged"][0]
    assert front.run["settings"]["filter"]["size"] > 1
    assert qtmjax.evaluate(ENGINE, front.cycle(1)).power > 0.97 * TWO_LEVEL_OPTIMUM
    assert qtmjax.sweep(ENGINE, [0, 0.8, 1], out=tmp_path, resume=True).points == front.points


@pytest.mark.xdist_group("small")
def test_longer_periods_and_a_new_agent_keep_what_was_measured(small_run):
    trainer = trainer_for(ENGINE, c=[0, 0.8, 1], settings=SMALL)
    while not trainer.done:
        trainer.advance()
    before = trainer.layout.gather(trainer.work)
    longer = trainer.settings.updated({"measuring": {"longest_period": 32}})
    trainer.replan([Leg("training", longer)])
    after = trainer.layout.gather(trainer.work)
    assert not trainer.done
    np.testing.assert_array_equal(after.tape.objectives, before.tape.objectives)
    np.testing.assert_array_equal(after.refined_objectives, before.refined_objectives)
    np.testing.assert_array_equal(after.refined_cycles.x[:, :, :16], before.refined_cycles.x)
    assert after.archive.outputs.shape[2] == 32
    assert (after.learned.centre == 0).all() != (before.learned.centre == 0).all()
