"""What a cycle loses when the machine, or its control, is a little off."""

import contextlib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import xarray

from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import Score, evaluate
from qtmjax.machines.base import UNLIMITED, Machine
from qtmjax.machines.family import Family, Source
from qtmjax.machines.linear.machine import Linear
from qtmjax.problem import SCALES
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError

QUANTITIES = "power", "efficiency", "entropy_production"
NOT_PHYSICS = {*SCALES, *UNLIMITED, "u_min", "u_max"}
FEWEST_PARTS = 512  # of a period, in each of which a rising control is held at its mean

Fault = Callable[[float], Score]  # of a relative change


def sensitivity(
    machine: Source | Family, cycle: Cycle, change: float | Iterable[float] = defaults.CHANGES
) -> xarray.Dataset:
    """Score an unchanged cycle on machines that differ from this one in one respect each.

    Each parameter is multiplied by 1 + change, and `dt` stretches the whole cycle. The control has
    three more faults, each for `u1`, `u2` … where there are several:

    - `u_offset` adds that share of the control's range.
    - `u_gain` multiplies the control by 1 + change.
    - `u_rise_time` is a first-order lag, whose time constant is abs(change) times the period.

    Args:
        machine: a machine, or a function that makes one. The parameters of your own machine are
            hidden in its functions, so give such a function with them as its default arguments.
        cycle: one period of the control.
        change: the relative changes.

    Returns:
        `power`, `efficiency` and `entropy_production`, by `parameter` and `change`. Their values
        without any change are in the attribute `nominal` of each. What cannot be scored is NaN,
        with a warning.

    Raises:
        InputError: if the cycle cannot be scored on the machine as it is.

    Example:
        >>> cycle = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])
        >>> power = qtmjax.sensitivity(qtmjax.TwoLevelEngine(), cycle).power
        >>> (power.sel(parameter="beta_cold") / power.nominal).values.round(2)
        array([0.87, 1.11])
    """
    listed = checks.listed("changes", change)
    changes = list(dict.fromkeys(checks.number("change", each, above=-1) for each in listed))
    family = machine if isinstance(machine, Family) else Family(machine)
    nominal = family.member({}).machine
    plain = evaluate(nominal, cycle)
    faults = _of_parameters(family, cycle) | _of_the_control(nominal, cycle)

    values, unscored = np.full((len(QUANTITIES), len(faults), len(changes)), np.nan), {}
    for i, (name, fault) in enumerate(faults.items()):
        for j, share in enumerate(changes):
            try:
                with warnings.catch_warnings(action="ignore"):  # as of a limit that it now breaks
                    values[:, i, j] = _numbers(fault(share))
            except InputError as error:
                unscored[f"{name} at {share:+g}"] = error
    if unscored:
        reason = next(iter(unscored.values()))
        warnings.warn(f"there is no score for {', '.join(unscored)}: {reason}", stacklevel=2)
    variables = {
        name: (("parameter", "change"), found, {"nominal": value})
        for name, found, value in zip(QUANTITIES, values, _numbers(plain), strict=True)
    }
    coordinates = {"parameter": list(faults), "change": changes}
    return xarray.Dataset(variables, coordinates, {"machine": nominal.name})


def _numbers(score: Score) -> list[float]:
    return np.array([score[name] for name in QUANTITIES], float).tolist()


def _of_parameters(family: Family, cycle: Cycle) -> dict[str, Fault]:
    machine = family.member({}).machine
    # The functions of a linear machine do not follow its temperatures.
    own = {"dt": machine.dt} if isinstance(machine, Linear) else machine.parameters()
    own = {n: v for n, v in own.items() if np.ndim(v) == 0 and n in machine._replaceable()}
    arguments = {}
    if callable(family.source):
        signature = inspect.signature(family.source).parameters.items()
        given = {name: each.default for name, each in signature} | family.arguments(family.fixed)
        # A whole number may be a count, as of spins. The function says so by refusing another.
        arguments = {n: v for n, v in given.items() if isinstance(v, numbers.Real)}
        arguments = {n: v for n, v in arguments.items() if _takes_fractions(family, n, v)}
    # A parameter that follows another by default, as a resonance does, is a part of its own.
    pinned = {name: value for name, value in own.items() if getattr(machine, name) is None}

    def changed(name: str, share: float) -> Score:
        if name == "dt":
            stretched = cycle.durations(machine) * (1 + share)
            return evaluate(machine, Cycle(cycle.u, cycle.bath, stretched))
        value = (own | arguments)[name] * (1 + share)
        return evaluate(family.member(pinned | {name: value}), cycle)

    names = (name for name in arguments | own if name not in NOT_PHYSICS)
    return {name: functools.partial(changed, name) for name in names}


def _takes_fractions(family: Family, name: str, value: numbers.Real) -> bool:
    if not isinstance(value, numbers.Integral):
        return True
    with contextlib.suppress(Exception):  # whatever the user's function does with a count of 3.0
        family.member({name: float(value)})
        return not isinstance(value, bool)
    return False


def _of_the_control(machine: Machine, cycle: Cycle) -> dict[str, Fault]:
    u, span = cycle.u.reshape(len(cycle), -1), np.ravel(machine.u_max - machine.u_min)

    def played(u: np.ndarray, bath: object = cycle.bath, dt: object = cycle.dt) -> Score:
        """A fault does not stop at the end of the range."""
        u = u.reshape(len(u), *machine.control_shape)
        low, high = np.minimum(machine.u_min, u.min(0)), np.maximum(machine.u_max, u.max(0))
        return evaluate(machine.replace(u_min=low, u_max=high), Cycle(u, bath, dt))

    def offset(which: np.ndarray, share: float) -> Score:
        return played(u + which * share * span)

    def gain(which: np.ndarray, share: float) -> Score:
        return played(u * (1 + which * share))

    def rise_time(which: np.ndarray, share: float) -> Score:
        parts = -(-FEWEST_PARTS // len(cycle))
        sent, dt = np.repeat(u, parts, 0), np.repeat(cycle.durations(machine) / parts, parts)
        felt = _lagged(sent, dt, abs(share) * dt.sum()) if share else sent
        return played(np.where(which, felt, sent), cycle.bath and np.repeat(cycle.bath, parts), dt)

    return {
        f"u{k + 1 if len(span) > 1 else ''}_{fault.__name__}": functools.partial(fault, which)
        for k, which in enumerate(np.eye(len(span)))
        for fault in (offset, gain, rise_time)
    }


def _lagged(u: np.ndarray, dt: np.ndarray, lag: float) -> np.ndarray:
    """Return the mean in each step of a periodic control behind a low-pass filter."""
    kept, ends = np.exp(-dt / lag), dt.cumsum()
    value = (1 - kept) * np.exp((ends - ends[-1]) / lag) @ u / -np.expm1(-ends[-1] / lag)
    means = []
    for target, share, duration in zip(u, kept, dt, strict=True):
        means.append(target + (value - target) * ((1 - share) * lag / duration if duration else 1))
        value = target + (value - target) * share
    return np.clip(means, u.min(0), u.max(0))
