"""Affine steps, and the limit cycle of a sequence of them.

A step map is a matrix with n + 1 columns. Applied to (state, 1) it gives the next state, followed
by some outputs: the heat fluxes of a machine, or the objectives that a filter predicts.
Products are elementwise or ask for full precision, since a GPU's default matmul keeps ten bits.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

StepMap = Float[Array, "*batch n+outputs n+1"]
Outputs = Float[Array, "*batch outputs"]

DOUBLINGS = 10  # of the period, to 1024 of them: no run that measures a cycle is longer
FORGOTTEN = 1e-4  # of the start by then, in a cycle that counts as settling
ELEMENTWISE_COLUMNS = 10  # up to here, fused sums beat a call to a matmul


def apply(step_map: StepMap, state: Float[Array, "*batch n"]) -> tuple[Array, Outputs]:
    """Return the next state and the outputs."""
    result = (step_map[..., :-1] * state[..., None, :]).sum(-1) + step_map[..., -1]
    return result[..., : state.shape[-1]], result[..., state.shape[-1] :]


def _product(a: Array, b: Array) -> Array:
    if b.shape[-1] > ELEMENTWISE_COLUMNS:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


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
        return series + _product(power, series), _product(power, power), early

    return jax.lax.fori_loop(0, DOUBLINGS, double, (jnp.eye(len(a), dtype=a.dtype), a, a))


def limit_cycle(
    step_maps: Float[Array, "steps n+outputs n+1"], period: Array, patience: int = 0
) -> LimitCycle:
    """Repeat the first `period` steps for ever. The transient is that after about `patience` steps.

    The periodic state and its Lagrange multipliers are solved for without gradients. The
    Lagrangian is stationary in both, so one cheap pass over the steps gives the mean's exact
    derivatives.
    """
    chex.assert_rank(step_maps, 3)
    n = step_maps.shape[-1] - 1
    idle = jnp.eye(step_maps.shape[1], n + 1).at[n, n].set(0)
    step_maps = jnp.where((jnp.arange(len(step_maps)) < period)[:, None, None], step_maps, idle)

    def compose(total: Array, step_map: Array) -> tuple[Array, None]:
        moved = _product(step_map[:, :n], total[:n]).at[:, n].add(step_map[:, n])
        return moved.at[n:].add(total[n:]), None

    total = jax.lax.scan(compose, idle, jax.lax.stop_gradient(step_maps))[0]
    resolvent, late, early = _resolvent(total[:n, :n], patience / period)
    start = (resolvent * total[:n, n]).sum(-1)
    multipliers = _product(total[n:, :n], resolvent)

    end, outputs = jax.lax.scan(lambda state, step_map: apply(step_map, state), start, step_maps)
    mean = (outputs.sum(0) + (multipliers * (end - start)).sum(-1)) / period
    settles = (jnp.abs(late).max() < FORGOTTEN) & jnp.isfinite(mean).all()
    transient = (_product(total[n:, :n], early) * start).sum(-1) / period
    return LimitCycle(mean, settles, jnp.abs(outputs).max(0), transient)
