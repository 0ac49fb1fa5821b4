"""What the pipeline does when a diagnostic is above its tolerance, and what it says afterwards."""

import numpy as np
import pytest

import qtmjax
from qtmjax.pipeline import criteria, enlarging, presets, stages
from qtmjax.pipeline.diagnostics import Diagnostics
from qtmjax.pipeline.phases import PHASES, Phase, stages_of
from qtmjax.settings.tables import Settings
from qtmjax.runtime.checkpoints import Checkpoints
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, trainer_for

ENGINE = qtmjax.TwoLevelEngine()
ALL_IS_WELL = {
    "memory": 0.05, "surrogate_error": 0.001, "regret": 0.01, "at_period_limit": 0,
    "prediction_error": 0.001, "last_gain": 0, "diverged": False,
    "measured": [0, 1], "agent": [0, 1], "predicts_gain": [False, True],
}  # fmt: skip


def found(**changes):
    return Diagnostics(**{name: np.array([v]) for name, v in (ALL_IS_WELL | changes).items()})


def first_pass(**training):
    return [Phase(name, Settings().updated({"training": training})) for name in PHASES]


def further(after, changes, given=(), steps=lambda phases: True, **training):
    phases, end = first_pass(**training), PHASES.index(after) + 1
    return enlarging.further_phases(phases[:end], phases[end:], found(**changes), given, steps)


def warned(**changes):
    return list(criteria.warnings(found(**changes), Settings(), "try harder"))


@pytest.mark.parametrize(
    ("after", "diagnostic", "again", "size"),
    [
        ("fitting", "surrogate_error", PHASES, "surrogate.size"),
        ("fitting", "memory", PHASES, "measuring.run_length"),
        ("refining", "at_period_limit", ("refining",), "measuring.longest_period"),
        ("refining", "last_gain", ("refining",), "refinement.rounds"),
        ("refining", "prediction_error", ("refining",), "refinement.rounds"),
        ("refining", "regret", ("training",), "training.steps"),
    ],
)
def test_what_is_short_doubles_unless_it_was_given_or_cannot_be_afforded(
    after, diagnostic, again, size
):
    high = {diagnostic: 0.6}
    coming = further(after, high)
    assert tuple(phase.name for phase in coming) == again
    assert {phase.settings[size] for phase in coming} == {2 * Settings()[size]}
    assert size in coming[0].reason and "60" in coming[0].reason
    sizes = [
        s for c in criteria.criteria(Settings()) for remedy in c.remedies for s in remedy.sizes
    ]
    assert not further(after, high, given=sizes)
    assert not further(after, high, budget=1)
    assert not further(after, high, steps=lambda phases: False)


def test_several_faults_are_remedied_in_one_pass_and_each_size_doubles_once():
    coming = further("refining", {"regret": 0.5, "last_gain": 0.1, "prediction_error": 0.1})
    assert [phase.name for phase in coming] == ["training", "refining"]
    assert coming[-1].settings.refinement.rounds == 2 * Settings().refinement.rounds


def test_without_more_steps_of_the_machine_only_the_surrogate_grows():
    def steps(phases):
        return sum(stage.machine_steps for stage in stages_of(phases, 2))

    def no_more(phases):
        return steps(phases) <= steps(first_pass(on_surrogate=True))

    coming = further(
        "fitting", {"surrogate_error": 0.5, "memory": 0.5}, steps=no_more, on_surrogate=True
    )
    assert [phase.name for phase in coming] == list(PHASES[1:])
    assert coming[0].settings.measuring == Settings().measuring


@pytest.mark.parametrize("diagnostic", ["regret", "last_gain", "at_period_limit"])
def test_a_fault_that_never_goes_away_ends_within_the_budget(diagnostic):
    done = first_pass()
    while coming := enlarging.further_phases(done, [], found(**{diagnostic: 1}), ()):
        done += coming
    spent, first = (sum(s.cost for s in stages_of(each, 2)) for each in (done, first_pass()))
    assert first < spent <= Settings().training.budget * first


@pytest.mark.parametrize("after", PHASES)
def test_a_good_run_gets_nothing_more_and_no_warning(after):
    assert not further(after, {})
    assert not warned()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"surrogate_error": 0.1}, "the surrogate misses"),
        ({"memory": 0.6}, "remembers"),
        ({"regret": 0.11}, "sac is 11% short"),
        ({"prediction_error": 0.1}, "predictions and measurements"),
        ({"last_gain": 0.02}, "still rising"),
        ({"at_period_limit": 0.6}, "longest period"),
        ({"diverged": True}, "diverged"),
    ],
)
def test_each_fault_is_told_and_forbids_calling_a_weight_idle(changes, words):
    (warning,) = warned(**changes)
    assert words in warning
    assert words in criteria.why_not_idle(found(**changes), Settings(), 0, "", noisy=False)


def test_idle_needs_a_search_on_clean_readings_that_predicts_no_gain():
    def why(diagnostics=None, rounds=3, noisy=False):
        settings = Settings().updated({"refinement": {"rounds": rounds}})
        return criteria.why_not_idle(diagnostics or found(), settings, 0, "", noisy=noisy)

    assert why() is None
    assert "noise" in why(noisy=True)
    assert "no search" in why(rounds=0)
    assert "predicts one" in why(found(predicts_gain=[True, True]))


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_sweep_outgrows_a_poor_start_and_resumes_exactly(tmp_path, monkeypatch):
    """Its surrogate is fitted too briefly, and the preset, not the user, says so."""
    poor = {"training": {"budget": 4}, "surrogate": {"steps": 256, "learning_rate": 1e-3}}
    monkeypatch.setitem(presets.PRESETS, "quick", presets.merged(SMALL, poor))
    monkeypatch.setattr(Checkpoints, "remove", lambda self: None)
    fixed = {
        "surrogate": {"size": 3, "window": 64},
        "measuring": SMALL["measuring"],
    }  # to compile less
    front = qtmjax.sweep(ENGINE, [0, 0.8, 1], settings=fixed, out=tmp_path)
    assert "the surrogate misses" in front.run["sizing"]["enlarged"][0]
    assert front.run["settings"]["surrogate"]["steps"] > 256
    assert qtmjax.evaluate(ENGINE, front.cycle(1)).power > 0.97 * TWO_LEVEL_OPTIMUM
    resumed = qtmjax.sweep(ENGINE, [0, 0.8, 1], settings=fixed, out=tmp_path, resume=True)
    assert resumed.points == front.points


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_larger_sizes_and_a_new_agent_keep_what_was_measured(small_run):
    trainer = trainer_for(ENGINE, c=[0, 0.8, 1], settings=SMALL)
    while not trainer.done:
        trainer.advance()
    before = trainer.layout.gather(trainer.work)
    longer = trainer.settings.updated({"measuring": {"longest_period": 32, "run_length": 256}})
    trainer.replan([Phase("training", longer)])
    after = trainer.layout.gather(trainer.work)
    assert not trainer.done
    np.testing.assert_array_equal(after.dataset.objectives[:, :128], before.dataset.objectives)
    assert np.isnan(after.dataset.objectives[:, 128:]).all()
    np.testing.assert_array_equal(after.refined_objectives, before.refined_objectives)
    np.testing.assert_array_equal(after.refined_cycles.x[:, :, :16], before.refined_cycles.x)
    assert after.archive.outputs.shape[2] == 32
    assert (after.learned.centre == 0).all() != (before.learned.centre == 0).all()


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_divergence_ends_the_training_at_once_and_no_other_agent_is_trained(
    small_run, monkeypatch
):
    unstable = {"training": {"budget": 6}, "agent": {"learning_rate": 1e30}}
    monkeypatch.setitem(presets.PRESETS, "quick", presets.merged(SMALL, unstable))
    sizes = {name: SMALL[name] for name in ("surrogate", "measuring")}
    with pytest.warns(UserWarning, match="the training diverged") as said:
        front = qtmjax.sweep(ENGINE, [0, 0.8, 1], settings=sizes)
    assert not any("training.steps" in str(each.message) for each in said)
    assert {(p.status, p.note) for p in front.select("sac")} == {("failed", "diverged")}
    assert list(front.curves["step"]) == [100, 200]
    assert front.run["machine_steps_by_phase"]["training"] == 200 * 3 * 22
    assert not any("training" in reason for reason in front.run["sizing"]["enlarged"])


def test_the_budget_counts_the_bisections_towards_a_least_efficiency():
    done, rising = first_pass(), found(last_gain=1)
    while coming := enlarging.further_phases(done, [], rising, (), has_targets=True):
        done += coming
    more = [Phase("refining", done[-1].settings)] * 2
    first, spent, with_more = (
        sum(stage.cost for stage in stages_of(each, 2, has_targets=True))
        for each in (first_pass(), done, done + more)
    )
    assert spent <= Settings().training.budget * first < with_more


@pytest.mark.slow
def test_a_trainer_that_goes_back_forgets_what_came_later():
    trainer = trainer_for(ENGINE, c=[0, 0.8, 1], settings=SMALL)
    notes, state = trainer.snapshot()
    while not trainer.has_done(stages.validate_surrogate):
        trainer.advance()
    assert trainer.snapshot()[0]["reports"]
    trainer.restore(notes, state)
    assert trainer.snapshot()[0]["reports"] == notes["reports"] == {}
