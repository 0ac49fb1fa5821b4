"""Random runs, by which a machine or a table is explored."""

from typing import Any

import numpy as np

from qtmjax.problem import ActionSpace
from qtmjax.steps.actions import WIDE_REACH, Actions
from qtmjax.steps.limits import NO_LIMITS, Limits

GOLDEN = 0.618  # its multiples spread evenly, however many are taken
SLOWEST_PACE = 0.06  # the chance of a new action at each step: holds longer than a usual memory
USUAL_RUN = 512  # steps; a longer run is for a machine with a longer memory
KEEPS_ITS_PACE = 4  # one run in so many, since even such a machine may work best when driven fast


def paces(slowest: float, fastest: float, runs: int, steps: int) -> np.ndarray:
    """Return each run's chance of a new action at a step. Most are lower for a long memory.

    Jumps that outrun the damping pump a machine.
    """
    each = np.arange(runs)
    slowing = np.where(each % KEEPS_ITS_PACE == KEEPS_ITS_PACE - 1, 1, min(USUAL_RUN / steps, 1))
    return slowing * slowest * (fastest / slowest) ** (each * GOLDEN % 1)


def exploration(
    rng: np.random.Generator, space: ActionSpace, runs: int, steps: int, limits: Limits = NO_LIMITS
) -> Actions:
    """Return runs of every pace, from long holds to a fresh action at each step, steps by runs."""
    slowest = SLOWEST_PACE
    if limits.slew is not None:  # or hardly a run would reach the ends of the range
        slowest = min(slowest, float(limits.slew.min()) / 4)
    pace = paces(slowest, 1, runs, steps)

    def lasting(draws: np.ndarray) -> Any:
        fresh = rng.random((steps, runs)) < pace
        return draws[np.maximum.accumulate(fresh * np.arange(steps)[:, None]), np.arange(runs)]

    x = rng.uniform(-WIDE_REACH, WIDE_REACH, (steps, runs, space.controls)).clip(-1, 1)
    bath = rng.integers(space.contacts, size=(steps, runs))
    return limits.followed(Actions(lasting(x), lasting(bath)))
