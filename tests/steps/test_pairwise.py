"""Steps joined in pairs must give what steps in turn give, slopes included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.steps import affine, pairwise
from qtmjax.surrogate.model import unrolled

pytestmark = pytest.mark.usefixtures("float64")


def random_maps(*shape):
    return np.random.default_rng(0).normal(0, 0.2, (*shape, 5, 4)) + 0.6 * np.eye(5, 4)


def assert_same(function, one, other, maps):
    found = [
        jax.jit(jax.jacrev(function, has_aux=True), static_argnums=1)(maps, w) for w in (one, other)
    ]
    for a, b in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "period"), [(1, 1), (8, 8), (11, 11), (13, 6)])
def test_a_limit_cycle(steps, period):
    def cycle(maps, passes):
        found = affine.limit_cycle(maps, period, 20, passes)
        return found.mean, found

    assert_same(cycle, affine.in_turn, pairwise.passes, random_maps(steps))


@pytest.mark.parametrize("steps", [8, 11])
def test_the_recurrence_of_the_surrogate(steps):
    def run(maps, parallel):
        state, outputs = unrolled(jnp.ones((2, 3)), maps, parallel=parallel)
        return jnp.sin(outputs).sum(), (state, outputs)

    assert_same(run, False, True, random_maps(steps, 2))


def test_a_filter_that_diverges_stays_finite():
    maps = np.float32(20 * random_maps(512, 1))
    found = jax.jit(lambda: unrolled(jnp.ones((1, 3), jnp.float32), maps, parallel=True))()
    assert all(np.isfinite(each).all() for each in found)
