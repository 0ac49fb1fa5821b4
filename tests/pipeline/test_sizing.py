"""The sizes that follow from a survey."""

import numpy as np
import pytest

import qtmjax
from qtmjax.pipeline import sizing
from qtmjax.settings.tables import Settings
from qtmjax.problem import ActionSpace
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request

FINE = qtmjax.TwoLevelEngine(dt=0.01)


def settings_for(machine, **tables):
    return prepared(Request.checked(machine, {}, settings=tables)).settings


def test_a_long_memory_gets_long_runs_and_periods():
    plain, slow = (settings_for(qtmjax.QubitFridge(g_hot=g, g_cold=g)) for g in (1, 0.05))
    assert (plain.measuring.run_length, plain.measuring.longest_period) == (512, 64)
    assert slow.measuring.run_length >= 1024
    assert slow.measuring.longest_period >= 128
    assert slow.surrogate.window > plain.surrogate.window


@pytest.mark.parametrize(
    "tables",
    [
        {"measuring": {"hold": 2}},
        {"measuring": {"hold": 1, "run_length": 320}},
        {"measuring": {"longest_period": 10}, "surrogate": {"window": 32, "steps": 7}},
        {"measuring": {"hold": 1}, "surrogate": {"window": 128}},
        {"training": {"on_surrogate": True, "environments": 3}},
        {"training": {"replay": 100}},
    ],
)
def test_a_setting_that_was_given_wins(tables):
    settings = settings_for(FINE, **tables)
    for table, values in tables.items():
        assert {name: getattr(getattr(settings, table), name) for name in values} == values


def test_a_period_that_was_limited_counts_plain_steps():
    assert settings_for(FINE, measuring={"longest_period": 10}).measuring.hold == 1


TRAITS = sizing.Traits(ActionSpace(1, 3), weights=2)


def sized(**traits):
    return sizing.sized(Settings(), (), TRAITS._replace(**traits))


@pytest.mark.parametrize(("step_cost", "on_surrogate"), [(0.1, False), (1000, True)])
def test_only_dear_steps_are_left_to_the_surrogate(step_cost, on_surrogate):
    training = sized(step_cost=step_cost).training
    assert training.on_surrogate == on_surrogate
    assert on_surrogate or 2 * training.environments >= Settings().agent.batch


def test_an_apparatus_explores_as_much_as_its_steps_allow_up_to_what_a_sweep_does():
    explored = [
        sized(step_cost=np.inf, spare_runs=spare).measuring.exploration_runs
        for spare in (0, 100, 10**6)
    ]
    assert explored[0] < explored[1] <= explored[0] + 100
    assert explored[2] == sized().measuring.exploration_runs


def test_the_prior_grows_with_the_noise_and_fades_with_more_readings():
    def decay(noise, spare_runs):
        return sized(step_cost=np.inf, noise=noise, spare_runs=spare_runs).surrogate.weight_decay

    assert decay(0, 0) == 0 < decay(1, 10**6) < decay(1, 0) < decay(2, 0)
