"""What a cycle delivers, with error bars, from runs that played no part in choosing it.

The best of many noisy measurements is biased upwards, so the chosen cycles are played afresh.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from qtmjax.apparatus.batch import Batch
from qtmjax.cycles.cycle import Cycle
from qtmjax.problem import Problem

FEWEST_RUNS, FEWEST_FOR_A_CYCLE = 16, 8  # with fewer, the error of an error is over a quarter
BEYOND_NOISE = 3  # standard errors, from which a change within the runs counts as real


@dataclasses.dataclass(frozen=True, repr=False)
class MeasuredScore:
    """Means in physical units, each with its standard error. `runs` had readings enough to count.

    As in `Score`, the efficiency is the COP of a refrigerator, and None if the cycle does not work.
    """

    power: float
    power_error: float
    efficiency: float | None
    efficiency_error: float | None
    entropy_production: float
    entropy_production_error: float
    runs: int

    def shown(self, name: str) -> str:
        value, error = getattr(self, name), getattr(self, f"{name}_error")
        return "None" if value is None else f"{value:.6g} +- {error:.2g}"

    def __repr__(self) -> str:
        parts = (f"{name}={self.shown(name)}" for name in QUANTITIES)
        return f"MeasuredScore({', '.join(parts)}, runs={self.runs})"


QUANTITIES = "power", "efficiency", "entropy_production"


def runs_for(cycles: int) -> int:
    return cycles * max(FEWEST_FOR_A_CYCLE, math.ceil(FEWEST_RUNS / cycles))


def batch_for(cycles: Sequence[Cycle], runs: int, steps: int, earlier: int) -> Batch:
    """Let the cycles take turns, so that slow changes of the apparatus show in every scatter."""
    phases = [np.arange(steps) % len(cycle) for cycle in cycles]
    u = np.stack([cycle.u[phase] for cycle, phase in zip(cycles, phases, strict=True)])
    bath = np.stack(
        [cycle.bath_indices()[phase] for cycle, phase in zip(cycles, phases, strict=True)]
    )
    turns = np.arange(runs) % len(cycles)
    return Batch.of(earlier, u[turns], bath[turns])


def measured(
    problem: Problem, heat_flux: np.ndarray, period: int, shared: Collection[np.ndarray] = ()
) -> MeasuredScore:
    """Score the runs of one cycle, from the second half of each.

    The scatter is taken between whole runs, so it holds for noise that is correlated within them.
    A machine that is still settling errs alike in all, so the change within that half is added.
    So is each `shared` error of the two fluxes.
    """
    late = heat_flux[:, heat_flux.shape[1] // 2 :]
    means = _complete(_over_a_period(late, period))
    if len(means) < 2:
        return MeasuredScore(math.nan, math.nan, None, None, math.nan, math.nan, len(means))
    last = np.isfinite(late).any((0, 2)).nonzero()[0][-1]  # late readings leave a run's end empty
    earlier, later = (_over_a_period(part, period) for part in np.split(late, [last // 2 + 1], 1))
    changes = _complete(later - earlier)

    def error(slopes: np.ndarray) -> float:
        variance = _variance_of_mean(means @ slopes) + sum((each @ slopes) ** 2 for each in shared)
        if len(changes) > 1:
            noise = BEYOND_NOISE**2 * _variance_of_mean(changes @ slopes)
            variance += max(0, (changes @ slopes).mean() ** 2 - noise)
        return math.sqrt(variance)

    # Each is linear in the two heat fluxes, and these are its slopes.
    power, entropy = problem.power(*np.eye(2)), problem.entropy_production(*np.eye(2))
    supplied = np.array([1, 0] if problem.mode == "engine" else [-1, -1])
    mean, efficiency, efficiency_error = means.mean(0), None, None
    if min(mean @ power, mean @ supplied) > 0:
        efficiency = float(mean @ power / (mean @ supplied))
        efficiency_error = error((power - efficiency * supplied) / (mean @ supplied))
    return MeasuredScore(
        float(mean @ power), error(power), efficiency, efficiency_error,
        float(mean @ entropy), error(entropy), len(means),
    )  # fmt: skip


def _over_a_period(heat_flux: np.ndarray, period: int) -> np.ndarray:
    """Return each run's mean. Every phase counts once, and one with no reading makes it NaN."""
    padding = (0, 0), (0, -heat_flux.shape[1] % period), (0, 0)
    folded = np.pad(heat_flux, padding, constant_values=np.nan).reshape(
        len(heat_flux), -1, period, 2
    )
    with np.errstate(invalid="ignore"):
        return (np.nansum(folded, 1) / np.isfinite(folded).sum(1)).mean(1)


def _complete(rows: np.ndarray) -> np.ndarray:
    return rows[np.isfinite(rows).all(1)]


def _variance_of_mean(values: np.ndarray) -> float:
    return values.var(ddof=1) / len(values)
