"""The exact periodic state of a driven machine, in float64 on the host."""

from typing import NamedTuple

import numpy as np

from qtmjax.machines.base import Machine
from qtmjax.machines.period import Period
from qtmjax.support.checks import NoLimitCycleError

ROUND_OFF = 8 * np.finfo(float).eps  # of each number in the map of a step
LEAST_DAMPING = 1e-12  # in a period, below which a state is taken to last for ever
SURE_DAMPING = 1e-6  # above which it is not, however many roundings the period holds
DRIFTING = 1e-3  # of what a period adds to the state, where nothing takes that away
UNBOUNDED = "this cycle has no limit cycle: a part of the state is not damped, and grows for ever"
NOT_DAMPED = (
    "this cycle has no limit cycle: the baths damp the machine too little, if at all, "
    "for it to forget its initial state"
)


class LimitCycle(NamedTuple):
    state: np.ndarray  # at the start of the period, in the numbers of `Machine.period_map`
    heat_flux: np.ndarray  # the mean out of each bath
    round_off: np.ndarray  # what those are unsure by if each step is rounded once
    worst_round_off: np.ndarray  # and if all the roundings inside the steps add up
    remembers_start: bool


class Settled(NamedTuple):
    state: np.ndarray
    system: np.ndarray  # 1 less the linear part of the period, made invertible by adding the next
    conserved: np.ndarray  # the projector onto the states that a period keeps
    rounding: float  # a weaker damping than this counts as none


def limit_cycle(machine: Machine, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> LimitCycle:
    """Return the state that the period leaves unchanged, and the heat fluxes from there."""
    period = machine.period_map(u, bath, dt)
    (moves, shift), (shows, offset) = (
        (rows[:, :-1], rows[:, -1])
        for rows in np.split(period.step_map, [period.step_map.shape[1] - 1])
    )
    (state, system, conserved, _), n = settled(period), len(moves)
    sensitivity = np.abs(np.linalg.solve(system.T, shows.T).T) + np.abs(shows)
    sizes = np.abs(moves) @ np.abs(state) + np.abs(shift) + np.abs(state)
    error = ROUND_OFF * (sensitivity @ sizes + np.abs(offset))
    remembers = period.conserves or bool(conserved.any())
    return LimitCycle(
        state, shows @ state + offset, error * len(u), error * n * period.roundings, remembers
    )


def settled(period: Period) -> Settled:
    """Return where the state ends up as the period repeats, or raise `NoLimitCycleError`."""
    finite, n = np.isfinite(period.step_map).all(), period.step_map.shape[1] - 1
    moves, shift = period.step_map[:n, :n], period.step_map[:n, n]
    survival = np.abs(np.linalg.eigvals(moves)) if finite else np.array([np.inf])
    rounding = np.clip(ROUND_OFF * period.roundings, LEAST_DAMPING, SURE_DAMPING)

    if survival.max() > 1 + rounding:
        raise NoLimitCycleError(
            "this cycle has no limit cycle: the drive pumps the machine faster than the baths "
            f"damp it, by a factor of {survival.max():.4g} a period"
        )
    if period.start is None:
        if survival.max() > 1 - rounding:
            raise NoLimitCycleError(NOT_DAMPED)
        start, conserved = np.zeros(n), np.zeros((n, n))
    else:
        if survival.min() > 1 - rounding:
            raise NoLimitCycleError(NOT_DAMPED)
        start, conserved = period.start, _onto_conserved(np.eye(n) - moves, rounding)

    # Conserved quantities keep their first values. What turns for ever undamped averages out.
    system = np.eye(n) - moves + conserved
    state = np.linalg.solve(system, shift + conserved @ start)
    if np.abs(conserved @ shift).max() > DRIFTING * max(np.abs(shift).max(), rounding**0.5):
        raise NoLimitCycleError(UNBOUNDED)
    return Settled(state, system, conserved, rounding)


def _onto_conserved(damping: np.ndarray, rounding: float) -> np.ndarray:
    """Return the projector onto the states that a period keeps, along those that it changes."""
    left, sizes, right = np.linalg.svd(damping)
    quantities, states = left[:, sizes < rounding].T, right[sizes < rounding].T
    if len(quantities) and np.linalg.svdvals(quantities @ states).min() < rounding**0.5:
        raise NoLimitCycleError(UNBOUNDED)
    return states @ np.linalg.solve(quantities @ states, quantities)
