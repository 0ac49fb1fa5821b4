"""A drifting zero, which is followed by the rest with which every run begins.

At rest the true fluxes tend to the same values each time, so any change of theirs is an offset.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from qtmjax.apparatus.corrections import outliers
from qtmjax.apparatus.corrections.record import Record, in_each
from qtmjax.problem import Problem

WIDTHS = 2.0 ** np.arange(-1, 7)  # in runs, over which the levels may be smoothed
REACH = 256  # runs, beyond which none has a say
# The share of the levels' variance that may be error, if they are to count as an offset. The
# second holds where the machine's own relaxation could pass for one.
UNEXPLAINED, STRICTLY_UNEXPLAINED = 0.5, 0.1
UNSURE = 3  # times what is left of the relaxation, by which a level may be wrong
SLOWEST = 4  # rests: the longest relaxation that is tried
FLAT = 0.9  # an exponential that leaves more of the misfit is not needed
SLIGHT = 1e-3  # of the usual flux: a smaller offset is left alone
SLIGHT_ALONE = 0.03  # the same where no neighbour confirms it, and it may be the fit's own error


class Drift(NamedTuple):
    """Tuples have an entry for each bath, in physical units."""

    relaxation: float  # of the machine at rest, in steps; 0 if none shows
    leak: tuple[float, ...]  # the true fluxes through it at rest
    width: float  # in runs; 0 if neighbours say nothing of a run's offset
    size: tuple[float, ...]  # root mean square
    leak_errors: tuple[tuple[float, ...], ...]  # independent ones


def find(record: Record) -> Drift | None:
    """No heat flows in a rest on no bath. Otherwise only a change of the offset can be seen."""
    rests, usual = record.rests, outliers.usual_size(record.heat_flux)
    isolated, relaxation = record.problem.switchable, _relaxation(rests, usual)
    levels, level_variance, _ = _fitted(rests, relaxation)
    known = levels[np.isfinite(levels).all(1)]
    if len(known) < len(WIDTHS):
        return None
    variance = (known**2).mean(0) if isolated else known.var(0)

    def shows(error: np.ndarray, unexplained: float, slight: float) -> bool:
        return bool(((error < unexplained * variance) & (variance > (slight * usual) ** 2)).any())

    errors = [np.nanmean((levels - _smoothed(levels, w, blind=True)) ** 2, 0) for w in WIDTHS]
    best = np.argmin(np.sum(errors, 1))
    allowed = UNEXPLAINED if (level_variance < variance).any() else STRICTLY_UNEXPLAINED
    if shows(errors[best], allowed, SLIGHT):
        return _drift(record.problem, known, relaxation, float(WIDTHS[best]))
    # Where neighbours fail, as for runs played out of order, each may stand alone. But rests that
    # are flat in contact with the baths may just be those of a very slow machine.
    if (isolated or relaxation) and shows(level_variance, STRICTLY_UNEXPLAINED, SLIGHT_ALONE):
        return _drift(record.problem, known, relaxation, 0.0)
    return None


def apply(record: Record, drift: Drift | None) -> Record:
    if drift is None:
        return record
    levels = _fitted(record.rests, drift.relaxation).levels - drift.leak
    if not drift.width:
        return record.reading(record.heat_flux - levels[:, None])
    still, steps = record.frame.still, record.bath.shape[1]
    read_at = (still.start + still.stop) / 2 + drift.relaxation
    runs_later = (np.arange(steps)[:, None] - read_at) / steps
    smooth = _smoothed(np.vstack([levels, np.nan * levels[:1]]), drift.width)
    offsets = smooth[:-1, None] + np.diff(smooth, axis=0)[:, None] * runs_later
    return record.reading(record.heat_flux - offsets)


def describe(drift: Drift | None, baths: Sequence[str]) -> Iterator[str]:
    if drift:
        yield f"an offset of about {in_each(drift.size, baths)}"


def errors(drift: Drift, rests: np.ndarray, runs: int) -> np.ndarray:
    """Return the independent errors, a row each, of the mean offset of so many of these runs."""
    levels, variance, _ = _fitted(rests, drift.relaxation)
    misses = levels - _smoothed(levels, drift.width, blind=True) if drift.width else levels[:0]
    misses, bend = misses[np.isfinite(misses).all(1)], np.zeros(levels.shape[1])
    if len(misses):  # a bend in the drift misleads every run alike
        variance, bend = misses.var(0), misses.mean(0)
        bend = np.sign(bend) * np.sqrt((bend**2 - variance / len(misses)).clip(0))
    return np.vstack([np.diag(np.sqrt(variance / runs)), bend, drift.leak_errors])


def _drift(problem: Problem, levels: np.ndarray, relaxation: float, width: float) -> Drift:
    """Tell the offset from the heat that leaks through the machine at rest.

    Its constant part is taken as the least that keeps the first law, and may be wrong by as much
    as the leak seems to change.
    """
    if problem.switchable:  # any slope in its rests is the drift's own
        leaks, relaxation = np.zeros_like(levels), 0.0
    elif problem.baths.exchange_particles:  # it can work at rest, so that law says nothing
        leaks = levels
    else:
        leaks = levels - levels.mean(1, keepdims=True)
    leak = leaks.mean(0)
    size = np.sqrt(((levels - leak) ** 2).mean(0))
    scatter = np.linalg.qr(leaks - leak).R / np.sqrt(len(leaks))
    leak_errors = tuple(map(tuple, scatter.tolist()))
    return Drift(relaxation, tuple(leak.tolist()), width, tuple(size.tolist()), leak_errors)


class Rests(NamedTuple):
    levels: np.ndarray  # to which each run's readings tend
    level_variance: np.ndarray
    misfit: np.ndarray  # the variance of a reading about the fit


def _fitted(rests: np.ndarray, relaxation: float) -> Rests:
    """Fit each rest with a level and, given a relaxation time, an exponential."""
    steps, known = rests.shape[1], np.isfinite(rests).all(-1)
    shapes = np.ones((steps, 1))
    if relaxation:
        shapes = np.column_stack([shapes, np.exp(-np.arange(steps) / relaxation)])
    enough = known.sum(1) > max(steps / 2, shapes.shape[1])
    design = shapes * known[enough, :, None]
    values = np.where(known[..., None], rests, 0)[enough]
    solver = np.linalg.pinv(design)
    parts = solver @ values
    misfit = ((values - design @ parts) ** 2).sum((0, 1)) / max(
        1, design[..., 0].sum() - parts[..., 0].size
    )
    left = shapes[-1, 1:] @ parts[:, 1:]
    variances = misfit * (solver[:, 0] ** 2).sum(1)[:, None] + (UNSURE * left) ** 2
    levels = np.full((len(rests), rests.shape[-1]), np.nan)
    levels[enough] = parts[:, 0]
    return Rests(levels, variances.sum(0) / max(1, len(variances)), misfit)


def _relaxation(rests: np.ndarray, usual: np.ndarray) -> float:
    """Return the time in which the readings at rest relax, or 0 if they are flat."""

    def misfit(log_time: float) -> float:
        variances = _fitted(rests, np.exp(log_time)).misfit + (SLIGHT * usual) ** 2
        return np.log(variances[usual > 0]).sum()

    grid = np.linspace(0, np.log(SLOWEST * rests.shape[1]), 12)
    best = np.argmin([misfit(each) for each in grid])
    bounds = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
    fit = optimize.minimize_scalar(misfit, bounds=bounds)
    return float(np.exp(fit.x)) if fit.fun < misfit(-np.inf) + np.log(FLAT) else 0.0


def _smoothed(levels: np.ndarray, width: float, *, blind: bool = False) -> np.ndarray:
    """Return a local straight line's value at each run. A `blind` one ignores that run's level."""
    distance = np.arange(-REACH, REACH + 1.0)
    kernel = (1 + (distance / width / 2) ** 2) ** -4.0 * ((distance != 0) | (not blind))

    def summed(values: np.ndarray, power: int) -> np.ndarray:
        return ndimage.correlate1d(values, kernel * distance**power, axis=0, mode="constant")

    weight, centre, spread = (summed(np.isfinite(levels) * 1.0, power) for power in range(3))
    total, moment = (summed(np.nan_to_num(levels), power) for power in range(2))
    spread += 1e-6 * weight  # a single level gives a flat line
    with np.errstate(invalid="ignore"):
        return (spread * total - centre * moment) / (spread * weight - centre**2)
