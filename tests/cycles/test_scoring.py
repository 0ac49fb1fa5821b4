import jax
import numpy as np
import pytest

import qtmjax
from tests.support import TWO_LEVEL_OPTIMUM, random_cycle

ENGINE, QUBIT, OSCILLATOR = qtmjax.TwoLevelEngine(), qtmjax.QubitFridge(), qtmjax.OscillatorEngine()


def test_two_strokes_match_the_closed_form():
    hot, cold = 2.5 * 0.8131, 2.5 * 0.5722
    swing = (1 / (1 + np.exp(hot)) - 1 / (1 + np.exp(2 * cold))) * np.tanh(0.25)
    score = qtmjax.evaluate(ENGINE, qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"]), c=0.7)
    assert score.power == pytest.approx((hot - cold) * swing, rel=1e-12)
    assert score.power == pytest.approx(TWO_LEVEL_OPTIMUM, rel=1e-6)
    assert score.efficiency == pytest.approx(1 - cold / hot)
    assert score.entropy_production == pytest.approx((2 * cold - hot) * swing)
    assert score["return"] == pytest.approx(70 * score.power - 15 * score.entropy_production)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("machine", [QUBIT, OSCILLATOR])
def test_the_score_is_where_a_long_rollout_ends_up(machine):
    cycle = random_cycle(machine, 9, seed=1)
    actions = qtmjax.Action(np.tile(cycle.u, 200), np.tile(cycle.bath_indices(), 200))
    heat_flux = jax.lax.scan(machine.step, machine.initial_state(), actions)[1][-9:].mean(0)
    score = qtmjax.evaluate(machine, cycle)
    np.testing.assert_allclose([score.j_hot, score.j_cold], heat_flux, rtol=1e-9)


def test_splitting_or_repeating_steps_changes_nothing_even_at_100000():
    cycle = random_cycle(QUBIT, 10, seed=2)
    long = qtmjax.Cycle(
        np.tile(np.repeat(cycle.u, 2), 5000), dt=np.tile([0.3, 0.7], 50_000) * QUBIT.dt
    )
    assert qtmjax.evaluate(QUBIT, long).power == pytest.approx(
        qtmjax.evaluate(QUBIT, cycle).power, rel=1e-9
    )


def test_the_score_ignores_the_float64_option():
    cycle = random_cycle(QUBIT, 10, seed=2)
    with jax.enable_x64(True):
        wide = qtmjax.evaluate(QUBIT, cycle)
    assert qtmjax.evaluate(QUBIT, cycle) == wide


@pytest.mark.parametrize(
    ("machine", "cycle", "cause"),
    [
        (
            OSCILLATOR,
            qtmjax.Cycle([1, 0.5, 0.5], ["none", "none", "cold"], [0.785, 1.37, 0.2]),
            "pumps",
        ),
        (OSCILLATOR, qtmjax.Cycle([0.7], ["none"]), "too little"),
        (qtmjax.QubitFridge(g_hot=0, g_cold=0), qtmjax.Cycle([0.1, 0.5]), "too little"),
        (qtmjax.QubitFridge(delta=0), qtmjax.Cycle([0.0]), "too little"),
    ],
)
def test_a_missing_limit_cycle_is_said(machine, cycle, cause):
    with pytest.raises(qtmjax.NoLimitCycleError, match=cause):
        qtmjax.evaluate(machine, cycle)


def test_one_step_only_leaks_heat_and_has_no_efficiency():
    score = qtmjax.evaluate(QUBIT, qtmjax.Cycle([0.3]), c=0)
    assert score.j_hot == pytest.approx(-score.j_cold)
    assert score.j_hot > 0 > score.weighted_return
    assert score.efficiency is None
    assert qtmjax.evaluate(OSCILLATOR, qtmjax.Cycle([0.7], ["hot"])).efficiency is None


def test_very_weak_coupling_scales_linearly():
    cycle = random_cycle(QUBIT, 10, seed=2)
    weak, weaker = (
        qtmjax.evaluate(QUBIT.replace(g_hot=g, g_cold=g), cycle).power / g for g in (1e-6, 1e-8)
    )
    assert weak == pytest.approx(weaker, rel=1e-4)


def test_baths_at_zero_temperature_only_take_heat():
    score = qtmjax.evaluate(
        QUBIT.replace(beta_hot=1e8, beta_cold=1e9), random_cycle(QUBIT, 10, seed=2)
    )
    assert -1 < min(score.j_hot, score.j_cold) <= max(score.j_hot, score.j_cold) < 0


@pytest.mark.parametrize(
    ("machine", "parts", "cause"),
    [
        (QUBIT, {"u": []}, "for each step"),
        (QUBIT, {"u": [0.1, np.nan]}, "step 1: u must be finite"),
        (QUBIT, {"u": ["a"]}, "real numbers"),
        (QUBIT, {"u": [0.1, 0.8]}, r"step 1: u = 0.8 is outside \[0, 0.75\]"),
        (QUBIT, {"u": [0.1], "dt": -1}, "dt must be positive"),
        (QUBIT, {"u": [0.1], "bath": ["hot"]}, "always coupled"),
        (QUBIT, {"u": [[0.1, 0.2]]}, "controls"),
        (QUBIT, {"u": np.zeros(2_000_001)}, "number of steps"),
        (ENGINE, {"u": [0.5]}, "give a bath"),
        (ENGINE, {"u": [0.5], "bath": ["hott"]}, "did you mean 'hot'"),
        (ENGINE, {"u": [0.5, 0.6], "bath": ["hot"]}, "2 values of u but 1 of bath"),
    ],
)
def test_bad_cycles_are_refused(machine, parts, cause):
    with pytest.raises(qtmjax.InputError, match=cause):
        qtmjax.evaluate(machine, qtmjax.Cycle(**parts))
