"""Ways to find cycles from outside, for `time_to_share`.

Each `attempts(machine, weights, seed, **options)` yields, as it goes, the machine steps so far and
a function that gives the true return of its best at each weight.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

import qtmjax
from qtmjax.cycles.cycle import from_candidate
from qtmjax.machines.base import Machine
from qtmjax.periodic.candidates import Candidate
from qtmjax.support import pytrees

Attempts = Iterator[tuple[int, Callable[[], Sequence[float]]]]


def true_returns(
    machine: Machine, cycles: Candidate, weights: Sequence[float], hold: int = 1
) -> list[float]:
    """Doing nothing is always possible, so no return counts as less than 0."""
    returns = np.zeros(len(weights))
    for i, c in enumerate(weights):
        if cycle := from_candidate(machine, pytrees.pick(cycles, i), hold):
            with contextlib.suppress(qtmjax.NoLimitCycleError):
                returns[i] = qtmjax.evaluate(machine, cycle, c).weighted_return
    return returns.clip(0).tolist()
