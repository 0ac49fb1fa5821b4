"""Files that format 1 wrote. Every later release must open them: never write them again."""

import shutil

import pytest

import qtmjax
from qtmjax.files import arrays
from tests.support import ROOT, TWO_LEVEL_OPTIMUM, TwoLevelDevice

STORED = ROOT / "tests" / "stored" / "format-1"
ENGINE = qtmjax.TwoLevelEngine()


@pytest.mark.xdist_group("small")
def test_results_and_their_agent():
    front = qtmjax.load(STORED / "results")
    assert (front.methods, front.weights) == (["sac", "refined"], [0, 0.8, 1])
    assert front.run["settings"]["agent"]["batch"] == 64
    assert front.curves["return"].shape[1:] == (1, 3)
    for point in (p for p in front.points if p.cycle):
        assert qtmjax.evaluate(ENGINE, point.cycle).power == pytest.approx(point.score.power)
    assert qtmjax.evaluate(ENGINE, front.agent.cycle(0.9)).power > 0.9 * TWO_LEVEL_OPTIMUM


@pytest.mark.xdist_group("small")
def test_a_checkpoint(tmp_path, capsys):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    request = arrays.load(tmp_path / "checkpoint.npz")[0]["request"]
    front = qtmjax.sweep(
        ENGINE, request["c"], settings=request["settings"], out=tmp_path, resume=True
    )
    assert "weight_decay" not in request["settings"]["filter"]  # a newer setting is no difference
    assert "resuming while training" in capsys.readouterr().err
    assert qtmjax.evaluate(ENGINE, front.cycle(1)).power > 0.99 * TWO_LEVEL_OPTIMUM


@pytest.mark.xdist_group("learner")
def test_a_learner():
    learner, device = qtmjax.Learner.load(STORED / "learner.npz"), TwoLevelDevice()
    assert learner.steps == 3000
    while not learner.done:
        learner.tell(*device.step(learner.ask()))
    assert qtmjax.evaluate(ENGINE, learner.cycles()[0]).power > 0.99 * TWO_LEVEL_OPTIMUM
