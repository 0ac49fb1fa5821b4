import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from qtmjax.steps.actions import Actions, Candidate
from qtmjax.steps.limits import Limits

LONGEST = 24


def strokes(bath, *, periodic):
    lengths = [len(list(run)) for _, run in itertools.groupby(bath)]
    if not periodic:
        return lengths[:-1]
    if len(lengths) > 1 and bath[0] == bath[-1]:
        lengths[0] += lengths.pop()
    return lengths if len(lengths) > 1 else []


def random_cycles(count):
    rng = np.random.default_rng(0)
    changes = rng.random((count, LONGEST)) < rng.random((count, 1)) ** 2
    bath = (changes * rng.integers(1, 3, changes.shape)).cumsum(1) % 3
    x = rng.uniform(-1, 1, (count, LONGEST, 2)).astype(np.float32)
    return Candidate(x, bath, rng.integers(1, LONGEST + 1, count))


@pytest.mark.parametrize("dwell", [2, 5])
def test_any_cycle_is_closed_within_the_limits_and_then_stays(dwell):
    limits = Limits(np.array([0.05, 0.7], np.float32), dwell)
    close = jax.jit(jax.vmap(limits.closed))
    once = jax.device_get(close(random_cycles(400)))
    twice, switching = jax.device_get(close(once)), 0
    for x, bath, period, again_x, again_bath in zip(*once, *twice[:2], strict=True):
        x, bath = x[:period], bath[:period]
        assert (np.abs(x - np.roll(x, 1, 0)) <= limits.slew + 3e-7).all() and np.abs(x).max() <= 1
        assert min(strokes(bath, periodic=True), default=dwell) >= dwell
        np.testing.assert_allclose(again_x[:period], x, atol=1e-5)
        np.testing.assert_array_equal(again_bath[:period], bath)
        switching += len(set(bath)) > 1
    assert switching > 100


def test_the_projection_is_that_of_a_solver():
    x, period, slew = 1.2 * np.sign(np.sin(np.arange(LONGEST) / 3 + 1)), 19, 0.3
    moves = np.eye(period) - np.roll(np.eye(period), 1, 0)
    best = optimize.minimize(
        lambda y: ((y - x[:period]) ** 2).sum(),
        np.zeros(period),
        bounds=optimize.Bounds(-1, 1),
        constraints=optimize.LinearConstraint(moves, -slew, slew),
    )
    found = Limits(np.array([slew])).nearest(jax.numpy.array(x[:, None]), period)
    np.testing.assert_allclose(found[:period, 0], best.x, atol=0.01)


def test_wishes_are_followed_within_the_limits():
    limits, wishes = Limits(np.array([0.1, 0.3]), 4), random_cycles(30)
    x, bath = limits.followed(Actions(wishes.x.swapaxes(0, 1), wishes.bath.T))
    assert (np.abs(np.diff(x, axis=0)) <= limits.slew + 1e-12).all()
    assert min(length for run in bath.T for length in strokes(run, periodic=False)) == 4
