"""Speeding up a user's own `vmap` of steps, in the user's units and with the whole state.

A table covers the range of the controls, one dt, and the states that the initial one can reach.
A batch that keeps to those is looked up. Any other takes exact steps, and so does a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.linear import propagators, tabulated, traced
from qtmjax.machines.linear.model import Model
from qtmjax.machines.linear.subspace import Subspace
from qtmjax.problem import Problem
from qtmjax.steps import affine
from qtmjax.steps.table import Table
from qtmjax.support import pytrees

Step = Callable[[Array, Array, Array, Array], tuple[Array, Array]]  # of state, u, bath and dt

FEWEST_COPIES = 8  # in a batch; for fewer, a table may never pay for its building
OUTSIDE = 1e-5  # of a state: a smaller part beyond the subspace is within the table's own error
EDGE = 1e-5  # of the range: as far as float32 may round a control past its end


def with_table(exact: Step, model: Model, problem: Problem) -> Step:
    @jax.custom_batching.custom_vmap
    def steps(*batch: Array) -> tuple[Array, Array]:
        with jax.core.eval_context():  # the table is built now, even while JAX traces the caller
            large = len(batch[0]) >= FEWEST_COPIES
            found = tabulated.tabulate(model, problem, "reached") if large else None
        if found is None:
            return jax.vmap(exact)(*batch)
        holds, look_up = _looking_up(*found, problem, *batch)
        return jax.lax.cond(holds, look_up, lambda: jax.vmap(exact)(*batch))

    @steps.def_vmap
    def _(size: int, batched: list[bool], *batch: Array) -> tuple[Any, tuple[bool, bool]]:
        """Join the axes of every `vmap`, so that the whole batch takes one branch."""
        if not batched[1]:  # one exponential serves all the copies
            axes = [0 if b else None for b in batched]
            return jax.vmap(jax.vmap(exact), axes)(*batch), (True, True)
        full = [
            a if b else jnp.broadcast_to(a, (size, *a.shape))
            for a, b in zip(batch, batched, strict=True)
        ]
        return pytrees.split_axis(steps(*pytrees.merge_axes(full)), size), (True, True)

    def step(*inputs: Array) -> tuple[Array, Array]:
        return pytrees.pick(steps(*pytrees.pick(inputs, None)), 0)

    return traced.differentiated_as(step, lambda varying: exact)


def _looking_up(
    increments: Table,
    space: Subspace,
    problem: Problem,
    states: Array,
    u: Array,
    bath: Array,
    dt: Array,
) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
    """Return whether the table holds for the whole batch, and a function that looks it up."""
    into_state = np.eye(len(space.support))[:, space.support]
    basis, origin = ((into_state @ a).astype(np.float32) for a in (space.reached, space.origin))
    low, high = (np.ravel(end).astype(float) for end in (problem.u_min, problem.u_max))
    product = functools.partial(jnp.matmul, precision="highest")

    centre, half = np.array([[high + low], [high - low]], np.float32) / 2
    x = (u.reshape(len(u), -1) - centre) / half
    coordinates = product(states - origin[None], basis)
    outside = jnp.abs(states - origin[None] - product(coordinates, basis.T)).max()
    holds = (
        (outside <= OUTSIDE) & (jnp.abs(x) <= 1 + EDGE).all() & (dt == np.float32(problem.dt)).all()
    )
    holds &= ((bath >= 0) & (bath < problem.contacts)).all()

    def look_up() -> tuple[Array, Array]:
        table = pytrees.with_floats(increments, np.float32)
        change, heat = affine.apply(jax.vmap(table)(x.clip(-1, 1), bath), coordinates)
        after = origin[None] + product(coordinates + change, basis.T)
        return after, propagators.per_time(heat, dt[:, None])

    return holds, look_up
