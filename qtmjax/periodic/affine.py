"""Affine steps, and the limit cycle of a sequence of them.

A step map is a matrix with n + 2 rows and n + 1 columns. Applied to (state, 1) it gives the
next state, followed by two outputs: the heat fluxes of a machine, or the agent's two objectives.
Products are elementwise or ask for full precision, since a GPU's default matmul keeps ten bits.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

StepMap = Float[Array, "*batch n+2 n+1"]
Outputs = Float[Array, "*batch 2"]


def apply(step_map: StepMap, state: Float[Array, "*batch n"]) -> tuple[Array, Outputs]:
    """Return the next state and the outputs."""
    result = (step_map[..., :-1] * state[..., None, :]).sum(-1) + step_map[..., -1]
    return result[..., :-2], result[..., -2:]


def _product(a: Array, b: Array) -> Array:
    if b.shape[-1] > 10:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def _resolvent(a: Float[Array, "n n"]) -> tuple[Array, Bool[Array, ""]]:
    """Return (1 - A)⁻¹ = (1 + A)(1 + A²)(1 + A⁴)..., and whether 1024 periods erase the start.

    Squaring gives both at once, on any device: a TPU has no `eig`.
    """

    def double(_: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        series, power = sums
        return series + _product(power, series), _product(power, power)

    series, power = jax.lax.fori_loop(0, 10, double, (jnp.eye(len(a), dtype=a.dtype), a))
    return series, jnp.abs(power).max() < 1e-4


def limit_cycle_mean(
    step_maps: Float[Array, "steps n+2 n+1"], period: Array
) -> tuple[Outputs, Bool[Array, ""]]:
    """Return the mean outputs when the first `period` steps repeat, and whether they settle.

    The periodic state and its Lagrange multipliers are solved for without gradients. The
    Lagrangian is stationary in both, so one cheap pass over the steps gives exact derivatives.
    """
    n = step_maps.shape[-1] - 1
    idle = jnp.eye(n + 2, n + 1).at[n, n].set(0)
    step_maps = jnp.where((jnp.arange(len(step_maps)) < period)[:, None, None], step_maps, idle)

    def compose(total: Array, step_map: Array) -> tuple[Array, None]:
        moved = _product(step_map[:, :n], total[:n]).at[:, n].add(step_map[:, n])
        return moved.at[n:].add(total[n:]), None

    total = jax.lax.scan(compose, idle, jax.lax.stop_gradient(step_maps))[0]
    resolvent, settles = _resolvent(total[:n, :n])
    start = (resolvent * total[:n, n]).sum(-1)
    multipliers = _product(total[n:, :n], resolvent)

    end, outputs = jax.lax.scan(lambda state, step_map: apply(step_map, state), start, step_maps)
    mean = (outputs.sum(0) + (multipliers * (end - start)).sum(-1)) / period
    return mean, settles & jnp.isfinite(mean).all()
