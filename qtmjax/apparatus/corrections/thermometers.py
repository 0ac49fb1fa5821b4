"""Slow thermometers, each of which shows a running mean of its heat flux.

A machine cycles by all but cutting itself off from each bath in turn. At a jump to such an action
the heat stops at once, so what lingers in the readings is the thermometer's.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qtmjax.apparatus.corrections import outliers
from qtmjax.apparatus.corrections.record import Record, bins, kept, time_constant
from qtmjax.support import precision

FEWEST_JUMPS = 32  # into a bin, to fit a decay to
TRIMMED = 0.05  # the share of the worst misfits that the second fit leaves out
UNEXPLAINED = 0.1  # of the readings' variance: with more, they do not just linger
STILL = 0.25  # of the heat's variance: with more left in the stillest bin, it never stops
# Of the variance of all readings, that those before the jumps must have. With less, the heat had
# stopped already, as under a control that moves slowly, and what lingers is the machine's own.
LINGERING = 0.02
QUICK = 0.05  # a thermometer that keeps less of its last reading is left alone

Times = tuple[float | None, ...]  # in steps; None where readings linger for an unclear reason


def find(record: Record) -> Times:
    """The little heat that still flows follows the machine's state, and so it lingers too.

    The other baths' heat shows that state. So a second pass allows for it, as the first undid it.
    """
    record = outliers.tamed(record)
    x, heat = record.felt(record.sent), np.zeros_like(record.heat_flux)
    for _ in range(2):
        times = tuple(
            _time(x, record.bath, record.heat_flux[..., i], np.delete(heat, i, -1))
            for i in range(heat.shape[-1])
        )
        heat = apply(record, times).heat_flux
    return times


def apply(record: Record, times: Times) -> Record:
    shares, now = kept(times), record.heat_flux
    before = np.pad(now[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)
    return record.reading((now - np.where(shares, shares * before, 0)) / (1 - shares))


def describe(times: Times, baths: Sequence[str]) -> Iterator[str]:
    for time, bath in zip(times, baths, strict=True):
        if time:
            yield f"a time constant of {time:.3g} steps in j_{bath}"


def _time(x: np.ndarray, bath: np.ndarray, flux: np.ndarray, others: np.ndarray) -> float | None:
    """Fit a decay after the jumps to each bath, and into each bin. The stillest of them counts."""
    now, before = flux[:, 1:], flux[:, :-1]
    columns = np.dstack([now, before, x[:, 1:], others[:, 1:]])
    jumps = (np.diff(x, axis=1).any(-1) | (np.diff(bath) != 0)) & np.isfinite(columns).all(-1)
    switches = [bath[:, 1:], *np.moveaxis(bins(x[:, 1:]), -1, 0)]
    groups = (jumps & (switch == each) for switch in switches for each in np.unique(switch))
    fits = [_decay(columns[g], *g.nonzero()) for g in groups if g.sum() >= FEWEST_JUMPS]
    heat, variance, share = min(fits, default=(0, 0, 0))
    if not (heat < UNEXPLAINED * variance and QUICK < share < 1):
        return 0.0
    if variance < LINGERING * share**2 * np.ma.masked_invalid(flux).var(1).mean():
        return 0.0
    return time_constant(share) if heat < STILL * np.nanvar(now - share * before) else None


def _decay(rows: np.ndarray, run: np.ndarray, step: np.ndarray) -> tuple[float, float, float]:
    """Fit the first column, the reading, by the others and a drifting zero for each run.

    Return the variance of what is new in a reading, that of the reading, and the share that it
    keeps of the one before, which is the second column.
    """
    for _ in range(2):
        changes = np.column_stack([_detrended(column, run, step) for column in rows.T])
        now, causes = changes[:, 0], changes[:, 1:]
        freedom = max(1, len(now) - np.bincount(run).clip(max=2).sum())
        sizes = np.where(causes.any(0), np.abs(causes).max(0), 1)
        slopes = np.linalg.lstsq(causes / sizes, now, rcond=1e-8)[0] / sizes
        misfit = np.abs(now - causes @ slopes)
        close = misfit <= np.quantile(misfit, 1 - TRIMMED)
        rows, run, step = rows[close], run[close], step[close]
    new = now - slopes[0] * causes[:, 0]
    return new @ new / freedom, now @ now / freedom, slopes[0]


def _detrended(values: np.ndarray, run: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Take a straight line from each run's values."""

    def mean(each: np.ndarray) -> np.ndarray:
        return np.bincount(run, each)[run] / np.bincount(run)[run]

    values, time = values - mean(values), step - mean(step)
    return values - time * mean(values * time) / np.maximum(mean(time**2), precision.TINY)
