import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from qtmjax.steps import affine, candidates, search
from qtmjax.steps.actions import Candidate


@pytest.mark.usefixtures("float64")
def test_the_limit_cycle_and_its_gradient_match_the_exact_score():
    machine, u = qtmjax.QubitFridge(), np.random.default_rng(0).uniform(0.1, 0.7, 12)

    def j_cold(u):
        maps = jax.vmap(lambda each: machine.step_map(qtmjax.Action(each)))(u)
        return affine.limit_cycle(maps, 9).mean[1]

    def exact(u):
        return qtmjax.evaluate(machine, qtmjax.Cycle(u[:9])).j_cold

    value, slopes = jax.jit(jax.value_and_grad(j_cold))(u)
    assert value == pytest.approx(exact(u), rel=1e-10)
    differences = [(exact(u + h) - exact(u - h)) / 2e-6 for h in 1e-6 * np.eye(12)]
    np.testing.assert_allclose(slopes, differences, atol=1e-9)


@pytest.mark.parametrize(("gain", "settles"), [(0.9, True), (1.0, False), (-1.1, False)])
def test_a_cycle_that_does_not_contract_is_flagged(gain, settles):
    maps = jnp.array([[[gain, 1.0], [1, 0], [0, 0]]])
    assert affine.limit_cycle(maps, 1).settles == settles


def test_edits_change_period_and_baths_and_never_read_the_padding():
    x = jnp.where(jnp.arange(16) < 6, jnp.linspace(-1, 1, 16), jnp.nan)[:, None]
    parent = Candidate(x, jnp.where(jnp.arange(16) < 6, 0, 99), jnp.array(6))
    keys = jax.random.split(jax.random.key(0), 500)
    children = jax.jit(jax.vmap(lambda key: candidates.mutated(key, parent, 3)))(keys)
    assert (np.abs(children.x) <= 1).all()
    assert set(np.unique(children.bath)) == {0, 1, 2}
    assert {1, 5, 6, 7, 12} <= set(children.period.tolist()) <= set(range(1, 17))


def test_the_archive_keeps_the_best_of_each_period_at_each_weight():
    mixes = jnp.eye(2)
    cycles = candidates.blank((3,), 4, 1)._replace(period=jnp.array([2, 2, 3]))
    outputs = jnp.array([[5.0, 0], [0, 5], [1, 9]])
    archive = search.with_cycles(search.empty_archive(2, 4, 1, 2), cycles, outputs, mixes)
    archive = search.with_cycles(archive, cycles, outputs / 2, mixes)
    np.testing.assert_array_equal(archive.outputs[:, 1], outputs[:2])
    assert search.leaders(archive, mixes, 2).period.tolist() == [[2, 3], [3, 2]]


@pytest.mark.parametrize(
    ("worths", "winner"),
    [([1.0, 1.001, 1.0005, 0.5], 20), ([1.0, 1.01, 1.0, 0.5], 40), ([-1.0, -0.9995, -2, -2], 20)],
)
def test_a_doubled_period_must_earn_its_length(worths, winner):
    periods = jnp.array([20, 40, 41, 2])
    assert periods[search.favour_short(jnp.array(worths), periods).argmax()] == winner


def leaky_store(x, bath, period):
    """A store that keeps a share x of its content, gains 1, and pays (content, content - 4)."""
    rows = jnp.array([[0.0, 1], [1, 0], [1, -4]])
    return rows.at[0, 0].set(1) * jnp.ones((len(x), 3, 2)).at[:, 0, 0].set(x[:, 0])


@pytest.mark.parametrize(
    ("region", "kept"),
    [
        (search.TrustRegion(largest=jnp.array([10.0, 10])), 0.9),  # the content is 1 / (1 - x)
        (search.TrustRegion(highest=jnp.array([jnp.inf, 0])), 0.75),
        (search.TrustRegion(patience=8), 0.656),  # where 2 x⁸ / (1 - x) is 5% of the sizes, 4
    ],
    ids=["readings never seen", "a law", "too slow to measure"],
)
def test_an_ascent_stops_where_the_model_is_no_longer_trusted(region, kept):
    start, mix = candidates.blank((), 4, 1), jnp.array([1.0, 0])
    cycle, outputs = search.ascended(leaky_store, start, mix, 0.02, 100, region)
    assert kept - 0.04 < cycle.x[0, 0] <= kept + 0.02
    assert float(outputs[0]) == pytest.approx(1 / (1 - float(cycle.x[0, 0])), rel=1e-4)
