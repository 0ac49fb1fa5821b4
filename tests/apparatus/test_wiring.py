"""Finding and undoing faults of the readings, on random runs and cycles with no training."""

import dataclasses
import functools
import json

import jax
import numpy as np
import pytest
from scipy import signal

import qtmjax
from experiments.machines.wired import Wired
from qtmjax.apparatus import inspection, scores
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.wiring import Wiring
from qtmjax.machines.tabulation import tabulate
from qtmjax.problem import action_space
from qtmjax.steps.actions import Candidate
from qtmjax.steps.exploration import exploration
from qtmjax.steps.limits import Limits

pytestmark = pytest.mark.xdist_group("wiring")

QUBIT, ENGINE = qtmjax.QubitFridge(), qtmjax.TwoLevelEngine()
SLOW_QUBIT = qtmjax.QubitFridge(q_hot=30, q_cold=30)  # it does not relax within a rest
MACHINES = {"qubit": QUBIT, "engine": ENGINE, "slow": SLOW_QUBIT}
LIMITED = {
    "ramped qubit": qtmjax.QubitFridge(u_slew=0.06),
    "ramped engine": qtmjax.TwoLevelEngine(u_slew=0.05, bath_dwell=6),
}
UNITS = {"qubit": 9e-4, "engine": 9e-3, "slow": 1.5e-4}  # about the best power
RUNS, STEPS, REST = 32, 512, 64
FRAME = Frame(REST)


def played(machine, batch, line=0):
    def step(state, action):
        return machine.step(state, qtmjax.Action(*action[: 1 + machine.switchable]))

    batch = FRAME.framed(batch, machine)
    u = Wired(1, line=line).felt(batch.u.ravel())
    fluxes = jax.lax.scan(step, machine.initial_state(), (u, batch.bath.ravel()))[1]
    batch.heat_flux[:] = np.reshape(fluxes, batch.heat_flux.shape)
    return batch


@functools.cache
def explored(name, line=0):
    machine = (MACHINES | LIMITED)[name]
    rng, space = np.random.default_rng(0), action_space(machine)
    actions = exploration(rng, space, RUNS, STEPS, Limits.of(machine))
    return played(machine, Batch.of_actions(machine, actions, 1, 0), line)


def through(wired, batch):
    shown = wired.read(batch.heat_flux.reshape(-1, 2))
    return dataclasses.replace(batch, heat_flux=shown.reshape(batch.heat_flux.shape))


def found(name, **faults):
    spoilt = through(Wired(UNITS[name], **faults), explored(name))
    return Wiring.found(spoilt, MACHINES[name], FRAME, 1), spoilt


@pytest.mark.parametrize("noise", [0, 2])
@pytest.mark.parametrize("name", MACHINES)
def test_sound_wiring_is_left_alone(name, noise):
    wiring, batch = found(name, noise=noise)
    assert wiring == Wiring(noise=wiring.noise)
    size = pytest.approx([noise * UNITS[name]] * 2, rel=0.15)
    assert wiring.noise.size == size if noise else wiring.noise is None
    np.testing.assert_array_equal(wiring.undone(batch, FRAME), batch.heat_flux[:, REST:])


@pytest.mark.parametrize("name", ["qubit", "engine"])
@pytest.mark.parametrize(
    "faults",
    [
        {"delay": 1},
        {"delay": 70, "noise": 1},
        {"inertia": 2},
        {"inertia": 50},
        {"drift": 0.5},
        {"outliers": 0.01},
        {"delay": 20, "inertia": 8, "drift": 4, "outliers": 0.002},
    ],
    ids="+".join,
)
def test_each_fault_is_found_and_undone(name, faults):
    wiring, batch = found(name, **faults)
    assert wiring.delay == faults.get("delay", 0)
    assert wiring.thermometers == pytest.approx([faults.get("inertia", 0)] * 2, rel=0.2)
    assert wiring.outliers == pytest.approx(faults.get("outliers", 0), rel=0.5)
    assert bool(wiring.drift) == ("drift" in faults)
    assert Wiring.from_dict(json.loads(json.dumps(dataclasses.asdict(wiring)))) == wiring

    error = (wiring.undone(batch, FRAME) - explored(name).heat_flux[:, REST:]) / UNITS[name]
    if wiring.drift and not MACHINES[name].switchable:  # a constant leak cannot be told from it
        leak = np.nanmean(error, (0, 1)) @ [0.5, -0.5]
        assert abs(leak) < 2 * np.linalg.norm(wiring.drift.leak_errors, axis=0)[0] / UNITS[name]
        error -= leak * np.array([1, -1])
    if wiring.outliers:  # one that happens to be small passes for true under random driving
        passed = np.abs(error).max(-1) > 3
        assert passed.mean() < 0.1 * faults["outliers"]
        error[passed] = np.nan
    assert np.isnan(error).mean() < wiring.delay / STEPS + 3 * wiring.outliers + 1e-9
    assert np.sqrt(np.nanmean(error**2)) < 0.3 + faults.get("noise", 0)
    assert np.nanmean(error, 1).std() < 0.03 + faults.get("noise", 0) / 10


@pytest.mark.parametrize("delay", [0, 12])
@pytest.mark.parametrize("name", LIMITED)
def test_limits_neither_pass_for_a_fault_nor_hide_a_delay(name, delay):
    batch = through(Wired(1, delay=delay), explored(name))
    assert Wiring.found(batch, LIMITED[name], FRAME, 1) == Wiring(delay)


def test_a_machine_that_rings_at_rest_is_not_noisy():
    clean, step = explored("qubit"), np.arange(REST + STEPS)[:, None]
    ringing = 30 * UNITS["qubit"] * np.cos(2 * step) * np.exp(-step / 40)
    batch = dataclasses.replace(clean, heat_flux=clean.heat_flux + ringing)
    assert Wiring.found(batch, QUBIT, FRAME, 1).noise is None


@pytest.mark.slow
@pytest.mark.parametrize(("line", "faults"), [(0, {}), (2, {"delay": 5, "inertia": 20})])
def test_a_slow_line_is_told_from_the_faults_of_the_readings(line, faults):
    batch = through(Wired(UNITS["qubit"], **faults), explored("qubit", line))
    known = qtmjax.Learner(**vars(QUBIT.problem()))._campaign.identification
    wiring = inspection.inspected(batch, QUBIT, FRAME, known)
    assert wiring.line == pytest.approx((line,) if line else (), rel=0.15)
    assert wiring.delay == faults.get("delay", 0)
    assert wiring.thermometers == pytest.approx([faults.get("inertia", 0)] * 2, rel=0.3)
    assert Wiring.from_dict(json.loads(json.dumps(dataclasses.asdict(wiring)))) == wiring


def test_the_steps_take_a_cycle_as_it_comes_out_of_the_line():
    steps, outputs = tabulate(ENGINE).coarse(), jax.jit(lambda s, c: s.limit_cycle(c).outputs[:5])
    x, bath = np.random.default_rng(0).uniform(-1, 1, (8, 1)), np.arange(8) % 2
    felt = Wired(1, line=3).felt(np.tile(x[:5, 0], 40))[-10:-2, None]
    behind = dataclasses.replace(steps, line=Wiring(line=(3,)).line_keeps(1))
    found, expected = (
        outputs(behind, Candidate(x, bath, 5)),
        outputs(steps, Candidate(felt, bath, 5)),
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_drift_is_followed_in_runs_that_were_played_out_of_order():
    clean = explored("qubit")
    offsets = UNITS["qubit"] * np.random.default_rng(0).normal(size=(RUNS, 1, 1))
    batch = dataclasses.replace(clean, heat_flux=clean.heat_flux + offsets)
    undone = Wiring.found(batch, QUBIT, FRAME, 1).undone(batch, FRAME)
    np.testing.assert_allclose(undone, clean.heat_flux[:, REST:], atol=0.01 * UNITS["qubit"])


def test_no_time_constant_is_claimed_where_the_heat_never_stops():
    batch = explored("qubit")
    heat = np.stack([batch.u, -batch.u], -1) + np.random.default_rng(0).normal(size=(RUNS, 576, 2))
    smooth = dataclasses.replace(batch, heat_flux=signal.lfilter([1], [1, -0.99], heat, 1))
    assert Wiring.found(smooth, QUBIT, FRAME, 1).thermometers == (None, None)


@pytest.mark.parametrize("period", [1, 2, 5])
def test_wild_readings_that_come_close_together_are_all_found_in_a_cycle(period):
    cycle = qtmjax.Cycle(np.linspace(0.9, 0.5, period), ["hot", *["cold"] * (period - 1)])
    clean = played(ENGINE, scores.batch_for(ENGINE, [cycle], 16, STEPS, 0))
    batch = through(Wired(UNITS["engine"], inertia=10, outliers=0.01), clean)
    error = Wiring(0, (10, 10)).undone(batch, FRAME) - clean.heat_flux[:, REST:]
    assert np.nanmax(np.abs(error)) < 1e-9 and np.isnan(error).mean() < 0.03


def test_scores_hold_through_a_drift_wild_readings_and_noise():
    """The peak of this cycle is as rare as an outlier, and must stay."""
    cycle = qtmjax.Cycle([0.9] + [0.5] * 59, ["hot", "cold"] + ["none"] * 58)
    exact, clean = (
        qtmjax.evaluate(ENGINE, cycle),
        played(ENGINE, scores.batch_for(ENGINE, [cycle], 16, STEPS, 0)),
    )
    off, noise_of_the_zero = [], 0.02 * UNITS["engine"] * np.sqrt(2 / (16 * 0.75 * REST))
    for seed in range(12):
        wired = Wired(UNITS["engine"], drift=0.2, outliers=0.003, noise=0.02, seed=seed)
        wiring = Wiring.found(through(wired, explored("engine")), ENGINE, FRAME, 1)
        batch = through(wired, clean)
        heat_flux, shared = wiring.undone(batch, FRAME), wiring.shared_errors(batch, FRAME, 16)
        score = scores.measured(ENGINE, heat_flux, len(cycle), shared)
        assert score.power_error < 3 * noise_of_the_zero
        off.append((score.power - exact.power) / score.power_error)
    assert 0.3 < np.sqrt(np.mean(np.square(off))) < 1.6
