"""Learning on an apparatus or a simulator outside JAX, one step at a time."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from qtmjax.api import verdict
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.files import arrays
from qtmjax.machines.surveying import missing_scales
from qtmjax.runtime import devices, migration
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import checks, defaults, pytrees, signals
from qtmjax.support.checks import InputError
from qtmjax.terms import BATHS, OBJECTIVES, Action, Terms, natural_units
from qtmjax.training import cycle_stages, presets, stages
from qtmjax.training.task import Task

LARGEST_READING = 1e30  # without units: beyond single precision, once weighted and summed
MEMORIES_IN_A_RUN = 4  # of the filter's, which overstates them; in a shorter run nothing settles


class Learner:
    """The agent and the refinement of `sweep`, on a single trajectory with no resets.

    Call `ask` for an action, hold it for `dt`, and `tell` the mean heat fluxes, until `done`.
    Almost every call returns at once. After a batch of measurements, `tell` stops to learn, for
    seconds or minutes; the apparatus may do anything meanwhile, as no run's start is used.

    `p0` and `sigma0` are measured when not given. `preset` and `settings` are as for `sweep`.
    Set `noisy` if the noise on a reading is not small beside the flux: it explores for longer.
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
        c: float | Iterable[float] | None = None,
        p0: float | None = None,
        sigma0: float | None = None,
        noisy: bool = False,
        seed: int = defaults.SEED,
        preset: str = defaults.PRESET,
        settings: presets.Changes | None = None,
    ) -> None:
        self._terms = Terms(
            mode=mode, switchable=switchable, beta_hot=beta_hot, beta_cold=beta_cold,
            u_min=u_min, u_max=u_max, dt=dt, p0=p0, sigma0=sigma0,
        )  # fmt: skip
        self.c = checks.weights(c)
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
        task = Task.of(self._terms, self.c, self._seed)
        self._units, self._hold = natural_units(self._terms).tolist(), chosen.measuring.hold
        self._trainer = Trainer([task], chosen, devices.visible()[:1])
        self._readings = np.empty(
            (0, 0, len(OBJECTIVES))
        )  # of the batch under way: runs × steps × objectives
        self._told = 0
        self._asked = False
        self.skipped = 0  # readings that were missing or not finite

    @property
    def done(self) -> bool:
        return self._trainer.done

    @property
    def steps(self) -> int:
        """The steps told so far."""
        return sum(self._trainer.machine_steps.values()) + self._told

    @property
    def total_steps(self) -> int:
        """The steps that it takes in all, which the settings fix in advance."""
        return sum(stage.machine_steps for stage in self._trainer.stages)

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
        at = divmod(self._told, self._readings.shape[1])
        u = self._u[at]
        return Action(
            u.copy() if u.ndim else float(u),
            BATHS[self._bath[at]] if self._terms.switchable else None,
        )

    def tell(self, j_hot: float | None, j_cold: float | None) -> None:
        """Take the mean heat fluxes out of the two baths during the step that was asked for."""
        if not self._asked:
            raise InputError("tell() answers an action: call ask() first")
        hot, cold = (
            _reading(name, value) for name, value in (("j_hot", j_hot), ("j_cold", j_cold))
        )
        objectives = [objective.value(self._terms, hot, cold) for objective in OBJECTIVES]
        pairs = zip(objectives, self._units, strict=True)
        usable = all(abs(value) < LARGEST_READING * unit for value, unit in pairs)
        if usable:
            self._readings[divmod(self._told, self._readings.shape[1])] = objectives
        self._asked, self._told, self.skipped = False, self._told + 1, self.skipped + (not usable)
        if not usable:
            warnings.warn("skipped a reading that is missing or not finite", stacklevel=2)
        self._learn()

    def cycles(self) -> list[Cycle]:
        """Return the best cycle so far at each weight, in the order of `c`."""
        if self._trainer.next_position(cycle_stages.choose_periods) is not None:
            raise InputError(
                f"there are no cycles yet, after {self.steps} of {self.total_steps} steps"
            )
        found = self._trainer.layout.gather(self._trainer.work.refined_cycles)
        cycles = [
            from_candidate(self._terms, pytrees.pick(found, (0, i)), self._hold)
            for i in range(len(self.c))
        ]
        if None in cycles or self.skipped == self.steps:
            raise InputError(
                f"learning failed, with {self.skipped} of {self.steps} readings skipped"
            )
        return [cycle for cycle in cycles if cycle]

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
        terms = self._terms.as_dict()
        arguments = {**terms.pop("parameters"), **terms, "c": self.c, "seed": self._seed}
        arguments |= {"noisy": self._noisy, "settings": dataclasses.asdict(self._trainer.settings)}
        notes |= {
            "learner": arguments,
            "told": self._told,
            "asked": self._asked,
            "skipped": self.skipped,
        }
        return notes, state | {"readings": self._readings.copy()}

    def __setstate__(self, stored: tuple[dict[str, Any], arrays.Arrays]) -> None:
        notes, state = stored
        Learner.__init__(self, **notes["learner"])
        if migration.is_format_1(notes):
            settings = notes["learner"]["settings"]
            migration.restore(self._trainer, notes, state, settings, [self._terms])
        else:
            self._trainer.restore(notes, state)
        if state["readings"].size:
            self._begin_batch()
            self._readings = state["readings"]
        self._told, self._asked, self.skipped = notes["told"], notes["asked"], notes["skipped"]

    def _scale(self, name: str) -> float | None:
        given, trainer = getattr(self._terms, name), self._trainer
        if given is not None or trainer.next_position(stages.calibrate) is not None:
            return given
        measured = trainer.layout.gather(trainer.work.memory.scales)[0]
        return missing_scales(self._terms, measured)[name]

    def _learn(self) -> None:
        """Once the batch under way is full, carry on to the next one that needs the apparatus."""
        trainer = self._trainer
        if self.done or self._told < self._readings.size // len(OBJECTIVES):
            return
        if self._readings.size:
            held = self._readings.reshape(len(self._readings), -1, self._hold, len(OBJECTIVES))
            with signals.uninterrupted():
                trainer.supply(held.mean(2).swapaxes(0, 1)[None] / self._units)
                self._readings, self._told = np.empty((0, 0, len(OBJECTIVES))), 0
        end, fitted = (trainer.next_position(each) for each in (stages.measure, stages.calibrate))
        with trainer.compiling_ahead(end):
            while not trainer.done and trainer.position != end:
                trainer.advance()
        if not trainer.done:
            self._begin_batch()
        # A poor fit is worth knowing before more of the apparatus is spent.
        if trainer.done or (fitted is not None and fitted < trainer.position):
            for doubt in self._doubts():
                warnings.warn(doubt, stacklevel=3)

    def _doubts(self) -> Iterator[str]:
        trainer, settings = self._trainer, self._trainer.settings
        found = trainer.findings(noisy=self._noisy)
        yield from verdict.doubts(found, settings)
        memory, run_length = trainer.latest(stages.calibrate).max(), settings.measuring.run_length
        if MEMORIES_IN_A_RUN * memory > run_length:
            yield (
                f"the machine remembers about {memory:.0f} actions, too many for runs of "
                f"{run_length}; raise hold, or run_length and longest_period, in [measuring]"
            )
        if trainer.done:
            for i, c in enumerate(self.c):
                if c > 0 and not found.measured[0, i]:
                    doubt = verdict.why_not_idle(found, settings, i, noisy=self._noisy)
                    yield f"at c = {c:g}: {doubt or 'nothing measured better than doing nothing'}"

    def _begin_batch(self) -> None:
        actions = pytrees.pick(self._trainer.layout.gather(self._trainer.work.latest.actions), 0)
        x, self._bath = (np.repeat(part.swapaxes(0, 1), self._hold, axis=1) for part in actions)
        self._u = self._terms.control(np.nan_to_num(x.astype(float)))
        self._readings = np.full((*self._bath.shape, len(OBJECTIVES)), np.nan)


def _reading(name: str, value: Any) -> float:
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, or None if it is missing, got {value!r}"
        ) from None
