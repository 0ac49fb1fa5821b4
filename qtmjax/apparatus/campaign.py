"""The pipeline on an apparatus: it waits at each `measure` for a batch of runs to be told."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qtmjax.apparatus import consistency, handover, inspection, pauses, scores, wiring_warnings
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.wiring import Wiring
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.files.arrays import Arrays
from qtmjax.pipeline import criteria, extracting, sizing, stages
from qtmjax.pipeline.phases import PHASES, Phase, stages_of
from qtmjax.pipeline.settings import Given, Settings, entries
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.workspace import sizes
from qtmjax.problem import Problem, action_space
from qtmjax.runtime import devices, host_memory, migration
from qtmjax.runtime.trainer import Trainer
from qtmjax.steps.limits import Limits
from qtmjax.support import memory, pytrees, signals
from qtmjax.support.checks import InputError
from qtmjax.surrogate.runs import Runs

MORE_STEPS = "give it more steps by extend, once it is done"
SIZES = "exploration_runs, run_length or hold in [measuring]"
EXPLORATION = -1  # among the findings, those against single runs of it
BYTES_PER_READING = 100  # of the exploration, in all the copies that correcting it makes


class Campaign:
    """All that has been asked of an apparatus, told by it, and learned from that."""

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
        self.asked, self.given, self.max_steps = asked, given, max_steps
        self.device = devices.visible(device)[0]
        self.findings: dict[int, list[str]] = {}  # against each batch, by the runs before it
        self.wiring: Wiring | None = None  # as the exploration shows it
        self.batch = Batch.empty(0)
        self.scoring_runs = scores.runs_for(len(c))  # the last batch, after the trainer's
        self._steps_before = 0  # the batch under way
        self._scoring_steps_before = 0  # it was last extended

        fewest = self._sized(spare_runs=0)
        if not (fewest.training.on_surrogate and fewest.agent.shared):
            raise InputError(
                "a Learner trains one shared agent on its surrogate: "
                "use the preset quick or standard"
            )
        if fewest.measuring.repeats > 1:
            raise InputError("a Learner plays each cycle once: raise run_length, not repeats")
        self.frame = Frame.around(handover.body_steps(fewest), problem)
        least = self._steps_of([Phase(name, fewest) for name in PHASES])
        if max_steps is not None and max_steps < least:
            raise InputError(
                f"max_steps must be at least {least} with these settings, got {max_steps}"
            )
        self._spare_runs = ((max_steps or least) - least) // self._run_steps(fewest)
        self.trainer = self._new_trainer(self._sized(self._spare_runs))
        settings = self.trainer.settings
        readings = settings.measuring.exploration_runs * self._run_steps(settings)
        if (needed := BYTES_PER_READING * readings) > host_memory.limit():
            raise InputError(f"this learner needs about {needed / 1e9:.3g} GB; lower {SIZES}")

    def _sized(self, spare_runs: int, wiring: Wiring | None = None) -> Settings:
        traits = sizing.Traits(
            action_space(self.problem),
            len(self.c),
            limits=[Limits.of(self.problem)],
            hold=self.asked.measuring.hold,
            step_cost=math.inf,
            noisy=self.noisy,
            noise=wiring.noise.share if wiring and wiring.noise else 0,
            spare_runs=spare_runs,
        )
        return sizing.sized(self.asked, self.given, traits)

    def _new_trainer(self, settings: Settings, wiring: Wiring | None = None) -> Trainer:
        hold = settings.measuring.hold
        task = Task.of(
            self.problem, self.c, self.seed, hold, line=wiring.line_keeps(hold) if wiring else None
        )
        return Trainer(
            [task],
            settings,
            [self.device],
            self.given,
            noisy=self.noisy or bool(wiring and wiring.noise),
            has_steps_for=lambda phases: self._steps_of(phases) <= self._most_steps,
        )

    def _run_steps(self, settings: Settings) -> int:
        return self.frame.steps + handover.body_steps(settings)

    def _steps_of(self, phases: Sequence[Phase]) -> int:
        """Return the steps of the apparatus that these phases take, with the scoring."""
        steps = self._scoring_steps_before + self.scoring_runs * self._run_steps(
            phases[-1].settings
        )
        for stage in stages_of(phases, len(self.c)):
            settings = phases[stage.phase].settings
            steps += (
                stage.machine_steps // handover.body_steps(settings) * self._run_steps(settings)
            )
        return steps

    @property
    def _most_steps(self) -> int:
        return self.max_steps or self.total_steps

    @property
    def total_steps(self) -> int:
        return self._steps_of(self.trainer.phases)

    @property
    def run_steps(self) -> int:
        return self._run_steps(self.trainer.settings)

    @property
    def steps(self) -> int:
        return self._steps_before + int(self.batch.told.sum())

    @property
    def runs(self) -> tuple[int, int]:
        """How many runs have been told, and how many are planned in all."""
        told = self.batch.end - len(self.batch.waiting)
        return told, self.batch.earlier + (self.total_steps - self._steps_before) // self.run_steps

    @property
    def done(self) -> bool:
        return self.trainer.done and self.batch.full and self.steps == self.total_steps

    @property
    def is_calibrated(self) -> bool:
        return self.trainer.has_done(stages.calibrate)

    @property
    def has_cycles(self) -> bool:
        return self.trainer.has_done(extracting.choose_periods)

    def cycles(self) -> list[Cycle | None]:
        found = self.trainer.layout.gather(self.trainer.work.refined_cycles)
        hold, weights = self.trainer.settings.measuring.hold, range(len(self.c))
        return [from_candidate(self.problem, pytrees.pick(found, (0, i)), hold) for i in weights]

    def warnings(self, trainer: Trainer, wiring: Wiring | None) -> Iterator[str]:
        """Yield what the wiring and the diagnostics hold against it, the likeliest cause first."""
        settings = trainer.settings
        if wiring:
            yield from wiring_warnings.beyond_correction(wiring, settings)
        if (wiring and wiring.delay is None) or not trainer.has_done(stages.calibrate):
            return  # without a response, every other warning would follow from that, and mislead
        found = trainer.diagnostics()
        symptoms = list(criteria.warnings(found, settings, self._more_effort))
        if symptoms and wiring:
            yield from wiring_warnings.possible_causes(wiring, noisy=trainer.noisy)
        yield from symptoms
        for i, c in enumerate(self.c):
            if trainer.done and c > 0 and not found.measured[0, i]:
                why = criteria.why_not_idle(found, settings, i, MORE_STEPS, noisy=trainer.noisy)
                yield f"at c = {c:g}: {why or 'nothing measured better than doing nothing'}"

    @property
    def _more_effort(self) -> str:
        return MORE_STEPS + "; if the readings are noisy, give noisy=True" * (not self.noisy)

    def learn(self, *, progress: bool) -> None:
        """Once the batch under way is full, carry on to the next one that needs the apparatus."""
        if not self.batch.full or self.done:
            return
        with memory.explained(SIZES):
            if len(self.batch):
                self._hand_over()
            was_fitting = self._has_a_fit_to_come
            pauses.learn(self.trainer, progress=progress)
            if not self.done:
                with signals.uninterrupted():
                    self.batch = self.frame.framed(self._next_batch(), self.problem)
        # A poor fit is worth knowing before more of the apparatus is spent.
        fitted, news = was_fitting > self._has_a_fit_to_come, self._check_exploration()
        news += self.warnings(self.trainer, self.wiring) if self.trainer.done or fitted else ()
        for warning in news:
            warnings.warn(warning, stacklevel=3)

    @property
    def _has_a_fit_to_come(self) -> bool:
        return self.trainer.next_position(stages.calibrate) is not None

    def check_batch(self) -> list[str]:
        """Hold a full batch against the second law and the earlier runs, while it can be mended."""
        if not self.batch.full or (self.frame.rest and not self.wiring):
            return []  # the exploration must first show the wiring
        bodies, runs = self._corrected(self.batch, self.wiring)
        found = [*consistency.against_second_law(self.problem, bodies)]
        found += consistency.against_surrogate(self.trainer, bodies, runs)
        self.findings[self.batch.earlier] = found
        return found

    def _check_exploration(self) -> list[str]:
        """Its runs can be held against one another only once a surrogate has been fitted."""
        if EXPLORATION in self.findings or not self.is_calibrated:
            return []
        dataset = self.trainer.layout.gather(self.trainer.work.dataset)
        size = sizes(self.trainer.phases[0].settings, len(self.c))
        first = slice(self.trainer.phases[0].settings.measuring.run_length)
        runs = pytrees.pick(dataset, (0, first, slice(size.exploration_batches * size.batch)))
        rows = np.zeros((runs.objectives.shape[1], 0))
        numbered = Batch.of(0, rows, rows)
        self.findings[EXPLORATION] = [*consistency.against_surrogate(self.trainer, numbered, runs)]
        return [*self.findings[EXPLORATION]]

    def _corrected(self, batch: Batch, wiring: Wiring | None) -> tuple[Batch, Runs]:
        hold = self.trainer.settings.measuring.hold
        bodies = wiring.bodies(batch, self.frame) if wiring else batch
        line = wiring.line_keeps(hold) if wiring else None
        return bodies, handover.as_runs(self.problem, bodies, hold, line)

    def _hand_over(self) -> None:
        batch, trainer, wiring = self.batch, self.trainer, self.wiring
        news: list[str] = []
        settings = trainer.settings
        if self.frame.rest and not wiring:  # a learner of format 1 has no rests to find it by
            wiring = inspection.inspected(batch, self.problem, self.frame, settings, self.seed)
            settings = self._sized(self._spare_runs, wiring) if wiring.noise else settings
            if wiring.line or wiring.noise:  # nothing has been learned so far
                trainer = self._new_trainer(settings, wiring)
            news += wiring_warnings.news(wiring, MORE_STEPS, noisy=self.noisy)
            news += self.warnings(trainer, wiring)
        if np.isnan(batch.heat_flux).all():
            news.append(
                f"runs {batch.number_of(0)} to {batch.end} are a whole batch with no reading"
            )
        bodies, runs = self._corrected(batch, wiring)
        if batch.earlier not in self.findings:
            self.findings[batch.earlier] = [*consistency.against_second_law(self.problem, bodies)]
            news += self.findings[batch.earlier]
        with signals.uninterrupted():
            handover.hand_over(trainer, runs)
            self._steps_before = self.steps
            self.batch, self.trainer, self.wiring = Batch.empty(batch.end), trainer, wiring
        for each in news:
            warnings.warn(each, stacklevel=4)

    def _next_batch(self) -> Batch:
        if not self.trainer.done:
            return handover.next_batch(self.trainer, self.problem, self.batch.end)
        cycles = [cycle or Cycle([self.problem.u_min]) for cycle in self.cycles()]
        steps = handover.body_steps(self.trainer.settings)
        return scores.batch_for(self.problem, cycles, self.scoring_runs, steps, self.batch.end)

    def extend(self, steps: int) -> None:
        """Go through the pipeline once more, exploring for as many runs as that leaves."""
        settings, weights = self.trainer.settings, len(self.c)
        batch, scoring = sizes(settings, weights).batch, scores.runs_for(weights)
        scoring *= bool(self.scoring_runs)  # format 1 has none
        later = stages_of([Phase(name, settings) for name in PHASES[1:]], weights)
        least = (
            batch + scoring + sum(s.machine_steps for s in later) // handover.body_steps(settings)
        )
        if (spare := steps // self.run_steps - least) < 0:
            raise InputError(
                f"{steps} steps are too few to explore, choose and score again; give at least "
                f"{least * self.run_steps}"
            )
        explored = (sizes(settings, weights).exploration_batches + 1 + spare // batch) * batch
        longer = settings.with_open({"measuring.exploration_runs": explored})
        noise = self.wiring.noise.share if self.wiring and self.wiring.noise else 0
        longer = longer.with_open(sizing.prior(longer, noise, noisy=self.noisy), self.given)
        with signals.uninterrupted():
            self._scoring_steps_before += self.scoring_runs * self.run_steps
            self.scoring_runs = scoring and scoring + spare % batch
            self._steps_before, self.batch = self.steps, Batch.empty(self.batch.end)
            self.max_steps = None  # these steps are exact
            self.trainer.replan([Phase(name, longer) for name in PHASES])

    def snapshot(self) -> tuple[dict[str, Any], Arrays]:
        notes, state = self.trainer.snapshot()
        batch = dataclasses.asdict(self.batch)
        notes |= {
            "earlier_runs": batch.pop("earlier"),
            "earlier_steps": self._steps_before,
            "scoring_runs": self.scoring_runs,
            "earlier_scoring_steps": self._scoring_steps_before,
            "spare_runs": self._spare_runs,
            "unsized": self.asked.as_stored(),
            "max_steps": self.max_steps,
            **self.frame._asdict(),
            "given": sorted(self.given),
            "findings": list(self.findings.items()),
            "wiring": self.wiring and dataclasses.asdict(self.wiring),
        }
        return notes, state | {f"batch/{name}": array for name, array in batch.items()}

    def restore(self, notes: dict[str, Any], state: Arrays) -> None:
        self.wiring = Wiring.from_dict(notes["wiring"]) if notes.get("wiring") else None
        self.frame = Frame(notes.get("rest", 0), notes.get("lead", 0))
        self.findings = dict(notes.get("findings", ()))
        self.scoring_runs = notes.get("scoring_runs", 0)
        self.max_steps, self._spare_runs = notes.get("max_steps"), notes.get("spare_runs", 0)
        if "given" in notes:
            self.given = set(notes["given"])
        if "unsized" in notes:  # an earlier format's stay as they are, and so are all given
            self.asked = Settings.from_stored(notes["unsized"])
        elif not self.wiring:
            self.given = set(entries(dataclasses.asdict(self.asked))) - {
                "surrogate.weight_decay"
            } | set(self.given)
        self.trainer = self._new_trainer(self.trainer.settings, self.wiring)
        migration.restore(self.trainer, notes, state, [self.problem])
        if "earlier_runs" in notes:
            parts = (state[f"batch/{name}"].copy() for name in ("u", "bath", "heat_flux", "told"))
            self.batch = Batch(notes["earlier_runs"], *parts)
        else:
            told = state["readings"], notes["told"]
            self.batch = handover.batch_of_objectives(self.trainer, self.problem, *told)
        # Until format 3, all runs were equally long.
        self._steps_before = notes.get("earlier_steps", self.batch.earlier * self.run_steps)
        scored = notes.get("scored_before", 0) * self.run_steps
        self._scoring_steps_before = notes.get("earlier_scoring_steps", scored)
