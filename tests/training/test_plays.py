"""Playing a noisy machine's cycles many times, so that the best wins and not the luckiest."""

import jax
import numpy as np
import pytest

import qtmjax
from qtmjax.api.preparation import prepared
from qtmjax.api.request import Request
from qtmjax.probing.actions import neutral
from qtmjax.probing.runs import Runs
from qtmjax.training import stages
from qtmjax.training.workspace import Workspace
from tests.support import TwoLevelApparatus, trainer_for

ENGINE = qtmjax.TwoLevelEngine()
NOISY = qtmjax.Noisy(ENGINE, flux=0.01)


def plays_by_phase(machine, **options):
    measuring = (s for s in trainer_for(machine, **options).stages if s.function is stages.measure)
    return {stage.phase: int(stage.traced[1]) for stage in measuring}


def test_cycles_are_replayed_only_where_readings_are_noisy_and_steps_are_not_spared():
    plays = plays_by_phase(NOISY)
    assert plays["exploring"] == plays["fitting"] == 1 < plays["extracting"] == plays["refining"]
    assert set(plays_by_phase(ENGINE).values()) == {1}
    assert set(plays_by_phase(NOISY, settings={"training": {"rehearse": True}}).values()) == {1}


def test_each_play_has_its_own_noise():
    preparation = prepared(Request.checked(NOISY, {}, [1]))
    task, settings = preparation.tasks[0].in_float32(), preparation.settings
    runs = Runs(neutral(task.space, 256, 16), np.zeros((256, 16, 2), np.float32))
    work = Workspace(*[None] * len(Workspace._fields))._replace(latest=runs)
    measure = jax.jit(lambda plays: stages.measure(task, settings, work, 0, plays)[0].latest)
    once, often = (measure(plays).objectives.std(1).mean(0) for plays in (1, 16))
    np.testing.assert_allclose(once / often, 4, rtol=0.1)


def test_a_learner_refuses_plays_that_it_would_not_make():
    with pytest.raises(qtmjax.InputError, match="plays each cycle once"):
        qtmjax.Learner(**TwoLevelApparatus.terms, c=1, settings={"measuring": {"plays": 2}})
