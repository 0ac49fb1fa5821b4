"""The sizes that follow from what is known of a machine."""

import pytest

import qtmjax
from qtmjax.identification import sizing
from qtmjax.settings.tables import Settings
from qtmjax.simulator import preparation
from qtmjax.simulator.request import Request
from qtmjax.training.sizing import for_step_cost
from tests.support import TwoLevelApparatus

FINE = qtmjax.TwoLevelEngine(dt=0.01)


def settings_for(machine, **tables):
    """Return those with which the agent would train."""
    request = Request.checked(machine, {}, settings=tables)
    (inquiry,) = preparation.prepared(request)[1]
    inquiry.identify()
    return preparation.training_settings(request, preparation.assignments(request, [inquiry]))


def test_a_long_memory_gets_long_runs_and_periods():
    plain, slow = (settings_for(qtmjax.QubitFridge(g_hot=g, g_cold=g)) for g in (1, 0.05))
    assert (plain.measuring.run_length, plain.measuring.longest_period) == (512, 64)
    assert slow.measuring.run_length >= 1024
    assert slow.measuring.longest_period >= 128


def test_a_long_memory_gets_a_longer_window_of_the_fit():
    plain, slow = (sizing.for_relaxation(Settings(), (), time, 1) for time in (10, 200))
    assert slow.surrogate.window > plain.surrogate.window == Settings().surrogate.window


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
    limited = settings_for(FINE, measuring={"longest_period": 10})
    assert limited.measuring.hold == 1 < settings_for(FINE).measuring.hold


@pytest.mark.parametrize(("step_cost", "on_surrogate"), [(0.1, False), (1000, True)])
def test_only_dear_steps_are_left_to_the_model(step_cost, on_surrogate):
    training = for_step_cost(Settings(), (), 2, step_cost).training
    assert training.on_surrogate == on_surrogate
    assert on_surrogate or 2 * training.environments >= Settings().agent.batch


def test_an_apparatus_explores_as_much_as_its_steps_allow_up_to_what_a_sweep_does():
    def learner(**options):
        return qtmjax.Learner(**TwoLevelApparatus.terms, c=[0.8, 1], **options)

    least, run = learner().total_steps, learner().run_steps
    explored = [len(learner(max_steps=least + n * run).ask_runs()) for n in (0, 100, 10**6)]
    assert explored[0] < explored[1] <= explored[0] + 100
    assert explored[2] == Settings().measuring.exploration_runs


def test_the_prior_grows_with_the_noise_and_fades_with_more_readings():
    decay = sizing.weight_decay
    assert (
        Settings().surrogate.weight_decay == 0 < decay(1, 10**6) < decay(1, 10**5) < decay(2, 10**5)
    )
