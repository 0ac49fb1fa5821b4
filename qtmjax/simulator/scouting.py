"""Weights that adapt to a machine: where they begin, and where a sweep's measurements move them."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from qtmjax.machines.base import Machine
from qtmjax.machines.surveying import with_scales
from qtmjax.pipeline.phases import SCOUTING_ROUNDS
from qtmjax.pipeline.task import Task
from qtmjax.preferences import Preference, Preferences
from qtmjax.problem import MEANS
from qtmjax.steps import weights

FIRST_ODDS = 0.1, 10  # c / (1 - c), in the scales that a survey measures
MOST_SKEW = 1e4  # beyond it, float32 could not tell weights so near 0 or 1 apart


def _skew(machine: Machine) -> float:
    """Return p0 / sigma0, over what a survey would make it."""
    own: Any = with_scales(machine)
    measured: Any = with_scales(machine.replace(p0=None, sigma0=None))
    return float(own.p0 / measured.p0) / float(own.sigma0 / measured.sigma0)


def with_usable_scales(machine: Machine) -> Machine:
    if 1 / MOST_SKEW < (skew := _skew(machine)) < MOST_SKEW:
        return machine
    warnings.warn(
        f"p0 / sigma0 is {skew:.1g} times what suits {machine.name}, so its whole front lies at "
        f"c = {int(skew > 1)}; the weights and returns refer to measured scales in their place",
        stacklevel=4,
    )
    return machine.replace(p0=None, sigma0=None)


def first_weights(asked: Preferences, machine: Machine) -> Preferences:
    """Return the preferences, with a first guess for the weights that are left open."""
    if not asked.auto:
        return asked
    odds = _skew(machine) * np.geomspace(*FIRST_ODDS, len(asked.weights) - 1)
    c = *(odds / (1 + odds)).tolist(), 1.0
    return dataclasses.replace(asked, weights=c, fillers=(0.0,) * weights.FILLERS)


@dataclasses.dataclass(frozen=True)
class Scouting:
    """The rows of one machine's tasks: for each price b, the weights and then the efficiencies.

    A least efficiency needs the whole front too, to start from and to fit the surrogate on. So
    weights are spread along it even where they are not asked for, and not reported.
    """

    asked: Preferences
    spread: tuple[float, ...] = ()  # the weights that adapt

    @classmethod
    def of(cls, asked: Preferences, machine: Machine) -> "Scouting":
        if not asked.adaptive:
            return cls(asked)
        first = first_weights(Preferences(auto=True), machine)
        return cls(dataclasses.replace(asked, fillers=first.fillers * asked.auto), first.weights)

    @property
    def reported(self) -> Preferences:
        return (
            dataclasses.replace(self.asked, weights=self.spread) if self.asked.auto else self.asked
        )

    def rows(self) -> list[Preference]:
        given = () if self.asked.auto else self.asked.weights
        return dataclasses.replace(self.asked, weights=self.spread + given).listed()

    def moved(self, task: Task, measured: np.ndarray) -> tuple["Scouting", np.ndarray]:
        """Return it after some rounds of measurements, and the weight of the agent in each row."""
        assert task.constraint is not None
        seen = measured.reshape(-1, measured.shape[-1]).astype(float)
        seen = seen[np.isfinite(seen).all(1)]
        power, minus_entropy = (seen / task.scales).T[:MEANS]
        front = weights.hull(power, -minus_entropy, task.constraint.efficiency(seen))
        if front is None:
            return self, task.c
        count, rounds = len(self.spread), len(measured)
        final = rounds >= SCOUTING_ROUNDS
        spread = weights.even(front, count) if final else weights.trials(front, count, rounds)
        fillers = tuple((final * weights.fillers(front)).tolist()) * self.asked.auto
        moved = Scouting(dataclasses.replace(self.asked, fillers=fillers), tuple(spread.tolist()))
        c, _, least = np.transpose(moved.rows())
        return moved, np.where(least > 0, weights.nearest(front, least), c)
