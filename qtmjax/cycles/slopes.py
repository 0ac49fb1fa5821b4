"""The derivatives of a limit cycle's means where its steps have any durations, as no table has."""

import contextlib

import numpy as np

from qtmjax.cycles.fluctuations import power_variance
from qtmjax.cycles.limit_cycle import settled
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.search.goals import UNSETTLED
from qtmjax.search.polish import Slopes
from qtmjax.steps.outputs import output_rows
from qtmjax.support.checks import NoLimitCycleError


def of_a_cycle(machine: Machine, bath: np.ndarray, dt: np.ndarray, counted: bool) -> Slopes:
    """Return the outputs of cycles with these baths and durations, in natural units."""
    rows = output_rows(machine, counted)

    def slopes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with contextlib.suppress(NoLimitCycleError, NoVarianceError):
            values, derivatives = heat_with_slopes(machine, x, bath, dt)
            if counted:
                variance, by_control = variance_with_slopes(machine, x, bath, dt)
                values, derivatives = (
                    np.append(values, variance),
                    np.vstack([derivatives, [by_control]]),
                )
            return rows @ values, np.tensordot(rows, derivatives, 1)
        return np.full(len(rows), UNSETTLED), np.zeros((len(rows), *x.shape))

    return slopes


def _around(x: np.ndarray, difference: float) -> np.ndarray:
    """Return the controls moved down and up, one control at a time, within their range."""
    shifts = 2 * difference * np.multiply.outer([-1, 1], np.eye(x.shape[1]))
    return (x + shifts[:, :, None]).clip(-1, 1)


def heat_with_slopes(
    machine: Machine, x: np.ndarray, bath: np.ndarray, dt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean heat fluxes, and their derivatives by steps × scaled controls.

    Only the map of each step is differenced, which needs no derivative of the user's functions.
    One pass forwards gives the states, and one backwards their adjoints.
    """
    around, copies = _around(x, machine.difference), 1 + 2 * x.shape[1]
    every = np.concatenate([x, around.reshape(-1, x.shape[1])])
    steps = machine.exact_steps(machine.control(every), np.tile(bath, copies), np.tile(dt, copies))
    period, n = steps.period(dt), steps.maps.shape[-1] - 1
    maps, moved = steps.maps[: len(x)], steps.maps[len(x) :]
    limit, shares = settled(period), np.multiply.outer(dt / dt.sum(), np.eye(len(machine.baths)))

    states = [np.append(limit.state, 1)]
    for step_map in maps[:-1]:
        states.append(np.append(step_map[:n] @ states[-1], 1))
    adjoint, rows = np.linalg.solve(limit.system.T, period.step_map[n:, :n].T).T, []
    for step_map, share in zip(maps[::-1], shares[::-1], strict=True):
        rows.append(np.hstack([adjoint, share]))
        adjoint = rows[-1] @ step_map[:, :n]

    below, above = moved.reshape(*around.shape[:3], *maps.shape[1:])
    changes = ((above - below) @ np.array(states)[..., None])[..., 0]
    slopes = np.einsum("tbi,kti->btk", rows[::-1], changes) / (around[1] - around[0]).sum(-1).T
    return period.step_map[n:] @ states[0], slopes


def variance_with_slopes(
    machine: Machine, x: np.ndarray, bath: np.ndarray, dt: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the power variance, and its derivatives by differences of whole cycles."""

    def variance(x: np.ndarray) -> float:
        value, note = power_variance(machine, machine.control(x), bath, dt)
        if value is None:
            raise NoVarianceError(note)
        return value

    value, slopes = variance(x), np.zeros(x.shape)
    for at in np.ndindex(x.shape):
        moved = x.copy()
        moved[at] -= np.copysign(machine.difference / 5, x[at])
        slopes[at] = (variance(moved) - value) / (moved[at] - x[at])
    return value, slopes
