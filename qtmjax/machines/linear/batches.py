"""Speeding up a user's own float32 steps and their gradients, by the table of the exact ones.

A table covers the range of the controls, one dt, and the states that the initial one can reach.
A batch that keeps to those is looked up, and any other is computed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.linear.traced import EDGE
from qtmjax.steps import affine
from qtmjax.steps.table import Table
from qtmjax.support import pytrees

Step = Callable[[Array, Array, Array, Array], tuple[Array, Array]]  # of state, u, bath and dt

OUTSIDE = 1e-5  # of a state: a smaller part beyond the subspace is within the table's own error


def with_table(computed: Step, table: Table, part: Any) -> Step:
    """`part` is the machine, on the subspace and with the range and the dt of the table."""

    def looked_up(state: Array, u: Array, bath: Array, dt: Array) -> tuple[Array, Array]:
        x, packed = part.scaled(u).astype(u.dtype), part.packed(state)
        x += jax.lax.stop_gradient(x.clip(-1, 1) - x)  # a clip would halve the slope at an end
        change, heat = _applying(pytrees.with_floats(table, np.float32))(x, bath, packed)
        return part.unpacked(packed + change), heat

    def step(state: Array, u: Array, bath: Array, dt: Array) -> tuple[Array, Array]:
        holds = is_within(part, state) & (jnp.abs(part.scaled(u)) <= 1 + EDGE).all()
        holds &= _unless_varied(dt) == np.float32(part.dt)
        # Without the checkpoint, a gradient would fill the memory of that branch at every step.
        branches = looked_up, jax.checkpoint(computed, prevent_cse=False)
        return jax.lax.cond(_in_every_copy(holds), *branches, state, u, bath, dt)

    return step


def _applying(table: Table) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """Return a step for which a gradient keeps one matrix, and not each of the table's nodes."""

    def applied(x: Array, bath: Array, state: Array) -> tuple[Array, Array]:
        return affine.apply(table(x, bath), state)

    def with_slopes(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        (x, bath, state), (of_x, _, of_state) = primals, tangents
        by_x = jnp.concatenate(jax.jacfwd(applied)(x, bath, state))
        moved = (by_x * of_x[None]).sum(1) + (table(x, bath)[:, :-1] * of_state[None]).sum(1)
        return applied(*primals), (moved[: len(state)], moved[len(state) :])

    function = jax.custom_jvp(applied)
    function.defjvp(with_slopes)
    return function


def is_within(part: Any, state: Array) -> Array:
    """Whether a state lies in the subspace of this machine."""
    equation, nearest = part._model.equation, part.unpacked(part.packed(state))
    return jnp.abs(equation.packed(state) - equation.packed(nearest)).max() <= OUTSIDE


@jax.custom_batching.custom_vmap
def _in_every_copy(holds: Array) -> Array:
    """Give one answer for all of a `vmap`, which would otherwise take both branches."""
    return holds


@_in_every_copy.def_vmap
def _(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return _in_every_copy(holds.all()), False


@jax.custom_jvp
def _unless_varied(dt: Array) -> Array:
    """Give NaN under a derivative by `dt`, of which the table knows nothing."""
    return dt


@_unless_varied.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] * jnp.nan, tangents[0]
