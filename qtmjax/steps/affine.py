"""Affine steps, and the limit cycle of a sequence of them.

A step is a matrix with n + 1 columns. Applied to (state, 1) it gives the change of the state, and
then some outputs, such as heat fluxes. Holding the change, and not the next state, keeps every
digit of a short or weakly damped step.

Products are elementwise or ask for full precision, since a GPU's default matmul keeps ten bits.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

StepMap = Float[Array, "*batch n+outputs n+1"]
Outputs = Float[Array, "*batch outputs"]

MOST_DOUBLINGS = 64
LONGEST_WAIT = 8  # over √eps, in units of the fastest change; round-off then adds up to a percent
ELEMENTWISE_COLUMNS = 10  # up to here, fused sums beat a call to a matmul


def apply(step_map: StepMap, state: Float[Array, "*batch n"]) -> tuple[Array, Outputs]:
    """Return what the rows of the state give, and the outputs."""
    result = (step_map[..., :-1] * state[..., None, :]).sum(-1) + step_map[..., -1]
    return result[..., : state.shape[-1]], result[..., state.shape[-1] :]


def product(a: Any, b: Any) -> Any:
    if isinstance(a, np.ndarray):
        return a @ b
    if b.shape[-1] > ELEMENTWISE_COLUMNS:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def compose(first: Any, second: Any) -> Any:
    """Return the step that does these two in a row. Their outputs add up."""
    n = first.shape[-1] - 1
    return first + second + product(second[..., :n], first[..., :n, :])


def held(step: Any, count: int) -> Any:
    """Return the step that repeats this one, with the mean of its outputs."""
    total, n = step, step.shape[-1] - 1
    for bit in f"{count:b}"[1:]:
        total = compose(total, total)
        total = compose(total, step) if bit == "1" else total
    shares = np.where(np.arange(step.shape[-2]) < n, 1, 1 / count).astype(step.dtype)
    return total * shares.reshape((1,) * (step.ndim - 2) + (-1, 1))


def padded(steps: np.ndarray, order: int, fading: float = -1) -> np.ndarray:
    """Enlarge the state. By default the added numbers go to zero in one step, and stay there."""
    n = steps.shape[-1] - 1
    wider = np.insert(np.insert(steps, [n] * (order - n), 0, -1), [n] * (order - n), 0, -2)
    wider[..., range(n, order), range(n, order)] = fading
    return wider


class LimitCycle(NamedTuple):
    mean: Outputs
    states: Float[Array, "steps n"]  # before each step
    outputs: Float[Array, "steps outputs"]
    remembered: Float[Array, ""]  # the share of the start that is never forgotten; over 1 if pumped
    drift: Outputs  # by how much the mean would still change, if the wait were doubled
    transient: Outputs  # the error of the mean, `patience` steps after the start
    sensitivity: Float[Array, "outputs n"]  # of the mean, to an error in a period's change


def limit_cycle(
    steps: Float[Array, "steps n+outputs n+1"],
    period: Any,
    start: Float[Array, " n"],
    refinements: int = 0,
    patience: int = 0,
    doublings: int = 0,
) -> LimitCycle:
    """Repeat the first `period` steps for ever. What they conserve keeps its value in `start`.

    The periodic state and its Lagrange multipliers are solved for without gradients. The Lagrangian
    is stationary in both, so one pass over the steps gives the mean's exact first derivatives. Each
    refinement of the state makes one more order exact, and the first one those of the `states`.

    With `doublings`, it waits for just 2 to that power periods. An accelerator then need not ask
    the host whether to go on.
    """
    chex.assert_rank(steps, 3)
    n, steps = len(start), jnp.where((jnp.arange(len(steps)) < period)[:, None, None], steps, 0)
    fixed = jax.lax.stop_gradient(steps)
    total = jax.lax.scan(lambda a, b: (compose(a, b), None), jnp.zeros_like(fixed[0]), fixed)[0]
    resolvent, late, early = _resolvent(
        total[:n, :n], patience / period, 1 + refinements, doublings
    )
    shows = total[n:, :n] / period
    sensitivity = product(shows, resolvent)

    def run(state: Array) -> tuple[Array, tuple[Array, Array]]:
        def advance(moved: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
            change, outputs = apply(step, state + moved)
            return moved + change, (state + moved, outputs)

        return jax.lax.scan(advance, jnp.zeros_like(state), steps)

    def times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector[None]).sum(-1)

    first = start + times(resolvent, apply(total, start)[0])
    state = jax.lax.fori_loop(0, refinements, lambda _, x: x + times(resolvent, run(x)[0]), first)
    missed, (states, outputs) = run(state)
    drift = times(sensitivity, missed)
    transient = times(product(shows, early), start - first)
    mean = outputs.sum(0) / period + drift
    return LimitCycle(mean, states, outputs, jnp.abs(late).max(), drift, transient, sensitivity)


def _resolvent(
    change: Float[Array, "n n"], periods: Array, passes: int, doublings: int
) -> tuple[Array, ...]:
    """Return (1 - M)⁻¹ = (1 + M)(1 + M²)(1 + M⁴)… for M = 1 + change, by doubling the time.

    Also return the last power of M, and M to at most `periods`. The doubling ends once the start is
    forgotten. Unlike a solver it runs on any device, and leaves conserved quantities alone.
    """
    one, small = jnp.eye(len(change), dtype=change.dtype), jnp.finfo(change.dtype).eps ** 0.5
    most = jnp.log2(LONGEST_WAIT / passes / small / jnp.abs(change).max()).clip(max=MOST_DOUBLINGS)

    def goes_on(sums: tuple) -> Array:
        count, _, later, _ = sums
        return (count < most) & (jnp.abs(one + later).max() > small)

    def double(sums: tuple) -> tuple:
        count, series, later, early = sums
        early = jnp.where(2**count <= periods, later, early)
        series = 2 * series + product(later, series)
        return count + 1, series, 2 * later + product(later, later), early

    first = jnp.zeros((), change.dtype), one, change, change
    count, series, later, early = (
        jax.lax.fori_loop(0, doublings, lambda _, sums: double(sums), first)
        if doublings
        else jax.lax.while_loop(goes_on, double, first)
    )
    return series, one + later, one + jnp.where(2**count <= periods, later, early)
