"""The order of the method: explore, fit the filter, train and extract cycles, refine them.

A programme is a plain list of short stages. The position in it and the workspace are all there is
to a checkpoint, and `Learner` follows the same list with an apparatus in the place of `measure`.
A sweep that finds a part too short goes through it again, as a further leg. A leg of "practising"
goes on with the agent that is there, where one of "training" starts a new one.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtmjax.probing import fitting
from qtmjax.terms import FLUXES
from qtmjax.training import acting, cycle_stages, loop, stages
from qtmjax.training.settings import Settings
from qtmjax.training.workspace import RECENT_BATCHES, sizes

PARTS = ("exploring", "fitting", "training", "refining")
FIRST_TRIAL = 0.4  # the share of the training before which no policy is worth measuring
FIT_CHUNK = 256  # steps of the filter's fit in one stage
REFIT_RATE = 0.1  # of the filter's learning rate, on measured cycles
EXPERIENCE_RATE = 0.1  # and on the agent's own runs
REFITS_IN_A_FIT = 8  # a refit starts near its optimum, and takes so much less than the first

# Costs, in updates of the quick agent, as timed on a CPU. Budgets use them, so they are fixed.
UPDATE_MICROSECONDS = 1000
MEASURING_COST, RANKING_COST = 10, 100
USUAL_FILTER = 2816  # weights of the quick filter; half of its time does not depend on them
CLIMB_STEPS_IN_AN_UPDATE, USUAL_PERIOD = 60, 64


class Leg(NamedTuple):
    part: str
    settings: Settings
    why: str = ""  # it was added or enlarged


class Stage(NamedTuple):
    phase: str
    function: Callable[..., Any]
    traced: tuple[Any, ...] = ()
    static: tuple[tuple[str, Any], ...] = ()
    cost: float = 0  # in updates of the quick agent, roughly; for the progress bar and the budget
    machine_steps: int = 0
    training_steps: int = 0
    leg: int = 0

    @property
    def key(self) -> tuple[Any, ...]:
        """What decides its compiled code."""
        return self.function, self.static


def programme(
    legs: Sequence[Leg], weights: int, division: loop.Division | None = None, baths: int = 1
) -> list[Stage]:
    """Return the stages of these legs."""
    planner = _Planner(weights, division or loop.Division(), baths)
    return [stage._replace(leg=i) for i, leg in enumerate(legs) for stage in planner.stages(leg)]


class _Planner:
    """Numbers the batches of measurements, the steps of the filter's fit and so on, as it goes."""

    def __init__(self, weights: int, division: loop.Division, baths: int) -> None:
        self.weights, self.division, self.baths = weights, division, baths
        self.batches, self.generations = itertools.count(), itertools.count()
        self.recorded, self.rounds = itertools.count(), itertools.count()
        self.explored = self.fitted = self.trained = 0

    def stages(self, leg: Leg) -> Iterator[Stage]:
        self.settings, self.size = leg.settings, sizes(leg.settings, self.weights)
        self.sees_state = leg.settings.agent.memory == "state"
        self.hold, f = leg.settings.measuring.hold, leg.settings.filter
        self.run_steps = leg.settings.measuring.run_length * self.hold
        entries = (f.size + FLUXES) * (f.size + 1)
        self.filter_cost = (f.width * (f.width + entries) / USUAL_FILTER + 1) / 2
        return getattr(self, leg.part)()

    def measure(self, phase: str, plays: int = 1) -> Stage:
        batch, steps = np.int32(next(self.batches)), plays * self.size.batch * self.run_steps
        stage = Stage(phase, stages.measure, (batch,), (), plays * MEASURING_COST, steps)
        return self.looping(stage, plays=plays)

    def record(self, phase: str) -> Stage:
        slot = self.size.exploration_batches + next(self.recorded) % RECENT_BATCHES
        return Stage(phase, stages.record, (np.int32(slot),))

    def fit(self, phase: str, steps: int, peak: float, chunk: int = FIT_CHUNK) -> list[Stage]:
        """Return one descent of the rate, in chunks of whole runs."""
        f = self.settings.filter
        windows = self.settings.measuring.run_length // f.window
        chunk = windows * max(1, chunk // windows)
        start, self.fitted = self.fitted, self.fitted + math.ceil(steps / chunk) * chunk
        span = np.array([start, self.fitted, peak], np.float32)
        cost = chunk / 2 * self.filter_cost * f.window * fitting.streams(f) / f.batch
        return [
            self.looping(Stage(phase, stages.fit_filter, (first, span), cost=cost), steps=chunk)
            for first in np.arange(start, self.fitted, chunk, dtype=np.int32)
        ]

    def looping(self, stage: Stage, **counts: int) -> Stage:
        """Give a stage the lengths of its loops.

        Traced, they let one compiled stage serve any length. Static, they spare an accelerator
        from telling the host after every round whether to go on.
        """
        if self.settings.training.fixed_loops:
            return stage._replace(static=(*stage.static, *counts.items()))
        return stage._replace(traced=(*stage.traced, *map(np.int32, counts.values())))

    def exploring(self) -> Iterator[Stage]:
        start, self.explored = self.explored, self.size.exploration_batches
        for batch in np.arange(start, self.explored, dtype=np.int32):
            yield Stage("exploring", stages.propose_exploration, (batch,))
            yield self.measure("exploring")
            yield Stage("exploring", stages.record, (batch,))

    def fitting(self) -> Iterator[Stage]:
        batches = self.size.exploration_batches
        if self.settings.agent.memory == "filter":
            yield from self.fit("fitting", self.settings.filter.steps, 1.0)
            yield Stage("fitting", stages.propose_exploration, (np.int32(batches),))
            yield self.measure("fitting")
            yield Stage("fitting", stages.check_filter)

    def training(self) -> Iterator[Stage]:
        """The first chunk only fills the replay. On the machine, the filter learns in between."""
        t = self.settings.training
        if batches := self.size.exploration_batches:
            runs = min(stages.CALIBRATION_RUNS, batches * self.size.batch) * self.sees_state
            yield Stage("fitting", stages.calibrate, machine_steps=runs * self.run_steps)
        yield from self.chunks(0, t.first_update)

    def practising(self) -> Iterator[Stage]:
        yield from self.chunks(self.trained, self.trained + self.settings.training.chunk)

    def chunks(self, start: int, first_end: int) -> Iterator[Stage]:
        """Train from step `start` to the last, and measure the policy now and then."""
        s, t, static = self.settings, self.settings.training, (("division", self.division),)
        ends, self.trained = [*range(first_end, t.steps, t.chunk), t.steps], t.steps
        refit = s.filter.refit * s.refits
        refits = self.fit("training", refit * (len(ends) - 1), EXPERIENCE_RATE, refit)
        earliest = 0 if start else FIRST_TRIAL * len(ends)
        trials = set(np.linspace(len(ends) - 1, earliest, t.trials).astype(int))
        for i, (first, end) in enumerate(itertools.pairwise([start, *ends])):
            steps = end - first
            used = 0 if t.rehearse else steps * self.size.environments * self.hold
            cost = steps * (first > 0) * (3 + self.filter_cost + s.agent.rivals / 2) / 4
            chunk = Stage("training", loop.train, (np.int32(first),), static, cost, used, steps)
            yield self.looping(chunk, steps=steps, learning=int(first > 0))
            if i < min(len(refits), len(ends) - 1):
                yield from (self.record("training"), refits[i])
            if i in trials:
                yield from self.extracting()

    def extracting(self) -> Iterator[Stage]:
        rollouts = 1 + bool(cycle_stages.median_tries(self.settings, self.weights, self.baths))
        steps = rollouts * self.weights * acting.rollout_steps(self.settings) * self.hold
        steps *= self.sees_state
        yield Stage(
            "extracting", cycle_stages.propose_periods, cost=RANKING_COST, machine_steps=steps
        )
        yield self.measure("extracting", self.settings.measuring.plays)
        yield Stage("extracting", cycle_stages.choose_periods)

    def refining(self) -> Iterator[Stage]:
        r, longest = self.settings.refinement, self.settings.measuring.longest_period
        climbed = r.population * r.climb_steps * longest / USUAL_PERIOD
        cost = climbed * self.filter_cost / CLIMB_STEPS_IN_AN_UPDATE
        for _ in range(r.rounds):
            yield self.record("refining")
            yield from self.fit(
                "refining", self.settings.filter.steps // REFITS_IN_A_FIT, REFIT_RATE
            )
            yield Stage("refining", cycle_stages.review_archive, cost=RANKING_COST)
            for generation in itertools.islice(self.generations, r.generations):
                traced = (np.int32(generation),)
                yield Stage("refining", cycle_stages.search_filter, traced, cost=cost)
            first_round = np.bool_(next(self.rounds) == 0)
            yield Stage("refining", cycle_stages.propose_challengers, (first_round,))
            yield self.measure("refining", self.settings.measuring.plays)
            yield Stage("refining", cycle_stages.choose_challengers)
