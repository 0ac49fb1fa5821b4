"""The order of the method: explore, fit the surrogate, train and evaluate the agent, refine.

Each of these phases is a plain list of short stages. The phases, the position among their stages
and the workspace are all there is to a checkpoint. `Learner` follows the same list, with an
apparatus in the place of `measure`.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtmjax.pipeline import acting, extracting, refining, stages, training
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.workspace import RECENT_BATCHES, sizes
from qtmjax.problem import MEANS
from qtmjax.surrogate import fitting

PHASES = ("exploring", "fitting", "training", "refining")
WITH_SCOUTING = (*PHASES[:2], "scouting", *PHASES[2:])  # where the weights adapt to the machine
SCOUTING_ROUNDS = 5  # of refinement before the training, after each of which the weights move
BISECTIONS = 14  # towards a least efficiency, after each round of refinement
FIRST_EVALUATION = 0.4  # the share of the training before which no policy is worth measuring
FIT_CHUNK = 256  # steps of the surrogate's fit in one stage
REFIT_RATE = 0.1  # of the surrogate's learning rate, on measured cycles
EXPERIENCE_RATE = 0.1  # and on the agent's own runs
REFITS_IN_A_FIT = 8  # a refit starts near its optimum, and takes so much less than the first

# Costs, in updates of the quick agent, as timed on a CPU. Budgets use them, so they are fixed.
UPDATE_MICROSECONDS = 1000
MEASURING_COST, RANKING_COST = 10, 100
USUAL_SURROGATE = 2816  # weights of the quick surrogate; half of its time does not depend on them
ASCENT_STEPS_IN_AN_UPDATE, USUAL_PERIOD = 60, 64


class Phase(NamedTuple):
    name: str
    settings: Settings
    reason: str = ""  # for which it was added or enlarged


class Stage(NamedTuple):
    activity: str
    function: Callable[..., Any]
    traced: tuple[Any, ...] = ()
    static: tuple[tuple[str, Any], ...] = ()
    cost: float = 0  # in updates of the quick agent, roughly; for the progress bar and the budget
    machine_steps: int = 0
    training_steps: int = 0
    phase: int = 0  # its index

    @property
    def key(self) -> tuple[Any, ...]:
        """What decides its compiled code."""
        return self.function, self.static


def stages_of(
    phases: Sequence[Phase],
    weights: int,
    division: training.Division | None = None,
    contacts: int = 1,
    has_targets: bool = False,
) -> list[Stage]:
    """Return the stages of these phases."""
    planner = _Planner(weights, division or training.Division(), contacts, has_targets)
    return [
        stage._replace(phase=i) for i, phase in enumerate(phases) for stage in planner.stages(phase)
    ]


class _Planner:
    """Numbers the batches of measurements, the steps of the fit and so on, as it goes."""

    def __init__(
        self, weights: int, division: training.Division, contacts: int, has_targets: bool
    ) -> None:
        self.has_targets = has_targets
        self.weights, self.division, self.contacts = weights, division, contacts
        self.batches, self.generations = itertools.count(), itertools.count()
        self.recorded, self.rounds = itertools.count(), itertools.count()
        self.explored, self.fitted, self.previous = 0, 0, ""

    def stages(self, phase: Phase) -> Iterator[Stage]:
        self.settings, self.size = phase.settings, sizes(phase.settings, self.weights)
        self.sees_state = phase.settings.agent.observation == "state"
        self.hold, f = phase.settings.measuring.hold, phase.settings.surrogate
        self.run_steps = phase.settings.measuring.run_length * self.hold
        entries = (f.size + MEANS) * (f.size + 1)
        self.surrogate_cost = (f.width * (f.width + entries) / USUAL_SURROGATE + 1) / 2
        yield from getattr(self, phase.name)()
        self.previous = phase.name

    def measure(self, activity: str, repeats: int = 1) -> Stage:
        batch, steps = np.int32(next(self.batches)), repeats * self.size.batch * self.run_steps
        stage = Stage(activity, stages.measure, (batch,), (), repeats * MEASURING_COST, steps)
        return self.looping(stage, repeats=repeats)

    def record(self, activity: str) -> Stage:
        slot = self.size.exploration_batches + next(self.recorded) % RECENT_BATCHES
        return Stage(activity, stages.record, (np.int32(slot),))

    def fit(self, activity: str, steps: int, peak: float, chunk: int = FIT_CHUNK) -> list[Stage]:
        """Return one descent of the rate, in chunks of whole runs."""
        f = self.settings.surrogate
        windows = self.settings.measuring.run_length // f.window
        chunk = windows * max(1, chunk // windows)
        start, self.fitted = self.fitted, self.fitted + math.ceil(steps / chunk) * chunk
        span = np.array([start, self.fitted, peak], np.float32)
        cost = chunk / 2 * self.surrogate_cost * f.window * fitting.streams(f) / f.batch
        return [  # the loop over a run's windows has a fixed length, so few rounds need the host
            Stage(activity, stages.fit_surrogate, (first, span, np.int32(chunk)), cost=cost)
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
        if self.settings.agent.observation == "latent":
            yield from self.fit("fitting", self.settings.surrogate.steps, 1.0)
            if self.previous != "fitting":  # or the runs that were held out are still at hand
                batch = np.int32(self.size.exploration_batches)
                yield Stage("fitting", stages.propose_exploration, (batch,))
                yield self.measure("fitting")
            yield Stage("fitting", stages.validate_surrogate)
        yield from self.calibrating()

    def calibrating(self) -> Iterator[Stage]:
        if batches := self.size.exploration_batches:
            runs = min(stages.CALIBRATION_RUNS, batches * self.size.batch) * self.sees_state
            yield Stage("fitting", stages.calibrate, machine_steps=runs * self.run_steps)

    def training(self) -> Iterator[Stage]:
        """The first chunk only fills the replay. On the machine, refits come in between."""
        if self.previous != "fitting":
            yield from self.calibrating()
        s, t, static = self.settings, self.settings.training, (("division", self.division),)
        ends = [*range(t.first_update, t.steps, t.chunk), t.steps]
        refit = s.surrogate.refit * s.refits
        refits = self.fit("training", refit * (len(ends) - 1), EXPERIENCE_RATE, refit)
        earliest = FIRST_EVALUATION * len(ends)
        evaluated = set(np.linspace(len(ends) - 1, earliest, t.evaluations).astype(int))
        for i, (first, end) in enumerate(itertools.pairwise([0, *ends])):
            steps = end - first
            used = 0 if t.on_surrogate else steps * self.size.environments * self.hold
            cost = steps * (first > 0) * (3 + self.surrogate_cost + s.agent.sampled_actions / 2) / 4
            chunk = Stage("training", training.train, (np.int32(first),), static, cost, used, steps)
            yield self.looping(chunk, steps=steps, learning=int(first > 0))
            if i < min(len(refits), len(ends) - 1):
                yield from (self.record("training"), refits[i])
            if i in evaluated:
                yield from self.evaluating()

    def evaluating(self) -> Iterator[Stage]:
        rollouts = 1 + bool(extracting.median_runs(self.settings, self.weights, self.contacts))
        steps = rollouts * self.weights * acting.rollout_steps(self.settings) * self.hold
        steps *= self.sees_state
        yield Stage(
            "extracting", extracting.propose_periods, cost=RANKING_COST, machine_steps=steps
        )
        yield self.measure("extracting", self.settings.measuring.repeats)
        yield Stage("extracting", extracting.choose_periods)

    def scouting(self) -> Iterator[Stage]:
        for _ in range(SCOUTING_ROUNDS):
            yield from self.searching("scouting", max(1, self.settings.refinement.generations // 2))
            yield Stage("scouting", refining.choose_scouts)

    def refining(self) -> Iterator[Stage]:
        for _ in range(self.settings.refinement.rounds):
            yield from self.searching("refining", self.settings.refinement.generations)
            yield Stage("refining", refining.choose_candidates)
            for turn in np.arange(BISECTIONS * self.has_targets, dtype=np.int32):
                if turn:
                    yield self.measure("refining", self.settings.measuring.repeats)
                yield Stage("refining", refining.approach_efficiency, (turn,))
            if self.has_targets:  # so that the runs that are recorded next have their readings
                yield self.measure("refining", self.settings.measuring.repeats)

    def searching(self, activity: str, generations: int) -> Iterator[Stage]:
        """Refit the surrogate, search it, and measure the best that it predicts."""
        r, longest = self.settings.refinement, self.settings.measuring.longest_period
        ascended = r.population * r.ascent_steps * longest / USUAL_PERIOD
        cost = ascended * self.surrogate_cost / ASCENT_STEPS_IN_AN_UPDATE
        yield self.record(activity)
        yield from self.fit(activity, self.settings.surrogate.steps // REFITS_IN_A_FIT, REFIT_RATE)
        yield Stage(activity, refining.rescore_archive, cost=RANKING_COST)
        for generation in itertools.islice(self.generations, generations):
            yield Stage(activity, refining.search_surrogate, (np.int32(generation),), cost=cost)
        yield Stage(activity, refining.propose_candidates, (np.bool_(next(self.rounds) == 0),))
        yield self.measure(activity, self.settings.measuring.repeats)
