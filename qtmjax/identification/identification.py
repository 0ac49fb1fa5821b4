"""All that has been measured of one machine, and the steps that follow from it.

It asks for runs, and is told their readings. A simulator answers at once, and a `Learner` hands
the runs to its user.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from qtmjax.identification import fitting, sizing
from qtmjax.identification.fitting import Fit
from qtmjax.identification.measurement import Runs
from qtmjax.identification.network import Network
from qtmjax.identification.realisation import MOST_CONTROLS, realised
from qtmjax.problem import ActionSpace
from qtmjax.search.ladder import Ladder
from qtmjax.settings.tables import Given, Settings
from qtmjax.steps.actions import Actions
from qtmjax.steps.exploration import exploration
from qtmjax.steps.limits import Limits
from qtmjax.steps.outputs import usual_size
from qtmjax.steps.playing import Player
from qtmjax.steps.steps import Steps
from qtmjax.support import precision, pytrees

TOLERANCE = 0.025  # of the error on unseen runs, in usual sizes of a reading
WARN_FROM = 2  # tolerances, so that a good front gets no warning where nothing may be enlarged
HELD_OUT, MOST_HELD_OUT = 8, 32  # one run in so many is left out of a first fit, to check it
SLOW = 0.5  # of a window: with a longer relaxation time, the sizes follow that
LONGEST_RELAXATION = 0.5  # of a run: a longer relaxation time draws a warning
RUNS_FOR_TILES = 256  # of an apparatus; with fewer, a network that starts sharp fits their gaps
REFIT_RATE, REFITS_IN_A_FIT = 0.1, 8  # a refit starts near its optimum
MOST_DRAWS = 5  # of a measured cycle for each of an explored run; more would fit its noise
RECENT_BATCHES = 2  # of measured cycles, that a refit is shown
BEYOND_MEASURED = 1.5  # how far past the most extreme reading a fit is still trusted
SILENT = 1e-3  # of what the fit explains on the loudest bath: less is no signal
UNKNOWN_NOISE = 0.0  # there is some, of a size that has not been measured
PURPOSES = "realise", "explore", "fit"


@dataclasses.dataclass
class Identification:
    """`limits` are on the machine's steps, and all else counts actions of `measuring.hold` steps.

    It enlarges what falls short, except for the settings that were `given`, and only where the
    machine `has_steps_for` the larger ones.
    """

    space: ActionSpace
    limits: Limits
    objectives: int
    outputs: int
    seed: int
    settings: Settings
    given: Given = ()
    noise: float | None = None  # over the spread of the flux; None if the readings are clean
    line: np.ndarray | None = None  # see `Steps`
    resets: bool = True  # whether every run starts from the same state
    has_steps_for: Callable[[Settings], bool] = lambda settings: True

    STORED: ClassVar = (
        "settings", "explored", "recent", "fit", "steps", "error", "enlarged", "is_current",
        "has_news",
    )  # fmt: skip

    def __post_init__(self) -> None:
        self.explored = Runs.none(self.space, self.outputs)
        self.recent: list[Runs] = []  # batches of cycles
        self.fit: Fit | None = None
        self.steps: Steps | None = None
        self.error = 0.0  # on unseen runs, in usual sizes of a reading
        self.enlarged: list[str] = []  # what was, and why
        self.is_current = False  # whether the steps follow from all the exploration that is planned
        self.has_news = False  # whether cycles were measured since the last fit
        self._ladder: tuple[Steps, Ladder] | None = None

    @property
    def hold(self) -> int:
        return self.settings.measuring.hold

    @property
    def ladder(self) -> Ladder:
        assert self.steps is not None
        if self._ladder is None or self._ladder[0] is not self.steps:
            self._ladder = self.steps, Ladder(self.steps.held, self.limits.in_actions(self.hold))
        return self._ladder[1]

    def realise(self, player: Player, most_steps: float) -> None:
        """Take the exact way, if the readings are clean and the controls may jump."""
        if self.noise is not None or self.limits:
            return
        rng = self._rng("realise")
        actions = exploration(rng, self.space, MOST_HELD_OUT, self.settings.measuring.run_length)
        unseen = Runs(actions, player(actions))
        with np.errstate(all="ignore"):  # a run may be pumped until it overflows
            units = usual_size(unseen.outputs)
            steps = realised(player, self.space, self.objectives, units, rng, most_steps)
        if steps and (error := _error(steps, unseen)) <= TOLERANCE:
            self.steps, self.error, self.is_current = steps, error, True
        elif self.space.controls <= MOST_CONTROLS:
            self.settings = sizing.for_a_large_state(self.settings, self.given)

    def missing_runs(self, settings: Settings | None = None) -> int:
        """Return how many more runs the exploration needs, or would with other settings."""
        m = (settings or self.settings).measuring
        usable = self.explored.count if len(self.explored.outputs) >= m.run_length else 0
        return 0 if self.is_current else max(m.exploration_runs - usable, 0)

    def ask(self, tick: Callable[[], None] = lambda: None) -> Actions | None:
        """Fit what can be fitted. Return the runs that it needs next, or None once it is done."""
        while not self.is_current:
            if runs := self.missing_runs():
                rng, limits = self._rng("explore"), self.limits.in_actions(self.hold)
                return exploration(
                    rng, self.space, runs, self.settings.measuring.run_length, limits
                )
            self._fit_afresh(tick)
            self.is_current = not self._enlarge()
        return None

    def tell(self, runs: Runs) -> None:
        self.explored = self.explored.joined(self._usable(runs))

    def note(self, cycles: Runs) -> None:
        """Keep the runs of some cycles, for the next refit."""
        if self.fit:
            self.recent = [*self.recent, self._usable(cycles).joined()][-RECENT_BATCHES:]
            self.has_news = True

    def refit(self, tick: Callable[[], None] = lambda: None) -> None:
        """Go on fitting, with the measured cycles as half of the data, unless they are too few."""
        if self.fit and self.recent and self.has_news:
            assert self.steps is not None
            runs = self.explored.joined(*self.recent)
            steps = self.settings.surrogate.steps // REFITS_IN_A_FIT + 1
            odds = np.ones(runs.count)
            cycles = runs.count - self.explored.count
            odds[self.explored.count :] = min(self.explored.count / cycles, MOST_DRAWS)
            fit = self._fitted(self.fit, runs, odds, self.steps.units, steps, REFIT_RATE, tick)
            self.fit, self.steps = fit, self._steps_of(fit, self.steps.units, runs)
            self.has_news = False

    def warnings(self, more_effort: str) -> Iterator[str]:
        if self.noise is None and not self.error <= WARN_FROM * TOLERANCE:
            yield (
                f"the model misses unseen heat fluxes by {self.error:.0%} of their size; raise "
                f"surrogate.size, surrogate.steps and measuring.exploration_runs, or {more_effort}"
            )
        share = self.ladder.relaxation_time / self.settings.measuring.run_length if self.fit else 0
        if share > LONGEST_RELAXATION:
            yield (
                f"the machine takes {share:.0%} of a run to relax, too long for a cycle to settle; "
                f"raise measuring.hold or measuring.run_length, or {more_effort}"
            )

    def unfitted(self, runs: int) -> Network:
        """Return the network from which a fit to so many runs starts."""
        tiled = self.noise is None and (self.resets or runs >= RUNS_FOR_TILES)
        sizes = self.settings.surrogate.size, self.objectives, self.outputs
        with precision.float32():
            return Network.unfitted(np.uint32(self.seed), self.space, *sizes, tiled=tiled)

    def _fit_afresh(self, tick: Callable[[], None]) -> None:
        runs = self.explored
        units = usual_size(runs.outputs[len(runs.outputs) // 8 :])
        # Spread over all the runs, since the latest may be lost, or be cycles that miss a bath.
        count = min(runs.count // HELD_OUT, MOST_HELD_OUT)
        held_out = np.linspace(0, runs.count - 1, count).astype(int)
        odds = np.ones(runs.count)
        odds[held_out] = 0
        unseen = pytrees.pick(runs, np.s_[:, held_out]) if count else runs

        fit = Fit(self.unfitted(runs.count))
        fit = self._fitted(fit, runs, odds, units, self.settings.surrogate.steps, 1, tick)
        heard = _carries_heat(self._steps_of(fit, units, runs), unseen)
        fit = fit._replace(network=dataclasses.replace(fit.network, carries_heat=heard))
        steps = self._steps_of(fit, units, runs)
        self.fit, self.steps, self.error = fit, steps, _error(steps, unseen)

    def _shortfalls(self) -> Iterator[tuple[str, Callable[[Settings, Given], Settings]]]:
        """Yield what the fit lacks, each with the rule that enlarges the settings for it."""
        time, hold = self.ladder.relaxation_time, self.hold
        if time > SLOW * sizing.window(self.settings, len(self.enlarged)):
            time *= hold
            if self.resets:  # the runs of an apparatus are too dear to be discarded
                hold *= 2 ** int(np.log2(self.ladder.longest_hold))
            rule = functools.partial(sizing.for_relaxation, time=time, hold=hold)
            yield f"the machine relaxes in {time:.0f} steps", rule
        if self.noise is None and self.error > TOLERANCE:
            missed = f"the model missed unseen heat fluxes by {self.error:.0%} of their size"
            yield missed, sizing.for_error

    def _enlarge(self) -> bool:
        """Follow the first rule that changes a size, within the budget. Return whether any did."""
        settings, times = self.settings, len(self.enlarged)
        for reason, rule in self._shortfalls() if times < settings.training.doublings else ():
            larger = rule(settings, self.given)
            if not self.has_steps_for(larger):
                larger = rule(settings, {*self.given, *sizing.TAKE_STEPS})
            if sizing.window(larger, times + 1) > sizing.window(settings, times):
                larger = larger.with_open(
                    {"surrogate.steps": 2 * settings.surrogate.steps}, self.given
                )
            before, after = sizing.sizes(settings, times), sizing.sizes(larger, times + 1)
            if raised := [f"{name} to {new}" for name, new in after.items() if new != before[name]]:
                if larger.measuring.hold != self.hold:  # the runs so far are in other actions
                    self.explored, self.recent = Runs.none(self.space, self.outputs), []
                self.settings = larger
                self.enlarged.append(f"raised {', '.join(raised)}, since {reason}")
                return True
        return False

    def _fitted(
        self,
        fit: Fit,
        runs: Runs,
        odds: np.ndarray,
        units: np.ndarray,
        steps: int,
        pace: float,
        tick: Callable[[], None],
    ) -> Fit:
        if not (odds := odds * np.isfinite(runs.outputs).any((0, 2))).any():
            return fit
        scaled = runs._replace(outputs=runs.outputs / units.astype(np.float32))
        readings = self.explored.actions.bath.size
        decay = 0 if self.noise is None else sizing.weight_decay(self.noise, readings)
        rng, window = self._rng("fit"), sizing.window(self.settings, len(self.enlarged))
        return fitting.fitted(
            fit, scaled, odds, rng, steps=steps, window=window, pace=pace, decay=decay, tick=tick
        )

    def _steps_of(self, fit: Fit, units: np.ndarray, runs: Runs) -> Steps:
        sizes = np.abs(runs.outputs).max((0, 1), where=np.isfinite(runs.outputs), initial=0)
        largest = np.where(sizes > 0, BEYOND_MEASURED * sizes / units, np.inf)
        return Steps(
            fit.network, np.zeros(fit.network.order), units, self.space, self.objectives,
            line=self.line, largest=largest, patience=len(runs.outputs),
        )  # fmt: skip

    def _usable(self, runs: Runs) -> Runs:
        """An apparatus starts a run wherever the last left it, so the first quarter is unused."""
        if self.resets:
            return runs
        early = np.arange(len(runs.outputs)) < len(runs.outputs) // 4
        return runs._replace(outputs=np.where(early[:, None, None], np.nan, runs.outputs))

    def _rng(self, purpose: str) -> np.random.Generator:
        """It depends only on the seed and on what has been measured, so a resumed one agrees."""
        measured = self.explored.count, sum(each.count for each in self.recent), len(self.enlarged)
        return np.random.default_rng([self.seed, PURPOSES.index(purpose), *measured])


def _misses(steps: Steps, unseen: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of each late reading, and the error of its prediction."""
    late = slice(len(unseen.outputs) // 8, None)
    both = unseen.outputs, unseen.outputs - Player(steps)(unseen.actions)
    with warnings.catch_warnings(action="ignore"):  # of readings that are missing
        return tuple(np.nanmean(np.abs(each[late] / steps.units), -1) for each in both)  # type: ignore[return-value]


def _error(steps: Steps, unseen: Runs) -> float:
    """Return the mean error of the median run."""
    with warnings.catch_warnings(action="ignore"):
        error = np.nanmedian(np.nanmean(_misses(steps, unseen)[1], 0))
    return float(np.nan_to_num(error, nan=1, posinf=1))


def _carries_heat(steps: Steps, unseen: Runs) -> np.ndarray:
    """Where zero predicts a bath's readings as well as the fit does, the model predicts zero.

    Otherwise a tiny error, times a state that was pumped without contact, is heat from nowhere.
    """
    size, error = _misses(steps, unseen)
    gain = np.nan_to_num(size - error).clip(-1, 1)
    baths = unseen.actions.bath[-len(gain) :].ravel()
    gains = np.bincount(baths, gain.ravel(), steps.space.contacts)
    return ((gains >= SILENT * gains.max()) | (len(gains) == 1)).astype(np.float32)
