from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.pipeline import refining
from qtmjax.training.task import Task
from qtmjax.pipeline.workspace import Workspace
from qtmjax.steps import candidates
from qtmjax.surrogate import measurement


def test_a_measured_mean_counts_each_phase_once():
    readings = np.tile([10.0, -4.0, 0.0], 22)[:64, None, None] * np.ones((1, 2, 2))
    readings[33:60:3] = np.nan
    readings[:, 1] = np.nan
    cycles = candidates.blank((2,), 4, 1)._replace(period=jnp.array([3, 3]))
    found = jax.jit(measurement.estimates)(cycles, readings, None)
    np.testing.assert_allclose(found, [[2, 2], [-np.inf, -np.inf]], rtol=1e-5)


class Boastful:
    """A model without memory that predicts its control, for both objectives."""

    spread = np.ones(2)

    def __call__(self, x, bath, period):
        return jnp.zeros((len(x), 3, 2)).at[:, 1:, 1].set(x)


@pytest.mark.slow
def test_a_prediction_settles_noise_but_cannot_overrule_a_clear_measurement():
    readings = np.random.default_rng(0).normal(size=(200, 33, 2))  # a standard error of 0.1
    cycles = candidates.blank((33,), 4, 1)
    cycles = cycles._replace(x=jnp.zeros_like(cycles.x).at[0].set(1))
    found = measurement.estimates(cycles, readings, Boastful())
    assert (found[0] < 0.6).all() and found[1:].std() < 0.05


def test_a_lucky_cycle_of_the_agent_is_judged_afresh_when_it_runs_again():
    cycles = candidates.blank((2,), 4, 1)._replace(period=jnp.array([3, 4]))
    work = Workspace(*[None] * len(Workspace._fields))._replace(
        observer=SimpleNamespace(scales=jnp.ones(2), units=jnp.ones(2)),
        agent_cycles=cycles,
        agent_objectives=jnp.array([[1.0, -0.1], [1.1, -1]]),
    )
    again = jax.tree.map(lambda leaf: leaf[:1], cycles), jnp.array([[-2.0, -3]])
    task = Task(None, jnp.array([0.5, 1]), 0, np.ones(2), None)
    found = refining._with_agent_remeasured(task, work, again)
    assert found.agent_cycles.period.tolist() == [4, 4]


def test_a_tapered_mean_needs_no_whole_number_of_periods():
    readings = 1 + 30 * np.sin(np.arange(512) / 4.3)[:, None, None]  # stored heat swamps the mean
    assert abs(readings[256:].mean() - 1) > 0.1
    np.testing.assert_allclose(measurement.tapered_mean(readings), 1, atol=0.001)
