"""Affine steps in parallel over time, which is what an accelerator wants.

Two steps in a row are again a step. Joined in pairs, level by level, a sequence takes as many
operations in turn as the logarithm of its length. A CPU is faster step by step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.steps import affine

Pairs = list[tuple[Array, Array]]  # the first and second maps of each level, from the coarsest

RUNAWAY = 1e9  # a number beyond this belongs to steps that diverge; it is only kept finite


def _joined(step_maps: Array) -> tuple[affine.StepMap, Pairs]:
    """Return the map of all the steps, and the pairs that make it up."""
    levels = []
    while len(step_maps) > 1:
        paired = step_maps[: len(step_maps) // 2 * 2]
        levels.append((step_maps[::2], paired[1::2]))
        joined = affine.compose(paired[::2], paired[1::2]).clip(-RUNAWAY, RUNAWAY)
        step_maps = jnp.concatenate([joined, step_maps[len(paired) :]])
    return step_maps[0], levels[::-1]


def _interleaved(first: Array, second: Array) -> Array:
    """A last step that has no partner stays last."""
    pairs = jnp.stack([first[: len(second)], second], 1).reshape(-1, *first.shape[1:])
    return jnp.concatenate([pairs, first[len(second) :]])


def _before_each(levels: Pairs, start: Array) -> Array:
    before = start[None]
    for first, second in levels:
        moves = first[: len(second), ..., : start.shape[-1], :]
        between = affine.apply(moves, before[: len(second)])[0].clip(-RUNAWAY, RUNAWAY)
        before = _interleaved(before, between)
    return before


def passes(step_maps: Float[Array, "steps n+outputs n+1"]) -> tuple[affine.StepMap, affine.Run]:
    """Do as `affine.in_turn`. With a multiplier for every step, the slope needs no pass at all."""
    n, (total, levels) = step_maps.shape[-1] - 1, _joined(jax.lax.stop_gradient(step_maps))

    def run(start: Array, multipliers: Array) -> tuple[Array, Array]:
        later = multipliers[None]  # how the outputs depend on the state after each step
        for _, second in levels:
            paired, alone = later[: len(second)], later[len(second) :]
            between = second[:, n:, :n] + affine.product(paired, second[:, :n, :n])
            later = _interleaved(jnp.concatenate([between, alone]), paired)
        before = _before_each(levels, start)
        after, outputs = affine.apply(step_maps, before)
        return outputs, (later * (after - jnp.roll(before, -1, 0))[:, None]).sum((0, 2))

    return total, run


@jax.custom_vjp
def states(moves: Float[Array, "steps *batch n n+1"], start: Array) -> Array:
    """Return the state before each of these steps. `start` counts as a constant."""
    return _before_each(_joined(moves)[1], start)


def _with_inputs(moves: Array, start: Array) -> tuple[Array, tuple[Array, Array]]:
    found = states(moves, start)
    return found, (moves, found)


def _slopes(saved: tuple[Array, Array], slope: Array) -> tuple[Array, None]:
    """The slope in each state obeys an affine recurrence too, backwards in time."""
    moves, before = saved
    backwards = jnp.concatenate([moves[..., :-1].mT, slope[..., None]], -1)[::-1]
    after = states(backwards, jnp.zeros_like(slope[0]))[::-1]
    inputs = jnp.concatenate([before, jnp.ones_like(before[..., :1])], -1)
    return after[..., :, None] * inputs[..., None, :], None


states.defvjp(_with_inputs, _slopes)
