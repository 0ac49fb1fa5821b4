"""Playing a noisy machine's cycles many times, so that the best wins and not the luckiest."""

import jax
import numpy as np
import pytest

import qtmjax
from qtmjax.pipeline import stages
from qtmjax.pipeline.workspace import Workspace
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.steps.actions import neutral
from qtmjax.surrogate.runs import Runs
from tests.support import TwoLevelApparatus, trainer_for

ENGINE = qtmjax.TwoLevelEngine()
NOISY = qtmjax.Noisy(ENGINE, flux=0.01)


def repeats_by_activity(machine, **options):
    measuring = (s for s in trainer_for(machine, **options).stages if s.function is stages.measure)
    return {stage.activity: int(stage.traced[1]) for stage in measuring}


def test_cycles_are_replayed_only_where_readings_are_noisy_and_steps_are_not_spared():
    repeats = repeats_by_activity(NOISY)
    assert (
        repeats["exploring"]
        == repeats["fitting"]
        == 1
        < repeats["extracting"]
        == repeats["refining"]
    )
    assert set(repeats_by_activity(ENGINE).values()) == {1}
    assert set(
        repeats_by_activity(NOISY, settings={"training": {"on_surrogate": True}}).values()
    ) == {1}


def test_each_play_has_its_own_noise():
    preparation = prepared(Request.checked(NOISY, {}, [1]))
    task, settings = preparation.tasks[0].in_float32(), preparation.settings
    runs = Runs(neutral(task.space, 256, 16), np.zeros((256, 16, 2), np.float32))
    work = Workspace(*[None] * len(Workspace._fields))._replace(latest=runs)
    measure = jax.jit(lambda repeats: stages.measure(task, settings, work, 0, repeats)[0].latest)
    once, often = (measure(repeats).objectives.std(1).mean(0) for repeats in (1, 16))
    np.testing.assert_allclose(once / often, 4, rtol=0.1)


def test_a_learner_refuses_plays_that_it_would_not_make():
    with pytest.raises(qtmjax.InputError, match="plays each cycle once"):
        qtmjax.Learner(**TwoLevelApparatus.terms, c=1, settings={"measuring": {"repeats": 2}})
