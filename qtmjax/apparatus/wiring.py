"""What the wiring does to the readings: found from the exploration, and undone in every batch.

Each run is corrected from its own readings, since anything may happen between two runs. Only the
drift is smoothed across them, and only if the exploration shows that this works.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from qtmjax.apparatus import drift, lags, noise, outliers
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.drift import Drift
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.line import felt
from qtmjax.apparatus.noise import Noise
from qtmjax.problem import Problem
from qtmjax.support.defaults import TWO_BATHS

ARRIVING = 4  # this fraction of the rest is not read, as quick relaxations fill it
# Times nearly all others, from which a reading under random driving is an outlier. A narrow
# resonance gives large true ones, so the lower bound needs an outlier at rest as evidence.
SUSPECT, ABSURD = 5, 30


@dataclasses.dataclass(frozen=True)
class Wiring:
    """Times are in steps, and sizes come for each bath. The defaults are a perfect wiring."""

    delay: int | None = 0  # None if the readings showed no response to the actions
    thermometers: tuple[float | None, ...] = (0, 0)  # time constants; None if unclear
    outliers: float = 0  # the share of the readings
    drift: Drift | None = None
    line: tuple[float, ...] = ()  # the time constant of each control's, if any is slow
    noise: Noise | None = None
    baths: tuple[str, ...] = TWO_BATHS

    @classmethod
    def found(
        cls, batch: Batch, problem: Problem, frame: Frame, hold: int, line: tuple[float, ...] = ()
    ) -> Self:
        """Return the wiring that a batch of random runs shows, given its control `line`."""
        sent, baths = batch.scaled(problem), tuple(problem.baths)
        x, arrived = (sent + 1) / 2, (felt(sent, _kept(line)) + 1 if line else sent + 1) / 2
        tame = _without(
            batch.heat_flux, outliers.too_large(batch.heat_flux, SUSPECT, outliers.RARE)
        )
        delay = lags.delay(x[:, frame.body], batch.bath[:, frame.body], tame[:, frame.body], hold)
        if delay is None:
            return cls(None, (0,) * len(baths), baths=baths)
        in_time = np.moveaxis(lags.undone(tame, delay, 0), -1, 0)
        kept = (lags.inertia(arrived, batch.bath, flux) for flux in in_time)
        thermometers = tuple(float(-1 / np.log(each)) if each else each for each in kept)
        lagging = cls(delay, thermometers)
        heat_flux = lagging._prompt(batch)
        marked = _outliers(batch, heat_flux, frame)
        screened = _without(heat_flux, marked)
        rests, usual = _rests(screened, frame), outliers.usual_size(heat_flux)
        share = marked.sum() / np.isfinite(heat_flux[..., 0]).sum()
        share /= 1 + any(thermometers)  # undoing a thermometer spreads each over two steps
        offset = drift.found(
            rests, usual, isolated=problem.switchable, works=problem.baths.exchange_particles
        )
        scatter = noise.found(rests, screened[:, frame.body], hold)
        return cls(delay, thermometers, float(share), offset, line, scatter, baths)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        parts = {name: _as_tuples(part) for name, part in stored.items()}
        kinds: Any = {"drift": drift.from_stored, "noise": Noise}
        return cls(**parts | {n: kind(*parts[n]) for n, kind in kinds.items() if parts.get(n)})

    def line_keeps(self, steps: int) -> np.ndarray | None:
        """Return the share of its value that each control's line keeps for so long, if any does."""
        return _kept(self.line) ** steps if self.line else None

    def bodies(self, batch: Batch, frame: Frame) -> Batch:
        """Return the body of each run, with its readings corrected."""
        u, bath = batch.u[:, frame.body], batch.bath[:, frame.body]
        return dataclasses.replace(batch, u=u, bath=bath, heat_flux=self.undone(batch, frame))

    def undone(self, batch: Batch, frame: Frame) -> np.ndarray:
        """Return the heat fluxes in each run's body, as perfect wiring would have given them."""
        if self.delay is None:  # the rests may lie anywhere in the readings
            return batch.heat_flux[:, frame.body]
        heat_flux, steps = self._screened(batch, frame), batch.bath.shape[1]
        if self.drift:
            read_at = (frame.rest + frame.rest // ARRIVING) / 2 + self.drift.relaxation
            runs_later = (np.arange(steps) - read_at) / steps
            heat_flux -= drift.offsets(self.drift, _rests(heat_flux, frame), runs_later)
        return heat_flux[:, frame.body]

    def shared_errors(self, batch: Batch, frame: Frame, runs: int) -> np.ndarray:
        """Return the errors of the zero, in the mean of so many runs, that their scatter hides."""
        if not self.drift:
            return np.zeros((0, len(self.baths)))
        return drift.errors(self.drift, _rests(self._screened(batch, frame), frame), runs)

    def faults(self) -> list[str]:
        """Describe each fault that it undoes."""
        said = []
        for control, time in enumerate(self.line, 1):
            if time:
                which = (
                    f"the line of control {control}" if len(self.line) > 1 else "the control line"
                )
                said.append(f"a time constant of {time:.3g} steps in {which}")
        if self.delay:
            said.append(f"a delay of {self.delay} step{'s' * (self.delay > 1)}")
        for bath, inertia in zip(self.baths, self.thermometers, strict=True):
            if inertia:
                said.append(f"a time constant of {inertia:.3g} steps in j_{bath}")
        if self.outliers:
            said.append(f"{100 * self.outliers:.2g}% of outliers")
        if self.drift:
            said.append(f"an offset of about {self.in_each(self.drift.size)}")
        return said

    def in_each(self, sizes: Iterable[float]) -> str:
        *first, last = (f"{x:.2g} in j_{bath}" for x, bath in zip(sizes, self.baths, strict=True))
        return f"{', '.join(first)} and {last}"

    def __str__(self) -> str:
        unsolved = ["no response"] * (self.delay is None) + ["an unclear inertia"] * (
            None in self.thermometers
        )
        if self.noise:
            unsolved.append(f"noise of {self.in_each(self.noise.size)}")
        return ", ".join(self.faults() + unsolved) or "no fault"

    def _screened(self, batch: Batch, frame: Frame) -> np.ndarray:
        heat_flux = self._prompt(batch)
        return _without(heat_flux, _outliers(batch, heat_flux, frame))

    def _prompt(self, batch: Batch) -> np.ndarray:
        return lags.undone(batch.heat_flux, self.delay or 0, _kept(self.thermometers))


def _kept(times: Iterable[float | None]) -> np.ndarray:
    return np.array([np.exp(-1 / time) if time else 0 for time in times])


def _as_tuples(stored: Any) -> Any:
    return tuple(map(_as_tuples, stored)) if isinstance(stored, list | tuple) else stored


def _rests(heat_flux: np.ndarray, frame: Frame) -> np.ndarray:
    return heat_flux[:, frame.rest // ARRIVING : frame.rest]


def _without(heat_flux: np.ndarray, marked: np.ndarray) -> np.ndarray:
    return np.where(marked[..., None], np.nan, heat_flux)


def _outliers(batch: Batch, heat_flux: np.ndarray, frame: Frame) -> np.ndarray:
    """Mark the outliers: by their neighbours at rest and in cycles, and else by their size."""
    marked, usual = np.zeros(batch.bath.shape, bool), outliers.usual_size(heat_flux[:, frame.body])
    at_rest = outliers.out_of_line(_rests(heat_flux, frame), 1, usual.max())
    _rests(marked, frame)[:] = at_rest
    factor = SUSPECT if at_rest.any() else ABSURD
    marked[:, frame.body] = outliers.too_large(heat_flux[:, frame.body], factor, at_rest.mean())
    for row in range(len(batch)):
        if period := _period(batch.u[row, frame.body], batch.bath[row, frame.body]):
            marked[row, frame.body] = outliers.out_of_line(
                heat_flux[None, row, frame.body], period, usual.max()
            )
    return marked


def _period(u: np.ndarray, bath: np.ndarray) -> int | None:
    """Return the period of a waveform that repeats itself at least four times."""
    actions = np.column_stack([u, bath])
    returns = (actions[1 : len(u) // 4 + 1] == actions[0]).all(1).nonzero()[0] + 1
    return next((int(n) for n in returns if (actions[n:] == actions[:-n]).all()), None)
