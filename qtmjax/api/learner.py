"""Learning on an apparatus or a simulator outside JAX, by single steps or by whole runs."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from qtmjax.api import learner_verdict
from qtmjax.apparatus import handover, inspection, pauses, readings, scores, spending
from qtmjax.apparatus.batch import Batch, Run
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.scores import MeasuredScore
from qtmjax.apparatus.wiring import Wiring
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.files import arrays
from qtmjax.machines.surveying import missing_scales
from qtmjax.runtime import devices, migration
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import checks, defaults, pytrees, signals
from qtmjax.support.checks import InputError
from qtmjax.terms import BATHS, Action, Terms
from qtmjax.training import cycle_stages, presets, sizing, stages
from qtmjax.training.programme import PARTS
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task


class Learner:
    """The agent and the refinement of `sweep`, on a single trajectory with no resets.

    Until `done`, call `ask` for an action, hold it for `dt`, and `tell` the mean heat fluxes. Or
    call `ask_runs` for whole waveforms, and `tell_run` the readings of each. After a batch of runs
    it pauses to learn, for seconds or minutes, as `next_pause` foretells and `progress` shows. The
    apparatus may do anything between two runs, as no run's start is used.

    `p0` and `sigma0` are measured when not given. `preset` and `settings` are as for `sweep`.
    Set `noisy` if the noise on a reading is not small beside the flux: it explores for longer.
    Every step keeps to `u_slew` and `bath_dwell`, from one run to any other too.
    """

    def __init__(
        self,
        *,
        mode: str,
        switchable: bool = False,
        beta_hot: float,
        beta_cold: float,
        u_min: Any,
        u_max: Any,
        dt: float,
        u_slew: Any = None,
        bath_dwell: int | None = None,
        c: float | Iterable[float] | None = None,
        b: float | Iterable[float] | None = None,
        p0: float | None = None,
        sigma0: float | None = None,
        noisy: bool = False,
        seed: int = defaults.SEED,
        preset: str = defaults.PRESET,
        settings: presets.Changes | None = None,
        progress: bool = True,
    ) -> None:
        self.terms = Terms(
            mode=mode, switchable=switchable, beta_hot=beta_hot, beta_cold=beta_cold,
            u_min=u_min, u_max=u_max, dt=dt, p0=p0, sigma0=sigma0, u_slew=u_slew,
            bath_dwell=bath_dwell,
        )  # fmt: skip
        self.c = checks.weights(c)
        if any(checks.fluctuation_prices(b)):
            raise InputError(
                "a Learner takes no price b above 0: that needs the growth of the work's variance "
                "in each step, and an apparatus reads only mean heat fluxes; use sweep on a model"
            )
        self._seed = checks.whole_number("seed", seed)
        if not isinstance(noisy, bool):
            raise InputError(f"noisy must be True or False, got {noisy!r}")
        self._noisy = noisy
        on_apparatus = presets.ON_A_NOISY_APPARATUS if noisy else presets.ON_AN_APPARATUS
        longer = presets.STANDARD_ON_AN_APPARATUS if preset == "standard" else {}
        chosen = presets.settings_for(preset, switchable, on_apparatus, longer, settings or {})
        if not (chosen.training.rehearse and chosen.agent.shared):
            raise InputError(
                "a Learner trains one shared agent on its filter: use the preset quick or standard"
            )
        if chosen.measuring.plays > 1:
            raise InputError("a Learner plays each cycle once: raise run_length, not plays")
        self._given = [f"{t}.{name}" for t, table in (settings or {}).items() for name in table]
        self._trainer = self._new_trainer(
            sizing.with_room_for_limits(chosen, self._given, self.terms)
        )
        self._largest = readings.largest(self.terms)
        self._batch = Batch.empty(0)
        self._scoring_runs = scores.runs_for(len(self.c))  # the last batch, after the trainer's
        self._scored_before = 0  # such runs, before it was extended
        self._frame = Frame.around(handover.run_steps(self._trainer), self.terms)
        self._asked = False
        self.wiring: Wiring | None = None  # as the exploration shows it
        self.progress = progress
        self.skipped = 0  # readings that were missing or not finite

    @property
    def done(self) -> bool:
        return self._trainer.done and self._batch.full and self.steps == self.total_steps

    @property
    def steps(self) -> int:
        """The steps told so far."""
        return self._batch.earlier * self.run_steps + int(self._batch.told.sum())

    @property
    def total_steps(self) -> int:
        """The steps that it takes in all, which the settings fix and only `extend` changes."""
        scoring = self._scored_before + self._scoring_runs
        return (handover.runs_before(self._trainer) + scoring) * self.run_steps

    @property
    def run_steps(self) -> int:
        """The steps in each run."""
        return self._frame.steps + handover.run_steps(self._trainer)

    @property
    def waiting_runs(self) -> list[Run]:
        """The runs that have been planned, and not yet told."""
        return [self._batch.run(row, self.terms.switchable) for row in self._batch.waiting]

    @property
    def next_pause(self) -> pauses.Pause | None:
        """After how many more `steps` it stops to learn, and for about how many `seconds`."""
        if self._trainer.done:
            return None
        steps = self._batch.end * self.run_steps - self.steps
        return pauses.Pause(steps, pauses.seconds_of_next(self._trainer))

    @property
    def p0(self) -> float | None:
        """As given, or else as measured once the exploration has ended."""
        return self._scale("p0")

    @property
    def sigma0(self) -> float | None:
        return self._scale("sigma0")

    def ask(self) -> Action:
        """Return the next action: `u`, within its range, and the name of the `bath` or None."""
        self._learn()
        if self.done:
            raise InputError("the learner is done: call cycles()")
        self._asked = True
        at = self._batch.next_step
        u = self._batch.u[at]
        return Action(
            u.copy() if u.ndim else float(u),
            BATHS[self._batch.bath[at]] if self.terms.switchable else None,
        )

    def tell(self, j_hot: float | None, j_cold: float | None) -> None:
        """Take the mean heat fluxes out of the two baths during the step that was asked for."""
        if not self._asked:
            raise InputError("tell() answers an action: call ask() first")
        hot, cold = readings.of_a_step("j_hot", j_hot), readings.of_a_step("j_cold", j_cold)
        usable = abs(hot) < self._largest and abs(cold) < self._largest
        row, step = self._batch.next_step
        self._batch.heat_flux[row, step] = (hot, cold) if usable else np.nan
        self._batch.told[row], self._asked = step + 1, False
        if not usable:
            self.skipped += 1
            warnings.warn("skipped a reading that is missing or not finite", stacklevel=2)
        self._learn()

    def ask_runs(self) -> list[Run]:
        """Return the runs that wait for their readings. If none does, first pause to learn."""
        self._learn()
        return self.waiting_runs

    def tell_run(self, run: Run | int, j_hot: Any, j_cold: Any) -> None:
        """Take the mean heat fluxes during each step of a run, or of the run with that number."""
        row, steps = self._batch.waiting_row(run), self.run_steps
        fluxes = (
            readings.of_a_run("j_hot", j_hot, steps),
            readings.of_a_run("j_cold", j_cold, steps),
        )
        if missing := self._take(row, np.stack(fluxes, -1)):
            warnings.warn(
                f"skipped {missing} of the readings of run {self._batch.number_of(row)}, which "
                "are missing or not finite",
                stacklevel=2,
            )

    def lose_run(self, run: Run | int) -> None:
        """Go on without a run. Its steps count as told, and its readings as skipped."""
        self._take(self._batch.waiting_row(run), np.full((self.run_steps, 2), np.nan))

    def extend(self, steps: int) -> None:
        """Give a learner that is done so many more steps, rounded down to whole runs.

        It explores further, learns again from all its exploration, and scores its cycles afresh.
        """
        steps = checks.whole_number("steps", steps, least=1)
        if not self.done:
            raise InputError(
                f"it can be extended once it is done, and {self.steps} of {self.total_steps} "
                "steps are told"
            )
        settings, weights = self._trainer.settings, len(self.c)
        scoring = scores.runs_for(weights) if self._scoring_runs else 0  # format 1 has none
        least = spending.runs_to_learn_again(settings, weights) + scoring
        if (spare := steps // self.run_steps - least) < 0:
            raise InputError(
                f"{steps} steps are too few to explore, choose and score again; give at least "
                f"{least * self.run_steps}"
            )
        noise = self.wiring.noise if self.wiring else None
        legs, left = spending.further_legs(settings, self._given, weights, noise, spare)
        with signals.uninterrupted():
            self._trainer.replan(legs)
            self._scored_before += self._scoring_runs
            self._scoring_runs = scoring + left if scoring else 0
            self._batch = Batch.empty(self._batch.end)

    def cycles(self) -> list[Cycle]:
        """Return the best cycle so far at each weight, in the order of `c`."""
        if self._has_yet_to(cycle_stages.choose_periods):
            raise InputError(
                f"there are no cycles yet, after {self.steps} of {self.total_steps} steps"
            )
        cycles = self._cycles()
        if None in cycles or self.skipped == self.steps:
            raise InputError(
                f"learning failed, with {self.skipped} of {self.steps} readings skipped"
            )
        return [cycle for cycle in cycles if cycle]

    def scores(self) -> list[MeasuredScore]:
        """Return what each of `cycles` measured in the last batch, with standard errors."""
        if not self._scoring_runs:
            raise InputError("this learner was begun by a release that planned no runs for scores")
        if not self.done:
            raise InputError(
                f"there are no scores yet, after {self.steps} of {self.total_steps} steps"
            )
        assert self.wiring is not None
        heat_flux, found = self.wiring.undone(self._batch, self._frame), []
        shared = self.wiring.shared_errors(self._batch, self._frame, len(heat_flux) // len(self.c))
        for i, (c, cycle) in enumerate(zip(self.c, self.cycles(), strict=True)):
            runs = heat_flux[i :: len(self.c)]
            found.append(scores.measured(self.terms, runs, len(cycle), shared))
            if found[-1].runs < 2:
                doubt = f"at c = {c:g}: no score, as fewer than two of its runs have readings"
                warnings.warn(doubt, stacklevel=2)
        return found

    def doubts(self) -> list[str]:
        """Return what its own checks hold against it so far. They also come as warnings."""
        return list(learner_verdict.doubts(self._trainer, self.c, self.wiring, noisy=self._noisy))

    def save(self, path: str | Path) -> None:
        """Write everything to one file, atomically. This may be called after any step."""
        arrays.save(Path(path), *self.__getstate__())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Return the learner that `save` wrote, at the same step."""
        notes, state = arrays.load(Path(path))
        if "learner" not in notes:
            raise InputError(f"{path} does not hold a Learner")
        learner = cls.__new__(cls)
        learner.__setstate__((notes, state))
        return learner

    def __getstate__(self) -> tuple[dict[str, Any], arrays.Arrays]:
        notes, state = self._trainer.snapshot()
        terms = self.terms.as_dict()
        arguments = {**terms.pop("parameters"), **terms, "c": self.c, "seed": self._seed}
        arguments |= {"noisy": self._noisy, "settings": dataclasses.asdict(self._trainer.settings)}
        batch = dataclasses.asdict(self._batch)
        notes |= {
            "learner": arguments | {"progress": bool(self.progress)},
            "earlier_runs": batch.pop("earlier"),
            "scoring_runs": self._scoring_runs,
            "scored_before": self._scored_before,
            **self._frame._asdict(),
            "given": self._given,
            "wiring": self.wiring and dataclasses.asdict(self.wiring),
            "asked": self._asked,
            "skipped": self.skipped,
        }
        return notes, state | {f"batch/{name}": array for name, array in batch.items()}

    def __setstate__(self, stored: tuple[dict[str, Any], arrays.Arrays]) -> None:
        notes, state = stored
        Learner.__init__(self, **notes["learner"])
        self.wiring = Wiring.from_dict(notes["wiring"]) if notes.get("wiring") else None
        self._trainer = self._new_trainer(self._trainer.settings, self.wiring)
        if migration.is_format_1(notes):
            settings = notes["learner"]["settings"]
            migration.restore(self._trainer, notes, state, settings, [self.terms])
        else:
            self._trainer.restore(notes, state)
        if "earlier_runs" in notes:
            parts = (state[f"batch/{name}"].copy() for name in ("u", "bath", "heat_flux", "told"))
            self._batch = Batch(notes["earlier_runs"], *parts)
        else:
            told = state["readings"], notes["told"]
            self._batch = handover.batch_of_objectives(self._trainer, self.terms, *told)
        self._scoring_runs = notes.get("scoring_runs", 0)
        self._scored_before = notes.get("scored_before", 0)
        self._frame = Frame(notes.get("rest", 0), notes.get("lead", 0))
        self._given = notes.get("given", self._given)
        self._asked, self.skipped = notes["asked"], notes["skipped"]

    def _new_trainer(self, settings: Settings, wired: Wiring | None = None) -> Trainer:
        hold = settings.measuring.hold
        line = wired.line_keeps(hold) if wired else None
        task = Task.of(self.terms, self.c, self._seed, hold, line=line)
        return Trainer([task], settings, devices.visible()[:1])

    def _has_yet_to(self, stage: Any) -> bool:
        """Whether this kind of stage is still to come, in the steps that it was first given."""
        extended = len(self._trainer.legs) > len(PARTS)
        return not extended and self._trainer.next_position(stage) is not None

    def _cycles(self) -> list[Cycle | None]:
        found = self._trainer.layout.gather(self._trainer.work.refined_cycles)
        hold = self._trainer.settings.measuring.hold
        weights = range(len(self.c))
        return [from_candidate(self.terms, pytrees.pick(found, (0, i)), hold) for i in weights]

    def _scale(self, name: str) -> float | None:
        given, trainer = getattr(self.terms, name), self._trainer
        if given is not None or self._has_yet_to(stages.calibrate):
            return given
        measured = trainer.layout.gather(trainer.work.memory.scales)[0]
        return missing_scales(self.terms, measured)[name]

    def _take(self, row: int, heat_flux: np.ndarray) -> int:
        """Fill a run, in the place of any steps of it that were told. Return how many it lacks."""
        batch, usable = self._batch, (np.abs(heat_flux) < self._largest).all(-1)
        replaced, missing = np.isnan(batch.heat_flux[row, : batch.told[row], 0]), ~usable
        with signals.uninterrupted():
            self._asked &= bool(row != batch.next_step[0])
            self.skipped += int(missing.sum() - replaced.sum())
            batch.heat_flux[row] = np.where(usable[:, None], heat_flux, np.nan)
            batch.told[row] = len(heat_flux)
        return int(missing.sum())

    def _learn(self) -> None:
        """Once the batch under way is full, carry on to the next one that needs the apparatus."""
        if not self._batch.full or self.done:
            return
        if len(self._batch):
            self._hand_over()
        trainer = self._trainer
        fitted = trainer.next_position(stages.calibrate)
        pauses.learn(trainer, progress=self.progress)
        if not self.done:
            with signals.uninterrupted():
                self._batch = self._frame.framed(self._next_batch(), self.terms)
        # A poor fit is worth knowing before more of the apparatus is spent.
        if trainer.done or (fitted is not None and fitted < trainer.position):
            for doubt in self.doubts():
                warnings.warn(doubt, stacklevel=3)

    def _hand_over(self) -> None:
        batch, trainer, wired = self._batch, self._trainer, self.wiring
        news: list[str] = []
        settings = trainer.settings
        if self._frame.rest and not wired:  # a learner of format 1 has no rests to find it by
            wired = inspection.inspected(batch, self.terms, self._frame, settings, self._seed)
            if wired.noise and not self._noisy:
                settings = spending.under_noise(settings, self._given, len(self.c), wired.noise)
            if wired.line or settings != trainer.settings:  # nothing has been learned so far
                trainer = self._new_trainer(settings, wired)
            news += learner_verdict.news(wired, noisy=self._noisy)
            news += learner_verdict.doubts(trainer, self.c, wired, noisy=self._noisy)
        if np.isnan(batch.heat_flux).all():
            news.append(
                f"runs {batch.number_of(0)} to {batch.end} are a whole batch with no reading"
            )
        hold = settings.measuring.hold
        bodies = wired.bodies(batch, self._frame) if wired else batch
        runs = handover.as_runs(self.terms, bodies, hold, wired.line_keeps(hold) if wired else None)
        with signals.uninterrupted():
            handover.hand_over(trainer, runs)
            self._batch, self._trainer, self.wiring = Batch.empty(batch.end), trainer, wired
        for each in news:
            warnings.warn(each, stacklevel=4)

    def _next_batch(self) -> Batch:
        if not self._trainer.done:
            return handover.next_batch(self._trainer, self.terms, self._batch.end)
        cycles = [cycle or Cycle([self.terms.u_min]) for cycle in self._cycles()]
        steps = handover.run_steps(self._trainer)
        return scores.batch_for(cycles, self._scoring_runs, steps, self._batch.end)
