"""How readings lag behind the heat: by a delay, and by the time that a thermometer takes."""

from collections.abc import Iterator

import numpy as np
from scipy import signal

SHAPES = 8  # cosines along each control, among which a response is sought
CLEAR = 6  # standard errors, which none of some thousand trials reaches by chance
ECHO = 0.15  # of the strongest response: a weaker one may be an artefact of whitening
BINS = 16  # along each control
PACES = 4  # groups of runs that change their actions about equally often
FEWEST_JUMPS = 32  # into a bin, to fit a decay to
TRIMMED = 0.05  # the share of the worst misfits that the second fit leaves out
UNEXPLAINED = 0.1  # of the readings' variance: with more, they do not just linger
STILL = 0.25  # of the heat's variance: with more left in the stillest bin, it never stops
# Of the variance of all readings, that those before the jumps must have. With less, the heat had
# stopped already, as under a control that moves slowly, and what lingers is the machine's own.
LINGERING = 0.04
QUICK = 0.05  # a thermometer that keeps less of its last reading is left alone


def delay(x: np.ndarray, bath: np.ndarray, heat_flux: np.ndarray, hold: int) -> int | None:
    """Return the first lag at which the readings respond to random actions, if within half a run.

    Heat responds to an action in the same step, and nothing responds to it earlier. The controls
    `x` are scaled to [0, 1].
    """
    steps, responses = bath.shape[1], []
    news = [_whitened(flux) for flux in np.moveaxis(heat_flux, -1, 0)]
    for feature, situation in _features(x[:, ::hold], bath[:, ::hold]):
        cause, kinds = np.zeros(bath.shape), situation.ravel()
        new = _whitened(feature)
        usual = _ratio(np.bincount(kinds, new.ravel()), np.bincount(kinds))
        cause[:, ::hold] = new - usual[situation]
        for effect in news:
            sums = [
                signal.fftconvolve(effect**n, cause[:, ::-1] ** n, axes=1).sum(0)[steps - 1 :]
                for n in (1, 2)
            ]
            variance = np.maximum(sums[1], sums[1].mean() / 2)  # few products make it unsure
            if variance.any():
                responses.append((np.abs(sums[0]) / np.sqrt(variance))[: steps // 2])
    strength = np.max(responses, 0) if responses else np.zeros(1)
    clear = strength > max(CLEAR, ECHO * strength.max())
    return int(clear.argmax()) if clear.any() else None


def _features(x: np.ndarray, bath: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield functions of the actions, each with a number for the situation before every step.

    Under the hardware's limits a ramp goes on, and a bath changes once it may. What the situation
    foretells so must not count as a cause, or the readings would seem to respond too early.
    """
    for control in np.moveaxis(x, -1, 0):
        heading = np.sign(np.diff(control, prepend=control[:, :1]))
        ramp = np.log2(1 + _ages(heading)).astype(int)
        situation = _situations(heading, _bins(control), ramp)
        for n in range(1, SHAPES + 1):
            yield np.cos(np.pi * n * control), situation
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


def _bins(x: np.ndarray) -> np.ndarray:
    return (x * BINS).astype(int).clip(0, BINS - 1)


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


def inertia(x: np.ndarray, bath: np.ndarray, flux: np.ndarray) -> float | None:
    """Return the share of its last reading that a thermometer keeps in each step.

    A machine cycles by all but cutting itself off from each bath in turn. At a jump to such an
    action the heat stops at once, so what lingers in the readings is the thermometer's. Return None
    if the readings linger, yet no action shows whose inertia that is.
    """
    now, before = flux[:, 1:], flux[:, :-1]
    jumps = (np.diff(x, axis=1).any(-1) | (np.diff(bath) != 0)) & np.isfinite(now + before)
    switches = [bath[:, 1:], *np.moveaxis(_bins(x[:, 1:]), -1, 0)]
    groups = (jumps & (switch == each) for switch in switches for each in np.unique(switch))
    fits = [_decay(now, before, group) for group in groups if group.sum() >= FEWEST_JUMPS]
    misfit, variance, kept = min(fits, default=(0, 0, 0))
    if not (misfit < UNEXPLAINED * variance and QUICK < kept < 1):
        return 0.0
    if variance < LINGERING * kept**2 * np.mean(_centred(flux, np.isfinite(flux)) ** 2):
        return 0.0
    return kept if misfit < STILL * np.nanvar(now - kept * before) else None


def _decay(now: np.ndarray, before: np.ndarray, group: np.ndarray) -> tuple[float, float, float]:
    """Fit now = kept × before + a level for each run. Return the misfit, the variance, and kept."""
    for _ in range(2):
        after, earlier = _centred(now, group), _centred(before, group)
        kept = _ratio((after * earlier).sum(), (earlier**2).sum())
        misfit, fitted = (after - kept * earlier) ** 2, group
        group = group & (misfit <= np.quantile(misfit[group], 1 - TRIMMED))
    freedom = max(1, fitted.sum() - fitted.any(1).sum())
    return misfit.sum() / freedom, (after**2).sum() / freedom, float(kept)


def undone(heat_flux: np.ndarray, late: int, kept: np.ndarray | float) -> np.ndarray:
    """Return the readings of prompt thermometers. The last of a run never arrive."""
    gaps = (0, 0), (1, late), (0, 0)
    shown = np.pad(heat_flux, gaps, constant_values=np.nan)[:, late:]
    return (shown[:, 1:] - np.where(kept, kept * shown[:, :-1], 0)) / (1 - kept)
