"""Files that format 1 wrote. Every later release must open them: never write them again."""

import collections
import json
import shutil

import jax
import numpy as np
import pytest

import qtmjax
from qtmjax.files import arrays
from qtmjax.runtime import migration, stored
from qtmjax.runtime.checkpoints import require_same
from qtmjax.simulator.request import Request
from qtmjax.steps.actions import Actions
from tests.support import ROOT, TWO_LEVEL_OPTIMUM, TwoLevelApparatus, trainer_for

STORED = ROOT / "tests" / "stored" / "format-1"
ENGINE = qtmjax.TwoLevelEngine()
RESUMED_SHARE = 0.97  # the samples' settings give 0.985 to 1 as seeds, or rounding, differ


@pytest.mark.xdist_group("small")
def test_results_and_their_agent():
    front = qtmjax.load(STORED / "results")
    assert (front.methods, front.weights) == (["sac", "refined"], [0, 0.8, 1])
    assert front.run["settings"]["agent"]["batch"] == 64
    assert front.run["settings"]["agent"]["observation"] == "latent"  # stored as memory = filter
    assert "trained on its surrogate" in str(front)
    assert front.curves["return"].shape[1:] == (1, 3)
    for point in (p for p in front.points if p.cycle):
        assert qtmjax.evaluate(ENGINE, point.cycle).power == pytest.approx(point.score.power)
    assert qtmjax.evaluate(ENGINE, front.agent.cycle(0.9)).power > 0.9 * TWO_LEVEL_OPTIMUM


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_checkpoint(tmp_path, capsys):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    request = migration.renamed(arrays.load(tmp_path / "checkpoint.npz")[0])["request"]
    front = qtmjax.sweep(
        ENGINE, request["c"], settings=request["settings"], out=tmp_path, resume=True
    )
    assert "weight_decay" not in request["settings"]["surrogate"]  # a newer one is no difference
    assert "resuming while training" in capsys.readouterr().err
    assert front.run["settings"]["training"]["on_surrogate"]
    assert not front.run["warnings"]
    assert qtmjax.evaluate(ENGINE, front.cycle(1)).power > RESUMED_SHARE * TWO_LEVEL_OPTIMUM


def test_only_the_settings_that_were_given_then_or_now_must_agree(tmp_path):
    def asked(**training):
        return Request.checked(ENGINE, {}, settings={"training": training}).as_dict()

    former = asked(replay=99)
    former["settings"]["training"]["steps"] = 18_000  # as a preset once had it
    require_same(former, asked(replay=99), tmp_path)
    with pytest.raises(qtmjax.InputError, match="steps was 18000 and is now 17000"):
        require_same(former, asked(replay=99, steps=17_000), tmp_path)
    with pytest.raises(qtmjax.InputError, match="replay was 99 and is now 4096"):
        require_same(former, asked(), tmp_path)


@pytest.mark.parametrize("preset", ["quick", "standard", "state", "paper"])
def test_a_preset_that_has_changed_still_resumes_what_it_began(preset, tmp_path):
    presets = json.loads((STORED.parent / "format-1-presets.json").read_text())
    settings = {t: base | presets[preset].get(t, {}) for t, base in presets["quick"].items()}
    asked = Request.checked(ENGINE, {}, preset=preset).as_dict()
    former = {name: value for name, value in asked.items() if name != "given"}
    require_same(migration.renamed(former | {"settings": settings}), asked, tmp_path)


def test_a_setting_newer_than_a_sweep_is_no_difference_unless_it_is_given(tmp_path):
    older, plain, given = (
        Request.checked(ENGINE, {}, settings={"measuring": table}).as_dict()
        for table in ({}, {}, {"repeats": 2})
    )
    del older["settings"]["measuring"]["repeats"]
    require_same(older, plain, tmp_path)
    with pytest.raises(qtmjax.InputError, match="repeats"):
        require_same(older, given, tmp_path)


@pytest.mark.slow
@pytest.mark.xdist_group("learner")
def test_a_learner():
    learner, apparatus = qtmjax.Learner.load(STORED / "learner.npz"), TwoLevelApparatus()
    assert (learner.steps, learner.total_steps) == (3000, 6 * 16 * 128)
    while not learner.done:
        learner.tell(*apparatus.step(learner.ask()))
    # Its fit is so brief that it ends between 0.86 and 0.99 as the readings differ. It must say so.
    share = qtmjax.evaluate(ENGINE, learner.cycles()[0]).power / TWO_LEVEL_OPTIMUM
    assert share > RESUMED_SHARE or (share > 0.75 and learner.warnings())


def test_every_array_of_format_1_has_kept_its_name_and_shape():
    notes, old = arrays.load(STORED / "checkpoint.npz")
    request = migration.renamed(notes)["request"]
    new = trainer_for(ENGINE, c=request["c"], settings=request["settings"]).shapes
    names = stored.flattened(jax.tree.map(lambda leaf: np.empty((1, *leaf.shape)), new), "run")
    old = {name: array.shape for name, array in old.items() if name.startswith("run/")}
    assert len(old) > 100
    assert old == {name: names[name].shape for name in old}


def test_renaming_a_field_changes_no_stored_name(monkeypatch):
    renamed = collections.namedtuple("Renamed", "controls contact")
    monkeypatch.setitem(stored.PARTS_OF, renamed, stored.PARTS_OF[Actions])
    written = stored.flattened({"a": renamed(1, 2)}, "top")
    assert written == {"top/a/x": 1, "top/a/bath": 2}
    assert stored.unflattened({"a": Actions(0, 0)}, written, "top") == {"a": Actions(1, 2)}
