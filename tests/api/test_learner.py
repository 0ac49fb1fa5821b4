import copy
import itertools
import pickle
import signal

import jax
import numpy as np
import pytest

import qtmjax
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, TwoLevelApparatus

pytestmark = pytest.mark.xdist_group("learner")


def new_learner():
    return qtmjax.Learner(**TwoLevelApparatus.terms, c=[1.0], settings=SMALL)


def drive(learner, apparatus, until=None):
    """Every 50th reading is lost, in one way or another."""
    while not learner.done and learner.steps != until:
        hot, cold = apparatus.step(learner.ask())
        lost = {0: (None, cold), 50: (hot, float("nan")), 100: (float("inf"), -float("inf"))}
        learner.tell(*lost.get(learner.steps % 150, (hot, cold)))
    return learner


@pytest.fixture(scope="module")
def finished():
    with pytest.warns(UserWarning, match="skipped a reading"):
        return drive(new_learner(), TwoLevelApparatus())


def test_it_learns_on_one_trajectory_with_missing_readings(finished):
    (cycle,) = finished.cycles()
    assert qtmjax.evaluate(qtmjax.TwoLevelEngine(), cycle).power > 0.99 * TWO_LEVEL_OPTIMUM
    assert finished.steps == finished.total_steps
    assert finished.skipped == -(-finished.steps // 50)
    assert 0.5 < finished.p0 / TWO_LEVEL_OPTIMUM < 1.1
    with pytest.raises(qtmjax.InputError, match="is done"):
        finished.ask()


@pytest.mark.filterwarnings("ignore:skipped a reading")
def test_saving_and_loading_change_nothing(finished, tmp_path):
    learner, apparatus = new_learner(), TwoLevelApparatus()
    for step in (0, 77, 2048, 9000, None):
        drive(learner, apparatus, until=step).save(tmp_path / "learner.npz")
        learner = qtmjax.Learner.load(tmp_path / "learner.npz")
    assert learner.cycles() == finished.cycles()


@pytest.mark.filterwarnings("ignore:skipped a reading")
def test_ctrl_c_in_any_stage_and_pickling_lose_nothing(finished, monkeypatch):
    wait, stages = jax.block_until_ready, itertools.count()

    def pressed_while_a_stage_runs(outcome):
        if next(stages) % 5 == 4:
            signal.raise_signal(signal.SIGINT)
        return wait(outcome)

    learner, apparatus, presses = new_learner(), TwoLevelApparatus(), 0
    monkeypatch.setattr(jax, "block_until_ready", pressed_while_a_stage_runs)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        while not learner.done:
            try:
                drive(learner, apparatus)
            except KeyboardInterrupt:
                presses += 1
                learner = pickle.loads(pickle.dumps(learner)) if presses % 4 == 0 else learner
    finally:
        signal.signal(signal.SIGINT, before)
    assert presses > 8
    assert copy.deepcopy(learner).cycles() == finished.cycles()


def test_any_units_and_a_held_action():
    """Joules and seconds, with a control in hertz, and steps half as long that are held twice."""
    joule, second, hertz = 3e-24, 1e-9, 5e9
    terms = {"beta_hot": 1 / joule, "beta_cold": 2 / joule, "dt": 0.25 * second}
    terms |= {"u_min": 0.3 * hertz, "u_max": hertz}
    settings = SMALL | {"measuring": SMALL["measuring"] | {"hold": 2}}
    learner = qtmjax.Learner(**TwoLevelApparatus.terms | terms, c=[1.0], settings=settings)
    apparatus, total = TwoLevelApparatus(dt=0.25), learner.total_steps
    while not learner.done:
        u, bath = learner.ask()
        learner.tell(*np.multiply(apparatus.step(qtmjax.Action(u / hertz, bath)), joule / second))
    (cycle,) = learner.cycles()
    score = qtmjax.evaluate(
        qtmjax.TwoLevelEngine(dt=0.25), qtmjax.Cycle(cycle.u / hertz, cycle.bath)
    )
    assert score.power > 0.99 * TWO_LEVEL_OPTIMUM
    assert 0.5 < learner.p0 / (joule / second) / TWO_LEVEL_OPTIMUM < 1.1
    assert learner.steps == total == 2 * new_learner().total_steps


def test_calls_out_of_order_are_refused():
    learner = new_learner()
    with pytest.raises(qtmjax.InputError, match="call ask"):
        learner.tell(0, 0)
    with pytest.raises(qtmjax.InputError, match="no cycles yet"):
        learner.cycles()
    assert learner.ask() == learner.ask()
    with pytest.raises(qtmjax.InputError, match="j_hot must be a number"):
        learner.tell("overload", 0)
    assert learner.steps == 0


def test_a_noisy_apparatus_is_explored_for_longer_within_the_papers_steps(tmp_path):
    clean, noisy = (qtmjax.Learner(**TwoLevelApparatus.terms, c=1, noisy=n) for n in (False, True))
    assert clean.total_steps <= 100_000 < 4 * clean.total_steps < noisy.total_steps <= 500_000
    noisy.save(tmp_path / "learner.npz")
    assert qtmjax.Learner.load(tmp_path / "learner.npz").total_steps == noisy.total_steps
    with pytest.raises(qtmjax.InputError, match="noisy must be True or False"):
        qtmjax.Learner(**TwoLevelApparatus.terms, noisy=0.1)


@pytest.mark.filterwarnings("ignore:the machine remembers")  # so a filter of noise may say
def test_noise_that_was_not_declared_is_reported_before_the_refinement():
    learner, apparatus, rng = new_learner(), TwoLevelApparatus(), np.random.default_rng(0)

    def until_cycles_are_measured():
        while learner.steps < learner.total_steps - 3 * 16 * 128:
            learner.tell(*rng.normal(apparatus.step(learner.ask()), 0.1))

    with pytest.warns(UserWarning, match="noisy=True"):
        until_cycles_are_measured()
    assert not learner.done
