import jax
import numpy as np
import pytest

from qtmjax.steps import table


@pytest.mark.parametrize(
    "function", [lambda x: np.sqrt(1 + x), lambda x: 1.0 * (x >= 1), lambda x: np.abs(x - 0.3)]
)
def test_a_table_meets_roots_jumps_and_kinks(function):
    found = table.refined(lambda x: function(x)[..., None, None], lambda _: 1e-6, 1, 2, 10_000)
    x = np.append(np.linspace(-1, 1, 999), [-0.99999, 0.99999]).astype(np.float32)
    values = jax.jit(jax.vmap(lambda x: found(x, 0)))(x[:, None])
    np.testing.assert_allclose(values.ravel(), function(x.astype(float)), atol=1e-5)


def test_cells_that_pad_a_table_change_no_slope_even_at_the_ends():
    found = table.refined(lambda x: np.exp(x)[..., None, None], lambda _: 1e-6, 1, 5, 10_000)
    padded, x = found.with_cells([8]), np.array([[-1.0], [0.3], [1.0]])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: padded(x, 0).sum())))(x)
    np.testing.assert_allclose(slopes, np.exp(x), rtol=1e-3)
