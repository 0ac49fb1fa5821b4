"""The sizes that follow from a survey."""

import pytest

import qtmjax
from qtmjax.api.preparation import prepared
from qtmjax.api.request import Request
from qtmjax.terms import action_space
from qtmjax.training import sizing
from tests.support import survey_of

FINE = qtmjax.TwoLevelEngine(dt=0.01)


def settings_for(machine, **tables):
    return prepared(Request.checked(machine, {}, settings=tables)).settings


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
    asked, space = Request.checked(machine, {}).settings, action_space(machine)
    training = sizing.sized(asked, (), [survey_of(machine)], space, 2, step_cost).training
    assert training.rehearse == rehearses
    assert rehearses or 2 * training.environments >= asked.agent.batch / 2
