"""Files that format 1 wrote. Every later release must open them: never write them again."""

import json
import shutil

import jax
import numpy as np
import pytest

import qtmjax
from qtmjax.files import arrays
from qtmjax.problem import natural_units
from qtmjax.simulator.request import Request
from qtmjax.simulator.sweeping import Sweep
from qtmjax.storage import migration
from qtmjax.storage.checkpoints import require_same
from qtmjax.support.progress import Progress
from tests.support import ROOT, TWO_LEVEL_OPTIMUM, TwoLevelApparatus

STORED = ROOT / "tests" / "stored" / "format-1"
ENGINE = qtmjax.TwoLevelEngine()
RESUMED_SHARE = 0.97  # the samples' settings give 0.985 to 1 as seeds, or rounding, differ


@pytest.mark.xdist_group("small")
def test_results_and_their_agent():
    front = qtmjax.load(STORED / "results")
    assert (front.methods, front.weights) == (["sac", "refined"], [0, 0.8, 1])
    assert front.run["settings"]["agent"]["batch"] == 64
    assert front.run["settings"]["agent"]["observation"] == "latent"  # stored as memory = filter
    assert "trained on the identified model" in str(front)
    assert front.curves["return"].shape[1:] == (1, 3)
    for point in (p for p in front.points if p.cycle):
        assert qtmjax.evaluate(ENGINE, point.cycle).power == pytest.approx(point.score.power)
    assert qtmjax.evaluate(ENGINE, front.agent.cycle(0.9)).power > 0.9 * TWO_LEVEL_OPTIMUM


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_checkpoint(tmp_path, capsys):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    request = migration.renamed(arrays.load(tmp_path / "checkpoint.npz")[0])["request"]
    settings = migration.still_settings(request["settings"])
    front = qtmjax.sweep(ENGINE, request["c"], settings=settings, out=tmp_path, resume=True)
    assert "resuming from the checkpoint" in capsys.readouterr().err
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


def readings_in(runs):
    """Return the sorted sizes of the runs that have readings, from steps by runs."""
    return np.sort(np.nansum(np.abs(runs[-32:, :, 0]), 0)[np.isfinite(runs).any((0, 2))])


@pytest.mark.parametrize("format", [1, 2, 3])
def test_an_old_learner_keeps_every_measurement_and_every_run_that_waits(format, tmp_path):
    path = STORED.with_name(f"format-{format}") / "learner.npz"
    (notes, old), learner = arrays.load(path), qtmjax.Learner.load(path)
    learner.save(tmp_path / "learner.npz")
    again = qtmjax.Learner.load(tmp_path / "learner.npz")
    assert (again.steps, again.total_steps) == (learner.steps, learner.total_steps)

    unit = natural_units(learner.problem)[0] if format == 1 else 1
    measured = readings_in(old["run/tape/objectives"][0]) / unit
    kept = readings_in(again._campaign.identification.explored.outputs)
    assert len(measured) and np.isclose(measured[:, None], kept[None], rtol=1e-6).any(1).all()
    if format > 1:
        (rows,) = np.nonzero(old["batch/told"] < learner.run_steps)
        assert [run.number - 1 - notes["earlier_runs"] for run in again.waiting_runs] == [*rows]
        np.testing.assert_array_equal([run.u for run in again.waiting_runs], old["batch/u"][rows])
        np.testing.assert_array_equal(again._campaign.batch.heat_flux, old["batch/heat_flux"])


@pytest.mark.parametrize("format", [1, 2])
def test_an_old_checkpoint_keeps_every_measurement(format):
    notes, old = arrays.load(STORED.with_name(f"format-{format}") / "checkpoint.npz")
    notes = migration.renamed(notes)
    request = Request.checked(ENGINE, {}, notes["request"]["c"], b=notes["request"].get("b"))
    sweep = Sweep(request, jax.devices(), Progress(False))
    sweep.restore(notes, old)
    measured = readings_in(old["run/tape/objectives"][0]) / (
        natural_units(ENGINE)[0] if format == 1 else 1
    )
    kept = readings_in(sweep.inquiries[0].identification.explored.outputs)
    assert len(measured) and np.isclose(measured[:, None], kept[None], rtol=1e-6).any(1).all()
