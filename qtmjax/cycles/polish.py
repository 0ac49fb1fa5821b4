"""The last digits of a cycle: its controls, at a fixed period and sequence of baths, in float64."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from qtmjax.cycles import slopes
from qtmjax.cycles.cycle import Cycle
from qtmjax.machines.base import Machine
from qtmjax.machines.counting import NoVarianceError
from qtmjax.preferences import Preference
from qtmjax.problem import MEANS, prices, scales_of
from qtmjax.steps.limits import Limits
from qtmjax.support.checks import NoLimitCycleError

ITERATIONS = 300  # a cycle of some tens of steps needs about a hundred
MARGIN = 1e-11  # of the efficiency, so that round-off leaves it met
BINDING = 1e-8  # how near its limit a constraint counts as active
RESTORATIONS = 2
WORTH_GOING_ON = 1e-15  # of the return, in an iteration


class Polished(NamedTuple):
    cycle: Cycle
    stationarity: float | None  # see `Point`


class _Programme:
    """The return and the constraints of one cycle, as functions of its flat scaled controls."""

    def __init__(self, machine: Machine, cycle: Cycle, preference: Preference) -> None:
        self.machine, self.preference = machine, preference
        self.bath, self.dt = cycle.bath_indices(machine), cycle.durations(machine)
        centre, half = (machine.u_max + machine.u_min) / 2, (machine.u_max - machine.u_min) / 2
        x = ((cycle.u.reshape(len(cycle), -1) - centre) / half).clip(-1, 1)
        self.shape, self.start = x.shape, x.ravel()
        self.readings = functools.lru_cache(4)(self._readings)

        counted = preference.b > 0
        priced = prices(preference.c, preference.b or None) / scales_of(machine, MEANS + counted)
        by_reading = machine.objectives(np.eye(len(machine.baths) + counted))
        self.power = by_reading[:, 0]
        # The return is a small difference near the weight at which a cycle breaks even.
        terms = self.readings(self.start.tobytes())[0] @ by_reading * priced
        self.mix = by_reading @ priced / (np.abs(terms).sum() or 1)

        self.slew, self.moves = np.zeros(0), np.zeros((0, x.size))
        if (slew := Limits.of(machine).slew) is not None and len(x) > 1:
            moves = np.eye(x.size) - np.roll(np.eye(x.size), x.shape[1], 1)
            self.slew, self.moves = np.resize(slew, 2 * x.size), np.vstack([moves, -moves])

    def _readings(self, flat: bytes) -> tuple[np.ndarray, np.ndarray]:
        steps = self.machine, np.frombuffer(flat).reshape(self.shape), self.bath, self.dt
        values, derivatives = slopes.heat_with_slopes(*steps)
        if self.preference.b:
            variance, by_control = slopes.variance_with_slopes(*steps)
            values, derivatives = np.append(values, variance), np.append(derivatives, by_control)
        return values, derivatives.reshape(len(values), -1)

    def loss(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, derivatives = self.readings(x.tobytes())
        return -self.mix @ values, -self.mix @ derivatives

    def slack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what must not be negative, and its derivatives."""
        slack, normals = self.slew - self.moves @ x, -self.moves
        if least := self.preference.least_efficiency:
            (values, derivatives), baths = self.readings(x.tobytes()), len(self.machine.baths)
            supplying = self.machine.supplying(values[:baths])
            power, supplied = self.power @ values, supplying @ values[:baths]
            with np.errstate(all="ignore"):  # where nothing is supplied, any efficiency is met
                excess = np.nan_to_num(power / supplied / least - 1, posinf=1, neginf=-1)
                normal = (
                    self.power @ derivatives - power / supplied * supplying @ derivatives[:baths]
                )
                normal = np.nan_to_num(normal / supplied / least, posinf=0, neginf=0)
            slack, normals = np.append(slack, excess - MARGIN), np.vstack([normals, normal])
        return slack, normals

    def restored(self, x: np.ndarray) -> np.ndarray:
        """Take a step of Newton's method onto the active constraints."""
        (slack, normals), free = self.slack(x), np.abs(x) < 1 - BINDING
        active = slack < BINDING
        step = np.linalg.lstsq(normals[active] * free, -slack[active].clip(max=0))[0]
        return x + step

    def merit(self, x: np.ndarray) -> tuple[float, float]:
        """Rank by the violation first, and then by the return."""
        return (self.slack(x)[0] + MARGIN / 2).min(initial=0), -self.loss(x)[0]

    def stationarity(self, x: np.ndarray) -> float:
        """Return what is left of the return's slope once the active constraints have taken theirs.

        It is zero where the conditions of Karush, Kuhn and Tucker hold.
        """
        (slack, normals), slope = self.slack(x), -self.loss(x)[1]
        ends = np.flatnonzero(np.abs(x) > 1 - BINDING)
        active = np.vstack([normals[slack < BINDING], np.diag(-np.sign(x))[ends]]).T
        if active.size:
            slope = slope + active @ optimize.nnls(active, -slope, maxiter=30 * active.size)[0]
        return float(np.abs(slope).sum())


def polished(
    machine: Machine, cycle: Cycle, preference: Preference, iterations: int = ITERATIONS
) -> Polished:
    """Improve the controls by L-BFGS-B or, under a constraint, by SLSQP. It never gets worse."""
    if not iterations:
        return Polished(cycle, None)
    programme = _Programme(machine, cycle, preference)
    best = programme.merit(programme.start), programme.start

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        x = x.clip(-1, 1)
        if (merit := programme.merit(x)) > best[0]:
            best = merit, x
        return programme.loss(x)

    settings: dict[str, Any] = {"method": "L-BFGS-B", "options": {"gtol": 0, "maxcor": 50}}
    if programme.slack(programme.start)[0].size:
        constraint = {
            "type": "ineq",
            "fun": lambda x: programme.slack(x.clip(-1, 1))[0],
            "jac": lambda x: programme.slack(x.clip(-1, 1))[1],
        }
        settings = {"method": "SLSQP", "options": {}, "constraints": constraint}
    settings["options"] |= {"maxiter": iterations, "ftol": WORTH_GOING_ON}
    with contextlib.suppress(NoLimitCycleError, NoVarianceError):  # a trial went too far
        x = optimize.minimize(loss, best[1], jac=True, bounds=optimize.Bounds(-1, 1), **settings).x
        for _ in range(RESTORATIONS):  # SLSQP comes at a constraint from outside
            loss(x := programme.restored(x.clip(-1, 1)))
    u = machine.control(best[1].reshape(programme.shape))
    return Polished(Cycle(u, cycle.bath, cycle.dt), programme.stationarity(best[1]))
