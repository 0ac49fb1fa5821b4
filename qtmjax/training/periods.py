"""The agent's cycles: periods that are cut from a rollout of its deterministic policy."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qtmjax.identification.sizing import runs_in_a_row
from qtmjax.search import extraction
from qtmjax.search.goals import UNSETTLED
from qtmjax.search.search import Held
from qtmjax.settings.tables import Settings
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.support import pytrees
from qtmjax.training import acting
from qtmjax.training.task import Task

RUNS_FOR_EACH_MEDIAN = 4  # they are a fallback, so most runs stay with the likeliest bath


class Periods(NamedTuple):
    """The most promising stretches of each weight's rollout."""

    cycles: Candidate
    aperiodicity: Any
    outputs: Any  # as the observer's table predicts them, if there is one
    rollout: Actions  # weights by steps


class Cut(NamedTuple):
    """One of those, on the host."""

    cycle: Candidate
    outputs: np.ndarray  # in natural units; NaN while nothing is known
    aperiodicity: float
    rollout: Actions  # which it was cut from
    median: bool  # whether that kept each bath for its median time


def periods_of_policy(
    task: Task, settings: Settings, policy: Any, count: int, median: bool = False
) -> Periods:
    longest, observer = settings.measuring.longest_period, task.observer
    steps, mixes = observer.steps, task.prices / observer.scales[None]
    mixes *= steps.units[None, : observer.objectives] if steps else 1
    rollout = acting.rollout(task, settings, policy, median=median)
    rollout = jax.tree.map(lambda part: part.swapaxes(0, 1), rollout)
    cycles, aperiodicity, outputs = jax.lax.map(
        lambda one: extraction.best_periods(one[0], longest, count, steps, one[1], task.limits),
        (rollout, mixes),
    )
    return Periods(cycles, aperiodicity, outputs, rollout)


def proposed(task: Task, settings: Settings, policy: Any) -> list[Periods]:
    """Return periods of the likeliest actions and, where it may help, of the median ones.

    A policy that is never sure when to leave a bath works, yet its likeliest action stays for ever.
    With a table, the search makes up for that.
    """
    count = runs_in_a_row(settings, len(task.c))
    medians = count // RUNS_FOR_EACH_MEDIAN * (task.space.contacts > 1 and not task.observer.steps)
    found = [periods_of_policy(task, settings, policy, count - medians)]
    if medians:
        found.append(periods_of_policy(task, settings, policy, medians, median=True))
    return found


def cuts(found: list[Periods], units: np.ndarray, repeats: int) -> list[Cut]:
    """Take those of one task that are finite, and repeat each action so many times."""
    listed = []
    for median, periods in enumerate(found):
        for at in np.ndindex(periods.aperiodicity.shape):
            cycle, outputs = pytrees.pick(periods.cycles, at).trimmed(), np.nan * units
            if periods.outputs is not None and periods.outputs[at][0] > UNSETTLED / 2:
                outputs = periods.outputs[at] * units
            rollout = Actions(*(part[at[0]].repeat(repeats, 0) for part in periods.rollout))
            cut = Cut(
                Held(cycle, repeats).at(1),
                outputs,
                float(periods.aperiodicity[at]),
                rollout,
                bool(median),
            )
            listed += [cut] * bool(np.isfinite(cycle.x).all())
    return listed
