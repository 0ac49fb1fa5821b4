import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.periodic import candidates
from qtmjax.probing import measurement


def test_a_measured_mean_counts_each_phase_once():
    readings = np.tile([10.0, -4.0, 0.0], 22)[:64, None, None] * np.ones((1, 2, 2))
    readings[33:60:3] = np.nan
    readings[:, 1] = np.nan
    cycles = candidates.blank((2,), 4, 1)._replace(period=jnp.array([3, 3]))
    found = jax.jit(measurement.estimates)(cycles, readings, None)
    np.testing.assert_allclose(found, [[2, 2], [-np.inf, -np.inf]], rtol=1e-5)
