import numpy as np
import pytest

import qtmjax
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, TwoLevelDevice

pytestmark = pytest.mark.xdist_group("learner")


def new_learner():
    return qtmjax.Learner(**TwoLevelDevice.terms, c=[1.0], settings=SMALL)


def drive(learner, device, until=None):
    """Every 50th reading is lost, in one way or another."""
    while not learner.done and learner.steps != until:
        hot, cold = device.step(learner.ask())
        lost = {0: (None, cold), 50: (hot, float("nan")), 100: (float("inf"), -float("inf"))}
        learner.tell(*lost.get(learner.steps % 150, (hot, cold)))
    return learner


@pytest.fixture(scope="module")
def finished():
    with pytest.warns(UserWarning, match="skipped a reading"):
        return drive(new_learner(), TwoLevelDevice())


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
    learner, device = new_learner(), TwoLevelDevice()
    for step in (0, 77, 2048, 9000, None):
        drive(learner, device, until=step).save(tmp_path / "learner.npz")
        learner = qtmjax.Learner.load(tmp_path / "learner.npz")
    assert learner.cycles() == finished.cycles()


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


def test_a_noisy_device_is_explored_for_longer_within_the_papers_steps(tmp_path):
    clean, noisy = (qtmjax.Learner(**TwoLevelDevice.terms, c=1, noisy=n) for n in (False, True))
    assert clean.total_steps <= 100_000 < 4 * clean.total_steps < noisy.total_steps <= 500_000
    noisy.save(tmp_path / "learner.npz")
    assert qtmjax.Learner.load(tmp_path / "learner.npz").total_steps == noisy.total_steps
    with pytest.raises(qtmjax.InputError, match="noisy must be True or False"):
        qtmjax.Learner(**TwoLevelDevice.terms, noisy=0.1)


@pytest.mark.filterwarnings("ignore:the machine remembers")  # so a filter of noise may say
def test_noise_that_was_not_declared_is_reported_before_the_refinement():
    learner, device, rng = new_learner(), TwoLevelDevice(), np.random.default_rng(0)

    def until_cycles_are_measured():
        while learner.steps < learner.total_steps - 3 * 16 * 128:
            learner.tell(*rng.normal(device.step(learner.ask()), 0.1))

    with pytest.warns(UserWarning, match="noisy=True"):
        until_cycles_are_measured()
    assert not learner.done
