"""The power variance of a cycle: the long-time limit of Var(W) / t."""

import functools
from typing import NamedTuple

import numpy as np

from qtmjax.cycles.limit_cycle import ROUND_OFF, Played, Settled, least_damping, refined, settled
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.steps import affine
from qtmjax.steps.counted import covariance_steps
from qtmjax.support.checks import NoLimitCycleError

NEGATIVE = 1e-5  # of its terms: a variance further below zero is no round-off
MOST_HELD = 2e7  # entries of a cycle's steps; the maps of a longer one are computed twice


class Variance(NamedTuple):
    value: float | None
    note: str = ""  # why there is none


def power_variance(machine: Machine, played: Played) -> Variance:
    """Return the variance of these steps repeated for ever, or the reason that there is none."""
    counting = functools.partial(_growth_in_a_period, _joined(played))
    try:
        growth = machine.on_subspace("noise", counting, scoring=True)
    except (NoVarianceError, NoLimitCycleError) as reason:
        return Variance(None, str(reason))
    return Variance(float(growth / machine.dt**2 / played.dt.sum()))


def _joined(played: Played) -> Played:
    """Make one step of each action that is held for several."""
    u, bath, dt = played
    firsts = np.flatnonzero(np.append(True, np.diff(np.column_stack([u, bath]), axis=0).any(1)))
    return Played(u[firsts], bath[firsts], np.add.reduceat(dt, firsts))


def _growth_in_a_period(played: Played, machine: Machine) -> float:
    """A period adds the variance of its own heat, and twice the covariance with all before it."""
    blocks, again = played.maps(machine, counted=True), played.maps(machine, counted=True)
    if len(played.u) * machine.state_size**2 <= MOST_HELD:
        blocks = again = list(blocks)  # type: ignore[assignment]
    limit = settled(machine, blocks)
    if machine.mode == "engine" and (played.u == played.u[0]).all() and not machine.works_at_rest:
        return 0.0  # no work is done

    state, n = limit.state, len(limit.state)
    period = np.zeros((n + 1, n + 1))  # of the covariance
    for steps, moments, _ in again:
        heat = machine.power(*steps[:, n:].swapaxes(0, 1))
        counting = np.concatenate([steps[:, :n], heat[:, None]], 1)
        moved, states, _ = affine.rolled(counting, state)
        block = affine.composed(covariance_steps(counting, moments, states))
        state, period = state + moved, affine.compose(period, block)

    noise, felt, own_variance = period[:n, n], period[n, :n], period[n, n]
    _require_one_power(limit, felt / 2, noise)
    # What all earlier periods have left, each damped by those since.
    covariance = refined(np.zeros(n), period, limit.resolvent)
    growth = own_variance + felt @ covariance
    terms = abs(own_variance) + np.abs(felt) @ np.abs(covariance)
    if growth < -NEGATIVE * terms:
        raise NoVarianceError(
            "the variance comes out negative, so the Bloch–Redfield equation does not hold for "
            "this cycle; give the baths lower rates or secular=True"
        )
    return growth if growth > least_damping(limit.roundings) * terms else 0.0


def _require_one_power(limit: Settled, heat: np.ndarray, covariance: np.ndarray) -> None:
    """A covariance with a conserved quantity is never damped, and adds up from period to period."""
    felt, lasting = heat @ limit.conserved, limit.conserved @ covariance
    # The round-off of the projector.
    unsure = ROUND_OFF * limit.roundings * np.abs(limit.resolvent).sum(1).max(initial=1)
    if felt @ lasting > unsure * np.abs([felt, lasting]).max() * np.abs([heat, covariance]).max():
        raise NoVarianceError(
            "the variance of the work grows as t², not as t: the state is a mixture of sectors "
            "that never mix and that differ in power; give a rho0 within one of them"
        )
