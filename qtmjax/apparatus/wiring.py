"""What the wiring does to the readings: found from the exploration, and undone in every batch.

Each run is mended from its own readings, since anything may happen between two runs. Only the
drift is smoothed across them, and only if the exploration shows that this works.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from qtmjax.apparatus import drift, lags, wild
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.drift import Drift
from qtmjax.terms import BATHS, Terms

REST = 8  # a run begins with a rest of this fraction of its length
ARRIVING = 4  # and this fraction of the rest is not read, as quick relaxations fill it
# Times nearly all others, from which a reading under random driving is wild. A narrow resonance
# gives large true ones, so the lower bound needs a wild reading at rest as evidence.
SUSPECT, ABSURD = 5, 30


def with_rests(batch: Batch, terms: Terms, steps: int) -> Batch:
    """Begin each run in the middle of the range, and away from the baths if that is a choice."""
    runs, middle = len(batch), terms.control(np.zeros(terms.controls))
    u = np.broadcast_to(middle, (runs, steps, *terms.control_shape))
    bath = np.full((runs, steps), BATHS.index("none") * terms.switchable)
    return Batch.of(batch.earlier, np.hstack([u, batch.u]), np.hstack([bath, batch.bath]))


@dataclasses.dataclass(frozen=True)
class Wiring:
    """Times are in steps, and pairs are for (J_hot, J_cold). The defaults are a perfect wiring."""

    delay: int | None = 0  # None if the readings showed no response to the actions
    thermometers: tuple[float | None, float | None] = (0, 0)  # time constants; None if unclear
    wild: float = 0  # the share of the readings
    drift: Drift | None = None

    @classmethod
    def found(cls, batch: Batch, terms: Terms, rest: int, hold: int) -> Self:
        """Return the wiring that a batch of random runs shows."""
        x = ((batch.u - terms.u_min) / (terms.u_max - terms.u_min)).reshape(*batch.bath.shape, -1)
        tame = _without(batch.heat_flux, wild.too_large(batch.heat_flux, SUSPECT, wild.RARE))
        delay = lags.delay(x[:, rest:], batch.bath[:, rest:], tame[:, rest:], hold)
        if delay is None:
            return cls(None)
        in_time = np.moveaxis(lags.undone(tame, delay, 0), -1, 0)
        kept = (lags.inertia(x, batch.bath, flux) for flux in in_time)
        hot, cold = (float(-1 / np.log(each)) if each else each for each in kept)
        lagging = cls(delay, (hot, cold))
        heat_flux = lagging._prompt(batch)
        marked = _wild(batch, heat_flux, rest)
        rests, usual = _rests(_without(heat_flux, marked), rest), wild.usual_size(heat_flux)
        share = marked.sum() / np.isfinite(heat_flux[..., 0]).sum()
        share /= 1 + bool(hot or cold)  # undoing a thermometer spreads each over two steps
        return cls(
            delay, (hot, cold), float(share), drift.found(rests, usual, isolated=terms.switchable)
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        parts: list[Any] = [
            tuple(part) if np.ndim(part) else part for part in stored["drift"] or ()
        ]
        found = Drift(*parts) if parts else None
        return cls(stored["delay"], tuple(stored["thermometers"]), stored["wild"], found)

    def undone(self, batch: Batch, rest: int) -> np.ndarray:
        """Return the heat fluxes after each run's rest, as perfect wiring would have given them."""
        if self.delay is None:  # the rests may lie anywhere in the readings
            return batch.heat_flux[:, rest:]
        heat_flux, steps = self._screened(batch, rest), batch.bath.shape[1]
        if self.drift:
            read_at = (rest + rest // ARRIVING) / 2 + self.drift.relaxation
            runs_later = (np.arange(steps) - read_at) / steps
            heat_flux -= drift.offsets(self.drift, _rests(heat_flux, rest), runs_later)
        return heat_flux[:, rest:]

    def shared_errors(self, batch: Batch, rest: int, runs: int) -> np.ndarray:
        """Return the errors of the zero, in the mean of so many runs, that their scatter hides."""
        if not self.drift:
            return np.zeros((0, 2))
        return drift.errors(self.drift, _rests(self._screened(batch, rest), rest), runs)

    def faults(self) -> list[str]:
        """Describe each fault that it undoes."""
        said = []
        if self.delay:
            said.append(f"a delay of {self.delay} step{'s' * (self.delay > 1)}")
        for bath, time in zip(BATHS, self.thermometers, strict=False):
            if time:
                said.append(f"a time constant of {time:.3g} steps in j_{bath}")
        if self.wild:
            said.append(f"{100 * self.wild:.2g}% of wild readings")
        if self.drift:
            said.append(
                "an offset of about {:.2g} in j_hot and {:.2g} in j_cold".format(*self.drift.size)
            )
        return said

    def __str__(self) -> str:
        unsolved = ["no response"] * (self.delay is None) + ["an unclear inertia"] * (
            None in self.thermometers
        )
        return ", ".join(self.faults() + unsolved) or "no fault"

    def _screened(self, batch: Batch, rest: int) -> np.ndarray:
        heat_flux = self._prompt(batch)
        return _without(heat_flux, _wild(batch, heat_flux, rest))

    def _prompt(self, batch: Batch) -> np.ndarray:
        kept = np.array([np.exp(-1 / time) if time else 0 for time in self.thermometers])
        return lags.undone(batch.heat_flux, self.delay or 0, kept)


def _rests(heat_flux: np.ndarray, rest: int) -> np.ndarray:
    return heat_flux[:, rest // ARRIVING : rest]


def _without(heat_flux: np.ndarray, marked: np.ndarray) -> np.ndarray:
    return np.where(marked[..., None], np.nan, heat_flux)


def _wild(batch: Batch, heat_flux: np.ndarray, rest: int) -> np.ndarray:
    """Mark the wild readings: by their neighbours at rest and in cycles, and else by their size."""
    marked, usual = np.zeros(batch.bath.shape, bool), wild.usual_size(heat_flux[:, rest:])
    at_rest = wild.out_of_line(_rests(heat_flux, rest), 1, usual.max())
    _rests(marked, rest)[:] = at_rest
    factor = SUSPECT if at_rest.any() else ABSURD
    marked[:, rest:] = wild.too_large(heat_flux[:, rest:], factor, at_rest.mean())
    for row in range(len(batch)):
        if period := _period(batch.u[row, rest:], batch.bath[row, rest:]):
            marked[row, rest:] = wild.out_of_line(heat_flux[None, row, rest:], period, usual.max())
    return marked


def _period(u: np.ndarray, bath: np.ndarray) -> int | None:
    """Return the period of a waveform that repeats itself at least four times."""
    actions = np.column_stack([u, bath])
    returns = (actions[1 : len(u) // 4 + 1] == actions[0]).all(1).nonzero()[0] + 1
    return next((int(n) for n in returns if (actions[n:] == actions[:-n]).all()), None)
