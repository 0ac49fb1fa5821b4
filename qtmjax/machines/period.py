"""The exact map of a whole period, in float64 on the host."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qtmjax.problem import Action
from qtmjax.support import precision, pytrees

BLOCK = 256  # steps mapped at once: one size, so one compilation


class Period(NamedTuple):
    """What one pass through a cycle does, to a state whose numbers have no units."""

    step_map: np.ndarray  # with its outputs, such as the mean heat fluxes of the period
    roundings: float  # how many times the round-off of one number the map may hold
    start: np.ndarray | None = None  # of a machine whose score may depend on it
    conserves: bool = False  # whether a quantity that the map leaves out is conserved


class Steps(NamedTuple):
    """The exact map of each of some steps, in one set of coordinates that have no units."""

    maps: np.ndarray  # with the mean heat fluxes as outputs
    roundings: np.ndarray  # of each
    to_state: np.ndarray  # takes (coordinates, 1) to the machine's state, if that was asked for
    start: np.ndarray | None = None

    def period(self, dt: np.ndarray) -> Period:
        """Return what the first steps, which have these durations, do together."""
        maps, roundings = self.maps[: len(dt)], self.roundings[: len(dt)]
        return Period(composed([maps], dt), roundings.sum(), self.start)


@jax.jit
def block_of_maps(machine: Any, u: jax.Array, bath: jax.Array, dt: jax.Array | None) -> jax.Array:
    return jax.vmap(machine.step_map)(Action(u, bath), dt)


def step_maps(
    machine: Any, u: np.ndarray, bath: np.ndarray, dt: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Yield a machine's `step_map` of each step, in blocks."""
    return in_blocks(block_of_maps, machine, u, bath, dt)


def in_blocks(
    of_block: Callable[..., jax.Array],
    machine: Any,
    u: np.ndarray,
    bath: np.ndarray,
    dt: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Yield what a compiled function of (machine, u, bath, dt) gives for each block of steps."""
    machine = pytrees.with_floats(machine, np.float64)
    u = u.reshape(len(u), *machine.control_shape)
    for first in range(0, len(u), BLOCK):
        steps = np.arange(first, first + BLOCK).clip(max=len(u) - 1)
        with precision.host_float64():
            block = of_block(machine, *pytrees.pick((u, bath, dt), steps))
        yield np.asarray(block)[: len(u) - first]


def composed(blocks: Iterable[np.ndarray], dt: np.ndarray) -> np.ndarray:
    """Return the step map of all these steps, one after the other."""
    shares, done, total = dt / dt.sum(), 0, None
    with np.errstate(over="ignore", invalid="ignore"):
        for maps in blocks:
            n = maps.shape[-1] - 1  # the matrices act on (state, 1, the mean fluxes so far)
            steps = np.tile(np.eye(maps.shape[-2] + 1), (len(maps), 1, 1))
            steps[:, :n, : n + 1] = maps[:, :n]
            steps[:, n + 1 :, : n + 1] = maps[:, n:] * shares[done : done + len(maps), None, None]
            total = product(steps) if total is None else product(steps) @ total
            done += len(maps)
    assert total is not None, "a cycle has a step"
    return np.delete(total[:, : n + 1], n, axis=0)


def product(matrices: np.ndarray, times: Callable[..., np.ndarray] = np.matmul) -> np.ndarray:
    """Multiply by pairs, later steps on the left."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        pairs = times(matrices[1:paired:2], matrices[:paired:2])
        matrices = np.concatenate([pairs, matrices[paired:]])
    return matrices[0]
