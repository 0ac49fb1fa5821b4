"""The power variance of a cycle: the long-time limit of Var(W) / t."""

from typing import NamedTuple

import numpy as np

from qtmjax.cycles.limit_cycle import ROUND_OFF, Settled, settled
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.support.checks import NoLimitCycleError

NEGATIVE = 1e-5  # of its terms: a variance further below zero is no round-off


class Variance(NamedTuple):
    value: float | None
    note: str = ""  # why there is none


def power_variance(machine: Machine, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> Variance:
    """Return the variance of these steps repeated for ever, or the reason that there is none."""
    try:
        return Variance(_growth_in_a_period(machine, u, bath, dt) / float(dt.sum()))
    except (NoVarianceError, NoLimitCycleError) as reason:
        return Variance(None, str(reason))


def _growth_in_a_period(machine: Machine, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> float:
    """A period adds the variance of its own heat, and twice the covariance with all before it."""
    period, noise_from = machine.counted_period(u, bath, dt)
    if machine.mode == "engine" and (u == u[0]).all() and not machine.works_at_rest:
        return 0.0  # no work is done
    limit, heat = settled(period), period.step_map[-1, :-1]
    noise = noise_from(limit.state)
    _require_one_power(limit, heat, noise.covariance, ROUND_OFF * period.roundings)
    # What all earlier periods have left, each damped by those since.
    covariance = np.linalg.solve(limit.system, noise.covariance)
    growth = noise.variance + 2 * heat @ covariance
    terms = abs(noise.variance) + 2 * np.abs(heat) @ np.abs(covariance)
    if growth < -NEGATIVE * terms:
        raise NoVarianceError(
            "the variance comes out negative, so the Bloch–Redfield equation does not hold for "
            "this cycle; give the baths lower rates or secular=True"
        )
    return float(growth) if growth > limit.rounding * terms else 0.0


def _require_one_power(
    limit: Settled, heat: np.ndarray, covariance: np.ndarray, round_off: float
) -> None:
    """A covariance with a conserved quantity is never damped, and adds up from period to period."""
    if not limit.conserved.any():
        return
    felt, lasting = heat @ limit.conserved, limit.conserved @ covariance
    unsure = round_off * np.linalg.norm(np.linalg.inv(limit.system), np.inf)  # of the projector
    sizes = np.abs([felt, lasting]).max() * np.abs([heat, covariance]).max()
    if felt @ lasting > unsure * sizes:
        raise NoVarianceError(
            "the variance of the work grows as t², not as t: the state is a mixture of sectors "
            "that never mix and that differ in power; give a rho0 within one of them"
        )
