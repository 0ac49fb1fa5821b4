import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.nn import descent


def test_soap_is_ten_times_closer_than_adam_on_an_ill_conditioned_fit():
    rng = np.random.default_rng(0)
    inputs = (
        rng.normal(size=(200, 6))
        * np.geomspace(1, 0.01, 6)
        @ np.linalg.qr(rng.normal(size=(6, 6)))[0]
    )
    goal = inputs @ rng.normal(size=(6, 2))

    def final_loss(optimizer):
        def loss(layer):
            return ((inputs @ layer["kernel"] + layer["bias"] - goal) ** 2).mean()

        def step(state, i):
            rate = 0.05 * descent.cosine_decay(i / 300)
            return descent.descend(state, jax.grad(loss)(state.params), optimizer, rate, i), None

        start = descent.trainable({"kernel": jnp.zeros((6, 2)), "bias": jnp.zeros(2)}, optimizer)
        return loss(jax.lax.scan(step, start, jnp.arange(300))[0].params)

    assert final_loss("soap") < final_loss("adam") / 10
