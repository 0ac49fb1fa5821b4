import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.search import extraction
from qtmjax.steps.actions import Actions


def test_extraction_finds_the_period_and_not_a_flat_stretch():
    period = np.array([0.9] * 6 + [-0.5, 0.1, -0.8])
    x = np.tile(period, 12) + np.random.default_rng(0).normal(0, 1e-3, 108)
    rollout = Actions(jnp.array(x)[:, None], jnp.zeros(108, int))
    best, aperiodicity, _ = jax.jit(lambda: extraction.best_periods(rollout, 16, 1, None, None))()
    assert best.period[0] == 9
    np.testing.assert_allclose(np.sort(best.x[0, :9, 0]), np.sort(period), atol=0.01)
    assert 0.5 < aperiodicity[0] / (2**0.5 * 1e-3) < 1.1  # that of the noise, at its calmest
