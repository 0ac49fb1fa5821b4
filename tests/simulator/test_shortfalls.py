"""What a sweep does when its fit or its agent falls short, and what it says afterwards."""

import pytest

import qtmjax
from qtmjax.settings import presets
from qtmjax.simulator.inquiry import Inquiry
from qtmjax.storage.checkpoints import Checkpoints
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, small

ENGINE = qtmjax.TwoLevelEngine()
FITTED = ENGINE.replace(u_slew=0.7)  # no real limit, but it rules out the exact way
pytestmark = pytest.mark.xdist_group("small")


def test_a_poor_fit_is_named_and_forbids_calling_a_weight_idle(monkeypatch):
    monkeypatch.setattr("qtmjax.identification.fitting.LEARNING_RATE", 1e-9)
    crippled = small(surrogate={"steps": 256})
    with pytest.warns(UserWarning, match=".") as said:
        front = qtmjax.sweep(FITTED, [0.02, 1], settings=crippled, agent=False)
    assert [str(warning.message) for warning in said] == front.run["warnings"]
    for words in ("the model misses", "refined failed at c = 0.02"):
        assert words in repr(front)


def test_cycles_that_measure_far_from_their_predictions_are_named(monkeypatch):
    play = Inquiry.play

    def weaker(inquiry, purpose, *more):
        runs = play(inquiry, purpose, *more)
        return runs._replace(outputs=runs.outputs / 2) if purpose == "refining" else runs

    monkeypatch.setattr(Inquiry, "play", weaker)
    with pytest.warns(UserWarning, match="predictions and measurements .* differ by 50"):
        qtmjax.sweep(ENGINE, [0.8, 1], settings=SMALL, agent=False)


@pytest.mark.slow
def test_a_sweep_outgrows_a_poor_fit_and_resumes_exactly(tmp_path, monkeypatch):
    """It fits too briefly, and the preset, not the user, says so."""
    poor = small(training={"budget": 16}, surrogate={"steps": 256})
    monkeypatch.setitem(presets.PRESETS, "quick", poor)
    monkeypatch.setattr("qtmjax.identification.identification.TOLERANCE", 0.005)  # on any seed
    monkeypatch.setattr(Checkpoints, "remove", lambda self: None)
    fixed = {"surrogate": {"size": 3}, "measuring": SMALL["measuring"]}
    options = {"settings": fixed, "agent": False, "out": tmp_path}
    front = qtmjax.sweep(FITTED, [0.8, 1], **options)
    assert "the model missed" in front.run["sizing"]["enlarged"][0]
    assert front.run["settings"]["surrogate"]["steps"] > 256
    assert front.run["settings"]["surrogate"]["size"] == 3
    assert qtmjax.evaluate(ENGINE, front.cycle(1)).power > 0.97 * TWO_LEVEL_OPTIMUM
    assert qtmjax.sweep(FITTED, [0.8, 1], resume=True, **options).points == front.points


@pytest.mark.slow
@pytest.mark.parametrize(("given", "trainings"), [({}, [4, 8, 16]), ({"steps": 4}, [4])])
def test_an_agent_that_trails_trains_for_longer_within_the_budget_unless_its_steps_were_given(
    small_run, given, trainings, monkeypatch
):
    brief = small(training={"steps": 4, "budget": 6}, agent={"learning_rate": 1e-9})
    monkeypatch.setitem(presets.PRESETS, "quick", brief)
    settings = {"training": given, "measuring": SMALL["measuring"]}
    with pytest.warns(UserWarning, match="sac is .* short"):
        front = qtmjax.sweep(ENGINE, [0, 0.8, 1], settings=settings)
    assert front.run["settings"]["training"]["steps"] == trainings[-1]
    assert front.curves["step"][-1] == sum(trainings)
    assert len(front.run["sizing"]["enlarged"]) == len(trainings) - 1


@pytest.mark.slow
def test_a_divergence_ends_the_training_at_once_and_no_other_agent_is_trained(
    small_run, monkeypatch
):
    unstable = small(training={"budget": 6}, agent={"learning_rate": 1e30})
    monkeypatch.setitem(presets.PRESETS, "quick", unstable)
    with pytest.warns(UserWarning, match="the training diverged") as said:
        front = qtmjax.sweep(ENGINE, [0, 0.8, 1], settings={"measuring": SMALL["measuring"]})
    assert not any("training.steps" in str(each.message) for each in said)
    assert {(p.status, p.note) for p in front.select("sac")} == {("failed", "diverged")}
    assert list(front.curves["step"]) == [250]
    assert front.run["machine_steps_by_phase"]["training"] == 250 * 3 * 22
    assert not front.run["sizing"]["enlarged"]


@pytest.mark.slow
def test_without_a_search_no_weight_is_called_idle(small_run):
    with pytest.warns(UserWarning, match="sac failed at c = 0.02"):
        front = qtmjax.sweep(ENGINE, [0.02, 0.8, 1], settings=SMALL, steps=4, refine=False)
    assert front.methods == ["sac"] and "made no search" in front.points[0].note
