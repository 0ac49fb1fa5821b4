"""The survey against closed forms, and the sizes that follow from it."""

import numpy as np
import pytest

import qtmjax
from qtmjax.api.preparation import prepared
from qtmjax.api.request import Request
from qtmjax.training import black_box, sizing

FINE = qtmjax.TwoLevelEngine(dt=0.01)


def survey_of(machine, **noise):
    return black_box.surveyed(qtmjax.Noisy(machine, **noise).in_own_units())[0]


def settings_for(machine, **tables):
    return prepared(Request.checked(machine, {}, settings=tables)).settings


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("dt", [0.1, 0.01, 0.002])
def test_the_memory_is_the_time_of_relaxation(dt, noise):
    in_contact = 2 / 3  # of the time, under random actions
    memory = survey_of(qtmjax.TwoLevelEngine(dt=dt), flux=noise).memory
    assert memory == pytest.approx(1 / (in_contact * dt), rel=0.4)


def test_a_hold_costs_next_to_nothing_and_follows_the_step():
    holds = [survey_of(FINE.replace(dt=dt)).hold for dt in (0.5, 0.01, 0.0025)]
    assert holds[0] == 1 < holds[1] < holds[2] / 2
    half_stroke = holds[1] * 0.01 / 2
    assert np.tanh(half_stroke) / half_stroke > 0.997  # the power, beside that of a fast drive


def test_a_slow_decay_does_not_hide_a_fast_oscillation():
    found = survey_of(qtmjax.QubitFridge(g_hot=0.05, g_cold=0.05))
    assert (found.memory > 80, found.hold) == (True, 1)


def test_a_long_memory_gets_long_runs_and_periods():
    plain, slow = (settings_for(qtmjax.QubitFridge(g_hot=g, g_cold=g)) for g in (1, 0.05))
    assert (plain.measuring.run_length, plain.measuring.longest_period) == (512, 64)
    assert slow.measuring.run_length >= 1024
    assert slow.measuring.longest_period >= 128
    assert slow.filter.window > plain.filter.window


@pytest.mark.parametrize(
    "tables",
    [
        {"measuring": {"hold": 2}},
        {"measuring": {"hold": 1, "run_length": 320}},
        {"measuring": {"longest_period": 10}, "filter": {"window": 32, "steps": 7}},
        {"measuring": {"hold": 1}, "filter": {"window": 128}},
        {"training": {"rehearse": True, "environments": 3}},
        {"training": {"restarts": 0.1, "replay": 100}},
    ],
)
def test_a_setting_that_was_given_wins(tables):
    settings = settings_for(FINE, **tables)
    for table, values in tables.items():
        assert {name: getattr(getattr(settings, table), name) for name in values} == values


def test_a_period_that_was_limited_counts_plain_steps():
    assert settings_for(FINE, measuring={"longest_period": 10}).measuring.hold == 1


@pytest.mark.parametrize(("step_cost", "rehearses"), [(0.1, False), (1000, True)])
def test_only_dear_steps_are_rehearsed(step_cost, rehearses):
    machine = qtmjax.TwoLevelEngine()
    asked, space = Request.checked(machine, {}).settings, black_box.action_space(machine)
    training = sizing.sized(asked, (), [survey_of(machine)], space, 2, step_cost).training
    assert training.rehearse == rehearses
    assert rehearses or 2 * training.environments >= asked.agent.batch / 2


@pytest.mark.parametrize("unit", [1e-25, np.pi, 1e12])
def test_measured_scales_change_only_by_their_dimension(unit):
    def scales(s):
        rates = {"e0": 2.5 * s, "gamma_hot": s, "gamma_cold": s}
        times = {"beta_hot": 1 / s, "beta_cold": 2 / s, "dt": 0.01 / s}
        machine = black_box.with_scales(FINE.replace(**rates, **times, p0=None, sigma0=None))
        return machine.p0 / s**2, machine.sigma0 / s

    assert scales(unit) == pytest.approx(scales(1), rel=1e-9)
    assert 0.9 < scales(unit)[0] / 0.00928843 <= 1.005  # the most power at any speed
