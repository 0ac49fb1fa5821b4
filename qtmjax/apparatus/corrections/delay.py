"""Late readings. Heat responds to an action in the same step, and nothing responds to it sooner."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import signal

from qtmjax.apparatus.corrections import outliers
from qtmjax.apparatus.corrections.record import Record, bins

SHAPES = 8  # cosines along each control, among which a response is sought
CLEAR = 6  # standard errors, which none of some thousand trials reaches by chance
ECHO = 0.15  # of the strongest response: a weaker one may be an artefact of whitening
PACES = 4  # groups of runs that change their actions about equally often


def find(record: Record) -> int | None:
    """Return the first lag at which the readings respond to the actions, within half a run."""
    hold, body = record.known.hold, record.frame.body
    x, bath = record.sent[:, body], record.bath[:, body]
    effects = [_whitened(flux) for flux in np.moveaxis(outliers.tamed(record).bodies, -1, 0)]
    strength = np.zeros(bath.shape[1] // 2)
    for feature, situation in _features(x[:, ::hold], bath[:, ::hold]):
        new, kinds, cause = _whitened(feature), situation.ravel(), np.zeros(bath.shape)
        usual = _ratio(np.bincount(kinds, new.ravel()), np.bincount(kinds))
        cause[:, ::hold] = new - usual[situation]
        for effect in effects:
            strength = np.maximum(strength, _response(cause, effect)[: len(strength)])
    clear = strength > max(CLEAR, ECHO * strength.max())
    return int(clear.argmax()) if clear.any() else None


def apply(record: Record, steps: int) -> Record:
    """The last readings of a run never arrive."""
    padded = np.pad(record.heat_flux, ((0, 0), (0, steps), (0, 0)), constant_values=np.nan)
    return record.reading(padded[:, steps:])


def describe(steps: int | None, baths: Sequence[str]) -> Iterator[str]:
    if steps:
        yield "a delay of 1 step" if steps == 1 else f"a delay of {steps} steps"


def _response(cause: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Return the size of their correlation at each lag, in standard errors."""
    total, variance = (
        signal.fftconvolve(effect**n, cause[:, ::-1] ** n, axes=1).sum(0)[cause.shape[1] - 1 :]
        for n in (1, 2)
    )
    variance = np.maximum(variance, variance.mean() / 2)  # few products make it unsure
    return _ratio(np.abs(total), np.sqrt(variance))


def _features(x: np.ndarray, bath: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield functions of the actions, each with a number for the situation before every step.

    Under the hardware's limits a ramp goes on, and a bath changes once it may. What the situation
    foretells so must not count as a cause, or the readings would seem to respond too early.
    """
    for control in np.moveaxis(x, -1, 0):
        heading = np.sign(np.diff(control, prepend=control[:, :1]))
        ramp = np.log2(1 + _ages(heading)).astype(int)
        situation = _situations(heading, bins(control), ramp)
        for n in range(1, SHAPES + 1):
            yield np.cos(np.pi * n * (control + 1) / 2), situation
    situation = _situations(bath, _ages(bath))
    for index in np.unique(bath):
        yield (bath == index) * 1.0, situation


def _ages(series: np.ndarray) -> np.ndarray:
    """Return the steps since each run's last change."""
    step, changed = np.arange(series.shape[1]), np.diff(series, prepend=series[:, :1]) != 0
    return step - np.maximum.accumulate(step * changed, 1)


def _situations(state: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """Number the combinations of these in the step before, apart for runs of unlike pace."""
    rank = _ages(state).mean(1).argsort().argsort()
    pace = np.broadcast_to(PACES * rank[:, None] // len(rank), state.shape)
    parts = [(part - part.min()).astype(int) for part in (pace, state, *more)]
    return np.roll(np.ravel_multi_index(parts, [part.max() + 1 for part in parts]), 1, 1)


def _whitened(series: np.ndarray) -> np.ndarray:
    """Return what is new in each step of each run, beyond what the step before foretells."""
    known = np.isfinite(series[:, 1:] + series[:, :-1])
    now, before = (_centred(part, known) for part in (series[:, 1:], series[:, :-1]))
    kept = _ratio((now * before).sum(1), (before**2).sum(1))
    return np.pad(now - kept[:, None] * before, ((0, 0), (1, 0)))


def _centred(series: np.ndarray, known: np.ndarray) -> np.ndarray:
    mean = _ratio(series.sum(1, where=known), known.sum(1))
    return np.where(known, series - mean[:, None], 0)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
