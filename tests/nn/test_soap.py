import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from qtmjax.nn.soap import _turned, scale_by_matmul_soap, scale_by_soap


def ill_conditioned_fit(seed):
    rng = np.random.default_rng(seed)
    inputs = (
        rng.normal(size=(200, 6))
        * np.geomspace(1, 0.01, 6)
        @ np.linalg.qr(rng.normal(size=(6, 6)))[0]
    )
    return inputs, inputs @ rng.normal(size=(6, 2))


def final_loss(optimizer, inputs, goal):
    def loss(layer):
        return ((inputs @ layer["kernel"] + layer["bias"] - goal) ** 2).mean()

    def step(state, i):
        layer, moments = state
        down, moments = optimizer.update(jax.grad(loss)(layer), moments, step=i)
        rate = 0.05 * jnp.cos(jnp.pi / 2 * i / 300) ** 2
        return (optax.tree.add_scale(layer, -rate, down), moments), None

    layer = {"kernel": jnp.zeros((6, 2)), "bias": jnp.zeros(2)}
    return loss(jax.lax.scan(step, (layer, optimizer.init(layer)), jnp.arange(300))[0][0])


# Bases that turn a little at a time lag behind, which shows in so short a descent.
@pytest.mark.parametrize(("soap", "times"), [(scale_by_soap, 10), (scale_by_matmul_soap, 3)])
def test_soap_is_far_closer_than_adam_on_ill_conditioned_fits(soap, times):
    # Rounding picks most of the first basis, and can move one fit's loss a hundredfold.
    fits = [np.stack(each) for each in zip(*map(ill_conditioned_fit, range(64)), strict=True)]
    final_losses = jax.vmap(final_loss, (None, 0, 0))
    adam = optax.with_extra_args_support(optax.scale_by_adam())
    assert np.median(final_losses(adam, *fits) / final_losses(soap(), *fits)) > times


def test_matmuls_alone_find_the_eigenbasis_of_a_padded_covariance():
    rng = np.random.default_rng(0)
    variances = np.geomspace(1e-3, 1, 24)
    axes = np.linalg.qr(rng.normal(size=(24, 24)))[0]
    covariance = np.pad(axes * variances @ axes.T, (0, 8))
    basis = jax.lax.fori_loop(0, 200, lambda _, basis: _turned(basis, covariance), jnp.eye(32))
    np.testing.assert_allclose(basis.T @ basis, np.eye(32), atol=1e-5)
    np.testing.assert_allclose(
        np.sort(np.diag(basis.T @ covariance @ basis))[8:], variances, rtol=1e-3
    )
