"""Affine steps, and the limit cycle of a sequence of them.

A step map is a matrix with n + 1 columns. Applied to (state, 1) it gives the next state, followed
by some outputs: the heat fluxes of a machine, or the objectives that a surrogate predicts.
Products are elementwise or ask for full precision, since a GPU's default matmul keeps ten bits.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

StepMap = Float[Array, "*batch n+outputs n+1"]
Outputs = Float[Array, "*batch outputs"]
# From a periodic state and its multipliers: each step's outputs, and the Lagrangian's other term.
Run = Callable[[Array, Array], tuple[Array, Array]]
Passes = Callable[[Array], tuple[StepMap, Run]]

DOUBLINGS = 10  # of the period, to 1024 of them: no run that measures a cycle is longer
FORGOTTEN = 1e-4  # of the start by then, in a cycle that counts as settling
ELEMENTWISE_COLUMNS = 10  # up to here, fused sums beat a call to a matmul


def apply(step_map: StepMap, state: Float[Array, "*batch n"]) -> tuple[Array, Outputs]:
    """Return the next state and the outputs."""
    result = (step_map[..., :-1] * state[..., None, :]).sum(-1) + step_map[..., -1]
    return result[..., : state.shape[-1]], result[..., state.shape[-1] :]


def product(a: Array, b: Array) -> Array:
    if b.shape[-1] > ELEMENTWISE_COLUMNS:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def compose(first: StepMap, second: StepMap) -> StepMap:
    """Return the map of two steps in a row. Their outputs add up."""
    n = first.shape[-1] - 1
    moved = product(second[..., :n], first[..., :n, :]).at[..., n].add(second[..., n])
    return moved.at[..., n:, :].add(first[..., n:, :])


def in_turn(step_maps: Float[Array, "steps n+outputs n+1"]) -> tuple[StepMap, Run]:
    """Return the map of all the steps, without its slope, and a way to run through them."""

    def run(start: Array, multipliers: Array) -> tuple[Array, Array]:
        end, outputs = jax.lax.scan(lambda state, each: apply(each, state), start, step_maps)
        return outputs, (multipliers * (end - start)).sum(-1)

    fixed = jax.lax.stop_gradient(step_maps)
    return jax.lax.scan(lambda a, b: (compose(a, b), None), _idle(step_maps), fixed)[0], run


def _idle(like: StepMap) -> StepMap:
    n = like.shape[-1] - 1
    return jnp.eye(like.shape[-2], n + 1).at[n, n].set(0)


def _first(step_maps: StepMap, period: Array) -> StepMap:
    """Make the steps after the period do nothing."""
    used = jnp.arange(len(step_maps)) < period
    return jnp.where(used[:, None, None], step_maps, _idle(step_maps))


class LimitCycle(NamedTuple):
    mean: Outputs
    settles: Bool[Array, ""]
    largest: Outputs  # the size of each output, at the step where it peaks
    transient: Outputs  # the error of the mean, some time after a start from the origin


def _resolvent(a: Float[Array, "n n"], periods: Array) -> tuple[Array, Array, Array]:
    """Return (1 - A)⁻¹ = (1 + A)(1 + A²)(1 + A⁴)..., A¹⁰²⁴, and A to at most `periods`.

    Squaring gives all at once, on any device: a TPU has no `eig`.
    """

    def double(i: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        series, power, early = sums
        early = jnp.where(2**i <= periods, power, early)
        return series + product(power, series), product(power, power), early

    return jax.lax.fori_loop(0, DOUBLINGS, double, (jnp.eye(len(a), dtype=a.dtype), a, a))


def limit_cycle(
    step_maps: Float[Array, "steps n+outputs n+1"],
    period: Array,
    patience: int = 0,
    passes: Passes = in_turn,
) -> LimitCycle:
    """Repeat the first `period` steps for ever. The transient is that after about `patience` steps.

    The periodic state and its Lagrange multipliers are solved for without gradients. The
    Lagrangian is stationary in both, so one cheap pass over the steps gives the mean's exact
    derivatives.
    """
    chex.assert_rank(step_maps, 3)
    n, (total, run) = step_maps.shape[-1] - 1, passes(_first(step_maps, period))
    resolvent, late, early = _resolvent(total[:n, :n], patience / period)
    start = (resolvent * total[:n, n]).sum(-1)
    outputs, constraint = run(start, product(total[n:, :n], resolvent))
    mean = (outputs.sum(0) + constraint) / period
    settles = (jnp.abs(late).max() < FORGOTTEN) & jnp.isfinite(mean).all()
    transient = (product(total[n:, :n], early) * start).sum(-1) / period
    return LimitCycle(mean, settles, jnp.abs(outputs).max(0), transient)


def periodic_states(moves: Float[Array, "steps n n+1"], period: Array) -> Float[Array, "steps n"]:
    """Return the state before each step of the limit cycle, with its exact first derivatives."""
    n, moves = moves.shape[-1] - 1, _first(moves, period)

    def from_start(start: Array) -> tuple[Array, Array]:
        return jax.lax.scan(lambda state, move: (apply(move, state)[0], state), start, moves)

    total = in_turn(moves)[0]
    resolvent = _resolvent(total[:, :n], jnp.zeros(()))[0]
    start = (resolvent * total[:, n]).sum(-1)
    missed = from_start(start)[0] - start  # zero, but its slope moves the fixed point
    return from_start(start + (resolvent * missed).sum(-1))[1]
