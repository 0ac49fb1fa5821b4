"""Coordinates for the surrogate's state in which the agent sees what matters, at unit size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.nn.linalg import eigh
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.model import Surrogate, advance
from qtmjax.surrogate.runs import settled

LARGEST_EFFECT = 1e9  # keeps the sums finite where a surrogate is unstable
UNDETERMINED = 3e-3  # of the strongest direction's variance: weaker ones shrink, and do not grow
NO_EFFECT = 1e-12  # keeps the coordinates finite for a machine without memory


def balance(model: Surrogate, actions: Actions) -> tuple[Array, Array, Array]:
    """Return the centre and matrix that standardise the state, and the memory time in steps.

    The matrix keeps the directions that both vary and matter to later objectives, and shrinks
    the rest, which the fit left undetermined.
    """
    size, (steps, runs) = model.network.size, actions.bath.shape
    maps = model(*actions)
    states = jax.lax.scan(lambda z, m: (advance(z, m)[0], z), jnp.zeros((runs, size)), maps)[1]
    states = states[settled(steps) :].reshape(-1, size)

    def earlier(sums: tuple[Array, Array], step_map: Array) -> tuple[tuple, tuple]:
        """Add up how a change of state shows in later outputs, and the same times the delay."""
        moves, shows = step_map[:, :size, :size], step_map[:, size:, :size]
        effect, delayed = sums
        sums = shows.mT @ shows + moves.mT @ effect @ moves, moves.mT @ (effect + delayed) @ moves
        sums = jax.tree.map(lambda s: s.clip(-LARGEST_EFFECT, LARGEST_EFFECT), sums)
        return sums, jax.tree.map(lambda s: s.mean(0), sums)

    zero = jnp.zeros((runs, size, size))
    effect, delayed = (
        s.mean(0) for s in jax.lax.scan(earlier, (zero, zero), maps, reverse=True)[1]
    )
    covariance = jnp.atleast_2d(jnp.cov(states.T))
    strength, directions = eigh(effect)
    root = directions * jnp.sqrt(strength.clip(0))
    variance, axes = eigh(root.T @ covariance @ root)
    matrix = root @ axes / jnp.sqrt(variance.clip(0) + UNDETERMINED * variance.max() + NO_EFFECT)
    # The squared effect decays twice as fast as the effect.
    memory_time = 1 + 2 * (delayed * covariance).sum() / ((effect * covariance).sum() + NO_EFFECT)
    return states.mean(0), matrix, memory_time
