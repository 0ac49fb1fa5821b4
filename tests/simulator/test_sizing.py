"""The sizes that follow from what is known of a machine."""

import pytest

import qtmjax
from qtmjax.machines.black_box import BlackBox
from qtmjax.simulator import assignments, preparation
from qtmjax.simulator.request import Request

FINE = qtmjax.TwoLevelEngine(dt=0.01)


def settings_for(machine, **tables):
    """Return those with which the agent would train."""
    request = Request.checked(machine, {}, settings=tables)
    (inquiry,) = preparation.prepared(request)[1]
    inquiry.identify()
    return assignments.training_settings(request, assignments.assigned(request, [inquiry]))


def test_a_long_memory_gets_long_runs_and_periods():
    plain, slow = (settings_for(qtmjax.QubitFridge(g_hot=g, g_cold=g)) for g in (1, 0.05))
    assert (plain.measuring.run_length, plain.measuring.longest_period) == (512, 64)
    assert slow.measuring.run_length >= 1024
    assert slow.measuring.longest_period >= 128


@pytest.mark.parametrize(
    "tables",
    [
        {"measuring": {"hold": 2}},
        {"measuring": {"hold": 1, "run_length": 320}},
        {"measuring": {"longest_period": 10}, "surrogate": {"steps": 7}},
        {"training": {"on_surrogate": True, "environments": 3}},
        {"training": {"replay": 100}},
    ],
)
def test_a_setting_that_was_given_wins(tables):
    settings = settings_for(FINE, **tables)
    for table, values in tables.items():
        assert {name: getattr(getattr(settings, table), name) for name in values} == values


def test_a_period_that_was_limited_counts_plain_steps():
    limited = settings_for(FINE, measuring={"longest_period": 10})
    assert limited.measuring.hold == 1 < settings_for(FINE).measuring.hold


@pytest.mark.parametrize(("step_cost", "on_surrogate"), [(0.1, False), (1000, True)])
def test_only_dear_steps_are_left_to_the_model(step_cost, on_surrogate, monkeypatch):
    monkeypatch.setattr(BlackBox, "step_cost", step_cost)
    settings = settings_for(qtmjax.TwoLevelEngine())
    assert settings.training.on_surrogate == on_surrogate
    assert 13 * settings.training.environments >= settings.agent.batch
