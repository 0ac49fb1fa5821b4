"""The order of a run: explore, fit the filter, train, extract cycles, refine them.

A programme is a plain list of short stages. The position in it and the `Run` are all there is to
a checkpoint, and `Learner` follows the same list with a real device in the place of `measure`.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qtmjax.agent.settings import FIT_WINDOW
from qtmjax.training import cycle_stages, loop, stages
from qtmjax.training.run import RECENT_BATCHES, sizes
from qtmjax.training.settings import Settings

FIT_CHUNK = 256  # steps of the filter's fit in one stage
REFIT_RATE = 0.1  # of the filter's learning rate


class Stage(NamedTuple):
    phase: str
    function: Callable[..., Any]
    traced: tuple[Any, ...] = ()
    static: tuple[tuple[str, Any], ...] = ()
    cost: float = 0  # in updates of the quick agent, roughly; only the progress bar uses it
    machine_steps: int = 0

    @property
    def key(self) -> tuple[Any, ...]:
        """What decides its compiled code."""
        return self.function, self.static


def programme(
    settings: Settings, weights: int, division: loop.Division | None = None
) -> list[Stage]:
    """Return the stages of a run."""
    planner = _Planner(settings, weights)
    training = planner.training(division or loop.Division())
    return [*planner.exploring(), *training, *planner.extracting(), *planner.refining()]


class _Planner:
    """Numbers the batches of measurements, and the steps of the filter's fit, as it goes."""

    def __init__(self, settings: Settings, weights: int) -> None:
        self.settings, self.weights, self.size = settings, weights, sizes(settings, weights)
        self.sees_state = settings.agent.memory == "state"
        self.batches = itertools.count()
        self.fitted = 0

    def measure(self, phase: str) -> Stage:
        steps = self.size.batch * self.settings.measuring.run_length
        batch = np.int32(next(self.batches))
        return Stage(phase, stages.measure, (batch,), cost=10, machine_steps=steps)

    def fit(self, phase: str, steps: int, peak: float) -> Iterator[Stage]:
        windows = self.settings.measuring.run_length // FIT_WINDOW
        chunk = windows * max(1, FIT_CHUNK // windows)
        start, self.fitted = self.fitted, self.fitted + math.ceil(steps / chunk) * chunk
        span = np.array([start, self.fitted, peak], np.float32)
        for first in np.arange(start, self.fitted, chunk, dtype=np.int32):
            yield Stage(phase, stages.fit_filter, (first, span), (("steps", chunk),), chunk / 2)

    def exploring(self) -> Iterator[Stage]:
        batches = self.size.exploration_batches
        for batch in np.arange(batches, dtype=np.int32):
            yield Stage("exploring", stages.propose_exploration, (batch,))
            yield self.measure("exploring")
            yield Stage("exploring", stages.record, (batch,))
        if self.settings.agent.memory == "filter":
            yield from self.fit("fitting", self.settings.filter.steps, 1.0)
            yield Stage("fitting", stages.propose_exploration, (np.int32(batches),))
            yield self.measure("fitting")
            yield Stage("fitting", stages.check_filter)
        if batches:
            runs = min(stages.CALIBRATION_RUNS, batches * self.size.batch) * self.sees_state
            steps = runs * self.settings.measuring.run_length
            yield Stage("fitting", stages.calibrate, machine_steps=steps)

    def training(self, division: loop.Division) -> Iterator[Stage]:
        """The first chunk only fills the replay."""
        t, static = self.settings.training, (("division", division),)
        for first, end in itertools.pairwise(
            [0, *range(t.first_update, t.steps, t.chunk), t.steps]
        ):
            steps, span = end - first, (np.int32(first), np.int32(end))
            cost, used = steps * (first > 0), 0 if t.rehearse else steps * self.size.environments
            yield Stage("training", loop.train, span, static, cost, used)

    def extracting(self) -> Iterator[Stage]:
        steps = self.weights * loop.rollout_steps(self.settings) * self.sees_state
        yield Stage("extracting", cycle_stages.propose_periods, cost=100, machine_steps=steps)
        yield self.measure("extracting")
        yield Stage("extracting", cycle_stages.choose_periods)

    def refining(self) -> Iterator[Stage]:
        r = self.settings.refinement
        cost = r.population * r.climb_steps / 80
        for round_ in range(r.rounds):
            slot = np.int32(self.size.exploration_batches + round_ % RECENT_BATCHES)
            yield Stage("refining", stages.record, (slot,))
            yield from self.fit("refining", self.settings.filter.steps // 8, REFIT_RATE)
            yield Stage("refining", cycle_stages.review_archive, cost=100)
            for generation in range(round_ * r.generations, (round_ + 1) * r.generations):
                yield Stage(
                    "refining", cycle_stages.search_filter, (np.int32(generation),), (), cost
                )
            yield Stage("refining", cycle_stages.propose_challengers)
            yield self.measure("refining")
            yield Stage("refining", cycle_stages.choose_challengers)
