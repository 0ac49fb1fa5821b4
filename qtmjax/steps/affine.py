"""Affine steps, and the limit cycle of a sequence of them.

A step is a matrix with n + 1 columns. Applied to (state, 1) it gives the change of the state, and
then some outputs, such as heat fluxes. Holding the change, and not the next state, keeps every
digit of a short or weakly damped step.

All but `limit_cycle` work on NumPy's arrays too, so exact scores need no compiling.

Products are elementwise or ask for full precision, since a GPU's default matmul keeps ten bits.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax.support import pytrees

StepMap = Float[Array, "*batch n+outputs n+1"]
Outputs = Float[Array, "*batch outputs"]

MOST_DOUBLINGS = 64
LONGEST_WAIT = 8  # over √eps, in units of the fastest change; round-off then adds up to a percent
ROUND_OFF = 8  # times eps, of the fastest change: what changes less in a period is conserved
ELEMENTWISE_COLUMNS = 10  # up to here, fused sums beat a call to a matmul


def apply(step_map: Any, state: Any) -> tuple[Any, Any]:
    """Return what the rows of the state give, and the outputs."""
    result = (step_map[..., :-1] * state[..., None, :]).sum(-1) + step_map[..., -1]
    return result[..., : state.shape[-1]], result[..., state.shape[-1] :]


def product(a: Any, b: Any) -> Any:
    if pytrees.library(a, b) is np:
        return a @ b
    if b.shape[-1] > ELEMENTWISE_COLUMNS:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def compose(first: Any, second: Any) -> Any:
    """Return the step that does these two in a row. Their outputs add up."""
    n = first.shape[-1] - 1
    return first + second + product(second[..., :n], first[..., :n, :])


def composed(steps: Any) -> Any:
    """Return the step that does all of these in turn."""
    if pytrees.library(steps) is jnp:
        return jax.lax.scan(lambda a, b: (compose(a, b), None), jnp.zeros_like(steps[0]), steps)[0]
    while len(steps) > 1:  # by pairs, since each call to NumPy is dear
        paired = len(steps) // 2 * 2
        steps = np.concatenate([compose(steps[:paired:2], steps[1:paired:2]), steps[paired:]])
    return steps[0]


def rolled(steps: Any, state: Any) -> tuple[Any, Any, Any]:
    """Return how far these steps move a state in all, the state before each, and their outputs."""

    def advance(moved: Any, step: Any) -> tuple[Any, tuple[Any, Any]]:
        change, outputs = apply(step, state + moved)
        return moved + change, (state + moved, outputs)

    if pytrees.library(steps, state) is jnp:
        moved, (states, outputs) = jax.lax.scan(advance, jnp.zeros_like(state), steps)
        return moved, states, outputs
    moved, found = np.zeros_like(state), []
    for step in steps:
        moved, each = advance(moved, step)
        found.append(each)
    states, outputs = map(np.array, zip(*found, strict=True))
    return moved, states, outputs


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


class FixedPoint(NamedTuple):
    """Of a period that takes x to M x + v."""

    state: Any
    resolvent: Any  # (1 - M)⁻¹, on what M damps
    lasting: Any  # the last power of M: zero, or the projector onto what is conserved
    early: Any  # M to at most the power `periods`


def fixed_point(
    period: Any, start: Any, still: Any, wait: Any = np.inf, periods: Any = 0
) -> FixedPoint:
    """Repeat a step until `start` is forgotten, by (1 - M)⁻¹ = (1 + M)(1 + M²)(1 + M⁴)…

    Unlike elimination, this runs on any device and leaves conserved quantities at their first
    values. It ends early once what is left moves by less than `still` a period, or after `wait`
    periods.
    """
    xp, n = pytrees.library(period), period.shape[-1] - 1
    change, one = period[:n, :n], xp.eye(n, dtype=period.dtype)
    forgotten = xp.finfo(period.dtype).eps ** 0.5

    def goes_on(sums: tuple) -> Any:
        time, _, later, moved, _ = sums
        patient = (time < wait) & (time < 2.0**MOST_DOUBLINGS)
        return patient & (xp.abs(one + later).max() > forgotten) & (moved > time * still)

    def double(sums: tuple) -> tuple:
        time, series, later, _, early = sums
        early = xp.where(time <= periods, later, early)
        further = later + product(later, later)
        series = 2 * series + product(later, series)
        return 2 * time, series, later + further, xp.abs(further).max(), early

    sums = xp.ones((), period.dtype), one, change, xp.abs(change).max(), change
    if xp is np:
        while goes_on(sums):
            sums = double(sums)
    else:
        sums = jax.lax.while_loop(goes_on, double, sums)
    time, resolvent, later, _, early = sums
    state = start + _times(resolvent, apply(period, start)[0])
    return FixedPoint(state, resolvent, one + later, one + xp.where(time <= periods, later, early))


def _times(matrix: Any, vector: Any) -> Any:
    return (matrix * vector[None]).sum(-1)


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
) -> LimitCycle:
    """Repeat the first `period` steps for ever, and return the means with their gradients.

    The periodic state and its Lagrange multipliers are solved for without gradients. The Lagrangian
    is stationary in both, so one pass over the steps gives the mean's exact first derivatives. Each
    refinement of the state makes one more order exact, and the first one those of the `states`.
    """
    chex.assert_rank(steps, 3)
    n, steps = len(start), jnp.where((jnp.arange(len(steps)) < period)[:, None, None], steps, 0)
    total = composed(jax.lax.stop_gradient(steps))
    eps, fastest = jnp.finfo(total.dtype).eps, jnp.abs(total[:n, :n]).max()
    wait = LONGEST_WAIT / (1 + refinements) / eps**0.5 / fastest
    fixed = fixed_point(total, start, ROUND_OFF * eps * fastest, wait, patience / period)

    def refined(_: Array, state: Array) -> Array:
        return state + _times(fixed.resolvent, rolled(steps, state)[0])

    missed, states, outputs = rolled(steps, jax.lax.fori_loop(0, refinements, refined, fixed.state))
    shows = total[n:, :n] / period
    sensitivity = product(shows, fixed.resolvent)
    drift = _times(sensitivity, missed)
    transient = _times(product(shows, fixed.early), start - fixed.state)
    mean, remembered = outputs.sum(0) / period + drift, jnp.abs(fixed.lasting).max()
    return LimitCycle(mean, states, outputs, remembered, drift, transient, sensitivity)
