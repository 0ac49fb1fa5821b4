"""The exact periodic state of a driven machine, in float64 on the host."""

from collections.abc import Iterator

import jax
import numpy as np

from qtmjax import precision, pytrees
from qtmjax.checks import NoLimitCycleError
from qtmjax.machines.base import Machine
from qtmjax.terms import Action

SMALL_STATE = 40  # numbers; above this, steps are mapped one at a time


@jax.jit
def _block_of_maps(machine: Machine, u: jax.Array, bath: jax.Array, dt: jax.Array) -> jax.Array:
    def one(u: jax.Array, bath: jax.Array, dt: jax.Array) -> jax.Array:
        return machine.step_map(Action(u, bath), dt)

    return one(u[0], bath[0], dt[0])[None] if len(dt) == 1 else jax.vmap(one)(u, bath, dt)


def step_maps(
    machine: Machine, u: np.ndarray, bath: np.ndarray, dt: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the maps of the steps in blocks, whose few sizes spare memory and compilations."""
    machine = pytrees.with_floats(machine, np.float64)
    size = 1 if machine.state_size > SMALL_STATE else 256
    u = u.reshape(len(u), *machine.control_shape)
    for first in range(0, len(u), size):
        steps = np.arange(first, first + size).clip(max=len(u) - 1)
        with precision.host_float64():
            block = _block_of_maps(machine, u[steps], bath[steps], dt[steps])
        yield np.asarray(block)[: len(u) - first]


def _product(matrices: np.ndarray) -> np.ndarray:
    """Multiply by pairs, later steps on the left."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
    return matrices[0]


def limit_cycle(
    machine: Machine, u: np.ndarray, bath: np.ndarray, dt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the state at the start of the period, and the mean (J_hot, J_cold) over it."""
    n, done = machine.state_size, 0
    period = np.eye(n + 3)  # acts on (state, 1, heat from the hot bath, heat from the cold one)
    with np.errstate(over="ignore", invalid="ignore"):
        for maps in step_maps(machine, u, bath, dt):
            steps = np.tile(np.eye(n + 3), (len(maps), 1, 1))
            steps[:, :n, : n + 1] = maps[:, :n]
            steps[:, n + 1 :, : n + 1] = maps[:, n:] * dt[done : done + len(maps), None, None]
            period, done = _product(steps) @ period, done + len(maps)

    radius = (
        np.abs(np.linalg.eigvals(period[:n, :n])).max() if np.isfinite(period).all() else np.inf
    )
    rounding = max(1e-12, 1e-15 * len(u))
    if radius > 1 + rounding:
        raise NoLimitCycleError(
            "this cycle has no limit cycle: the drive pumps the machine faster than the baths "
            f"damp it, by a factor of {radius:.4g} a period"
        )
    if radius > 1 - rounding:
        raise NoLimitCycleError(
            "this cycle has no limit cycle: the baths damp the machine too little, if at all, "
            "for it to forget its initial state"
        )
    state = np.linalg.solve(np.eye(n) - period[:n, :n], period[:n, n])
    return state, period[n + 1 :, : n + 1] @ np.append(state, 1) / dt.sum()
