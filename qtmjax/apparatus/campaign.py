"""Identification and refinement on an apparatus, which takes each batch of runs in its own time."""

import contextlib
import copy
import dataclasses
import json
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qtmjax.apparatus import consistency, inspection, plan, scores, wiring_warnings
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.wiring import Wiring
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.identification.identification import Identification
from qtmjax.identification.measurement import Runs
from qtmjax.identification.refinement import Refinement
from qtmjax.machines.scales import missing_scales
from qtmjax.preferences import Preferences
from qtmjax.problem import MEANS, Problem, action_space
from qtmjax.search.places import Places
from qtmjax.settings.tables import Given, Settings
from qtmjax.steps.limits import Limits
from qtmjax.steps.outputs import output_rows
from qtmjax.storage import stored
from qtmjax.support import host_memory, memory, signals
from qtmjax.support.checks import InputError
from qtmjax.support.progress import Progress
from qtmjax.training import devices

MORE_STEPS = "give it more steps by extend, once it is done"
SIZES = "exploration_runs, run_length or hold in [measuring]"
EXPLORATION = -1  # among the findings, those against single runs of it
WORTH_A_WARNING = 0.01  # of the return, that noise may have cost
BYTES_PER_READING = 100  # of the exploration, in all the copies that correcting it makes


class Campaign:
    """All that has been asked of an apparatus, told by it, and learned from that."""

    STORED = "given", "max_steps", "scales", "purpose", "scoring_runs", "steps_before"

    def __init__(
        self,
        problem: Problem,
        c: Sequence[float],
        seed: int,
        asked: Settings,
        given: Given,
        *,
        noisy: bool,
        max_steps: int | None,
        device: str | None = None,
    ) -> None:
        self.problem, self.c, self.seed, self.noisy = problem, c, seed, noisy
        self.given, self.max_steps = sorted(given), None
        self.device = devices.visible(device)[0]
        self.findings: dict[int, list[str]] = {}  # against each batch, by the runs before it
        self.wiring: Wiring | None = None  # as the exploration shows it
        self.scales: dict[str, float] | None = None  # those that were measured
        self.batch, self.purpose = Batch.empty(0), "exploring"  # or "refining", or "scoring"
        self.scoring_runs, self.steps_before = scores.runs_for(len(c)), 0

        settings = plan.sized(asked, given, problem, len(c), noisy=noisy, spare_runs=0)
        self.identification = Identification(
            action_space(problem), Limits.of(problem), MEANS, len(output_rows(problem)), seed,
            settings, given, 0 if noisy else None, resets=False, has_steps_for=self._has_steps_for,
        )  # fmt: skip
        places = Places(Preferences(tuple(c)))
        self.refinement = Refinement(
            problem, self.identification, places, settings.refinement.rounds
        )
        self.frame = Frame.around(self._body_steps(settings), problem)
        if max_steps is not None:
            if max_steps < (least := self.total_steps):
                raise InputError(
                    f"max_steps must be at least {least} with these settings, got {max_steps}"
                )
            spare, self.max_steps = (max_steps - least) // self.run_steps, max_steps
            self.identification.settings = plan.sized(
                asked, given, problem, len(c), noisy=noisy, spare_runs=spare
            )
        readings = self.settings.measuring.exploration_runs * self.run_steps
        if (needed := BYTES_PER_READING * readings) > host_memory.limit():
            raise InputError(f"this learner needs about {needed / 1e9:.3g} GB; lower {SIZES}")

    @property
    def settings(self) -> Settings:
        return self.identification.settings

    @property
    def scaled_problem(self) -> Problem:
        """The problem, with any scales that have been measured."""
        scales: dict[str, Any] = self.scales or {}
        return dataclasses.replace(self.problem, **scales)

    @staticmethod
    def _body_steps(settings: Settings) -> int:
        return settings.measuring.run_length * settings.measuring.hold

    def _runs_to_come(self, settings: Settings | None = None) -> int:
        """Count those of the batch under way too."""
        if self.purpose == "scoring":
            return len(self.batch)
        exploring = self.identification.missing_runs(settings) if self.refinement.rounds else 0
        refining = self.refinement.rounds * plan.runs_in_a_round(self.settings, len(self.c))
        return exploring + refining + self.scoring_runs

    def _has_steps_for(self, settings: Settings) -> bool:
        steps = self._runs_to_come(settings) * (self.frame.steps + self._body_steps(settings))
        return self.steps_before + steps <= (self.max_steps or self.total_steps)

    @property
    def total_steps(self) -> int:
        return self.steps_before + self._runs_to_come() * self.run_steps

    @property
    def run_steps(self) -> int:
        return self.frame.steps + self._body_steps(self.settings)

    @property
    def steps(self) -> int:
        return self.steps_before + int(self.batch.told.sum())

    @property
    def runs(self) -> tuple[int, int]:
        """How many runs have been told, and how many are planned in all."""
        return self.batch.end - len(self.batch.waiting), self.batch.earlier + self._runs_to_come()

    @property
    def done(self) -> bool:
        return self.purpose == "scoring" and self.batch.full

    @property
    def next_pause(self) -> plan.Pause | None:
        if not self.refinement.rounds:
            return None
        seconds = 0.0
        if not self.identification.is_current:
            seconds += plan.FITTING * self.settings.surrogate.steps / Settings().surrogate.steps
        under_way = self.purpose == "refining" and len(self.batch) > 0  # a round that is searched
        if self.refinement.rounds > under_way:
            seconds += plan.SEARCHING
        return plan.Pause(int(self.batch.bath.size - self.batch.told.sum()), seconds)

    def cycles(self) -> list[Cycle | None]:
        hold = self.identification.hold
        return [from_candidate(self.problem, each, hold) for each in self.refinement.best]

    def warnings(self) -> Iterator[str]:
        """Yield what the wiring and the model hold against it, the likeliest cause first."""
        wiring, known, refinement = self.wiring, self.identification, self.refinement
        if wiring:
            yield from wiring_warnings.beyond_correction(wiring, self.settings)
        if (wiring and wiring.delay is None) or not known.is_current:
            return  # without a response, every other warning would follow from that, and mislead
        more_effort = MORE_STEPS + "; if the readings are noisy, give noisy=True" * (not self.noisy)
        symptoms = [*known.warnings(more_effort)]
        symptoms += () if refinement.rounds else refinement.warnings(more_effort)
        if symptoms and wiring:
            yield from wiring_warnings.possible_causes(wiring, noisy=known.noise is not None)
        yield from symptoms
        if refinement.rounds:
            return
        if known.noise is not None and (cost := refinement.noise_cost) > WORTH_A_WARNING:
            yield f"noise may have cost about {cost:.0%} of the return; {MORE_STEPS}"
        for c, found in zip(self.c, refinement.returns(), strict=False):
            if c > 0 and not found > 0:
                why = f", and noise may hide a cycle; {MORE_STEPS}" * (known.noise is not None)
                yield f"at c = {c:g}: nothing measured better than doing nothing{why}"

    def learn(self, *, progress: bool) -> None:
        """Once the batch under way is full, carry on to the next one that needs the apparatus."""
        if not self.batch.full or self.done:
            return
        was_current, shown = self.identification.is_current, Progress(progress)
        with memory.explained(SIZES):
            if len(self.batch):
                self._hand_over()
            purpose, bodies = self._next_batch(shown)
        with signals.uninterrupted():
            self.purpose, self.batch = purpose, self.frame.framed(bodies, self.problem)
        # A poor fit is worth knowing before more of the apparatus is spent.
        news = self._check_exploration()
        if purpose == "scoring" or self.identification.is_current > was_current:
            news += self.warnings()
        for warning in news:
            warnings.warn(warning, stacklevel=3)

    def _next_batch(self, progress: Progress) -> tuple[str, Batch]:
        known, refinement, earlier = self.identification, self.refinement, self.batch.end
        if not refinement.rounds:
            cycles = [cycle or Cycle([self.problem.u_min]) for cycle in self.cycles()]
            sizes = self.scoring_runs, self._body_steps(self.settings)
            return "scoring", scores.batch_for(self.problem, cycles, *sizes, earlier)
        if not known.is_current:
            told = len(known.enlarged)
            with progress.part("fitting") if not known.missing_runs() else contextlib.nullcontext():
                actions = known.ask(progress.tick)
            for reason in known.enlarged[told:]:
                progress.say(reason)
            if actions is not None:
                return "exploring", Batch.of_actions(self.problem, actions, known.hold, earlier)
            self.scales = None
        self.scales = self.scales or missing_scales(self.problem, known.ladder)
        refinement.problem = self.scaled_problem
        with progress.part("searching"):
            actions = refinement.ask(progress.tick, self.device)
        return "refining", Batch.of_actions(self.problem, actions, known.hold, earlier)

    def check_batch(self) -> list[str]:
        """Hold a full batch against the second law and the earlier runs, while it can be mended."""
        if not self.batch.full or (self.frame.rest and not self.wiring):
            return []  # the exploration must first show the wiring
        bodies, runs = self._corrected(self.wiring)
        found = [*consistency.against_second_law(self.problem, bodies)]
        found += consistency.against_model(self.identification, runs, bodies.earlier)
        self.findings[self.batch.earlier] = found
        return found

    def _check_exploration(self) -> list[str]:
        """Its runs can be held against one another only once a model has been fitted."""
        known = self.identification
        if EXPLORATION in self.findings or not known.is_current:
            return []
        self.findings[EXPLORATION] = [*consistency.against_model(known, known.explored, 0)]
        return [*self.findings[EXPLORATION]]

    def _corrected(self, wiring: Wiring | None) -> tuple[Batch, Runs]:
        hold = self.identification.hold
        bodies = wiring.bodies(self.batch, self.frame) if wiring else self.batch
        line = wiring.line_keeps(hold) if wiring else None
        return bodies, inspection.as_runs(self.problem, bodies, hold, line)

    def _hand_over(self) -> None:
        """Correct the full batch, and give it to whichever asked for it."""
        batch, wiring, known = self.batch, self.wiring, self.identification
        news: list[str] = []
        if inspecting := self.frame.rest and not wiring:  # a learner of format 1 has no rests
            wiring = inspection.inspected(batch, self.problem, self.frame, known)
            news += wiring_warnings.news(wiring, MORE_STEPS, noisy=self.noisy)
            news += wiring_warnings.beyond_correction(wiring, self.settings)
        if np.isnan(batch.heat_flux).all():
            news += [f"runs {batch.number_of(0)} to {batch.end} are a whole batch with no reading"]
        bodies, runs = self._corrected(wiring)
        if batch.earlier not in self.findings:
            self.findings[batch.earlier] = [*consistency.against_second_law(self.problem, bodies)]
            news += self.findings[batch.earlier]
        with signals.uninterrupted():
            self.take_wiring(wiring)
            if inspecting and wiring and wiring.noise and not self.noisy:
                known.settings = plan.for_found_noise(self.settings, self.given, len(self.c))
                self.refinement.rounds = self.settings.refinement.rounds
            (self.refinement if self.purpose == "refining" else known).tell(runs)
            self.steps_before, self.batch = self.steps, Batch.empty(batch.end)
        for each in news:
            warnings.warn(each, stacklevel=4)

    def take_wiring(self, wiring: Wiring | None) -> None:
        self.wiring, known = wiring, self.identification
        if wiring:
            known.line = wiring.line_keeps(known.hold)
            known.noise = wiring.noise.share if wiring.noise else known.noise

    def extend(self, steps: int) -> None:
        """Go through it all once more, exploring for as many runs as that leaves."""
        known, rounds = self.identification, self.settings.refinement.rounds or 1
        batch = plan.runs_in_a_round(self.settings, len(self.c))
        later = rounds * batch + self.scoring_runs
        if (runs := steps // self.run_steps - later) < batch:
            raise InputError(
                f"{steps} steps are too few to explore, choose and score again; give at least "
                f"{(batch + later) * self.run_steps}"
            )
        with signals.uninterrupted():
            more = {"measuring.exploration_runs": known.explored.count + runs}
            known.settings, known.is_current = self.settings.with_open(more), False
            self.steps_before, self.batch = self.steps, Batch.empty(self.batch.end)
            self.purpose, self.refinement.rounds = "exploring", rounds
            self.max_steps = None  # these steps are exact

    @property
    def state(self) -> dict[str, Any]:
        return stored.state_of(self) | {
            "identification": stored.state_of(self.identification),
            "refinement": stored.state_of(self.refinement),
            "batch": dataclasses.asdict(self.batch),
            "frame": tuple(self.frame),
            "findings": list(self.findings.items()),
            "wiring": self.wiring and json.dumps(dataclasses.asdict(self.wiring)),
        }

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.STORED})
        vars(self.identification).update(state["identification"], given=self.given)
        vars(self.refinement).update(state["refinement"])
        self.refinement.problem = self.scaled_problem
        self.batch = Batch(**copy.deepcopy(state["batch"]))
        self.frame, self.findings = Frame(*state["frame"]), dict(state["findings"])
        self.take_wiring(state["wiring"] and Wiring.from_dict(json.loads(state["wiring"])))
