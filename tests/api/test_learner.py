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
