"""Outliers: single readings that the machine cannot have given. They become missing ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from qtmjax.apparatus.corrections.record import Record

RARE = 0.02  # the share of true readings that may be unusually large
# Times nearly all others, from which a reading under random driving is an outlier. A narrow
# resonance gives large true ones, so the lower bound needs an outlier at rest as evidence.
SUSPECT, ABSURD = 5, 30
PERIODS, NEIGHBOURS = 7, 15  # in a running window; a few outliers must not sway it
CALMEST = 0.15  # of the nearby changes, which show a transient; one outlier spoils up to four
BEYOND_CHANGE = 8  # times the usual change from one period to the next
HARMLESS = 0.25  # of the usual flux: a smaller error in one reading hardly moves a mean


def find(record: Record) -> float:
    """Return their share. Undoing a thermometer spreads each over two steps, which count once."""
    marked = _marked(record)
    count = (marked[:, 1:] & ~marked[:, :-1]).sum()
    return float(count / np.isfinite(record.heat_flux[..., 0]).sum())


def apply(record: Record, share: float) -> Record:
    """Every batch is screened, even if the exploration had none."""
    return _without(record, _marked(record))


def describe(share: float, baths: Sequence[str]) -> Iterator[str]:
    if share:
        yield f"{100 * share:.2g}% of outliers"


def tamed(record: Record) -> Record:
    """Leave out all that might be one, for the checks that come before this one."""
    return _without(record, _too_large(record.heat_flux, SUSPECT, RARE))


def usual_size(heat_flux: np.ndarray) -> np.ndarray:
    """Return how far each flux swings in a usual run, whatever its offset."""
    return _quantile(_quantile(_swings(heat_flux), 1 - 5 * RARE, 1), 0.5, 0)


def _without(record: Record, marked: np.ndarray) -> Record:
    return record.reading(np.where(marked[..., None], np.nan, record.heat_flux))


def _marked(record: Record) -> np.ndarray:
    """Mark the outliers: by their neighbours at rest and in cycles, and else by their size."""
    body, usual = record.frame.body, usual_size(record.bodies).max()
    marked = np.zeros(record.bath.shape, bool)
    marked[:, record.frame.still] = at_rest = _out_of_line(record.rests, 1, usual)
    factor = SUSPECT if at_rest.any() else ABSURD
    marked[:, body] = _too_large(record.bodies, factor, at_rest.mean())
    for row, actions in enumerate(np.dstack([record.sent, record.bath])[:, body]):
        if period := _period(actions):
            marked[row, body] = _out_of_line(record.bodies[None, row], period, usual)
    return marked


def _period(actions: np.ndarray) -> int | None:
    """Return the period of a waveform that repeats itself at least four times."""
    returns = (actions[1 : len(actions) // 4 + 1] == actions[0]).all(1).nonzero()[0] + 1
    return next((int(n) for n in returns if (actions[n:] == actions[:-n]).all()), None)


def _too_large(heat_flux: np.ndarray, factor: float, outlier_share: float) -> np.ndarray:
    """Mark what is `factor` times beyond nearly all other readings, in its run and in most runs."""
    swings = _swings(heat_flux)
    in_run = _quantile(swings, max(0.5, 1 - RARE - 2 * outlier_share), 1)
    reach = np.fmax(in_run, _quantile(in_run, 0.75, 0))
    bound = factor * np.where(reach > 0, reach, np.inf)
    return np.any(swings > bound[:, None], axis=-1)


def _out_of_line(heat_flux: np.ndarray, period: int, usual: float) -> np.ndarray:
    """Mark what stands out from the same phase of nearby periods, under periodic driving."""
    expected = _running_quantile(heat_flux, 0.5, PERIODS, period)
    change = np.abs(heat_flux - np.roll(heat_flux, period, 1))
    nearby = _running_quantile(change, CALMEST, NEIGHBOURS, 1)
    scale = np.fmax(nearby, _quantile(change, 0.5, 1)[:, None])
    return (np.abs(heat_flux - expected) > BEYOND_CHANGE * scale + HARMLESS * usual).any(-1)


def _swings(heat_flux: np.ndarray) -> np.ndarray:
    return np.abs(heat_flux - _quantile(heat_flux, 0.5, 1)[:, None])


def _running_quantile(series: np.ndarray, share: float, count: int, stride: int) -> np.ndarray:
    """Near the ends the window moves inwards, as a shorter one would be swayed more easily."""
    turn, phase = np.divmod(np.arange(series.shape[1]), stride)
    turns = (series.shape[1] - phase - 1) // stride + 1
    first = np.minimum(turn - count // 2, turns - count).clip(0)
    window = (first[:, None] + np.arange(count)) * stride + phase[:, None]
    padded = np.pad(series, ((0, 0), (0, count * stride), (0, 0)), constant_values=np.nan)
    return _quantile(padded[:, window], share, 2)


def _quantile(values: np.ndarray, share: float, axis: int) -> np.ndarray:
    """As NumPy's `nanquantile`, but fast on short rows, and quietly NaN for an empty one."""
    place = (share * (np.isfinite(values).sum(axis, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, axis), place.clip(0), axis).squeeze(axis)
