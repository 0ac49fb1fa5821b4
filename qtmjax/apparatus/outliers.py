"""Finding outliers: single ones that the machine cannot have given."""

import numpy as np

RARE = 0.02  # the share of true readings that may be unusually large
PERIODS, NEIGHBOURS = 7, 15  # in a running window; a few outliers must not sway it
CALMEST = 0.15  # of the nearby changes, which show a transient; one outlier spoils up to four
BEYOND_CHANGE = 8  # times the usual change from one period to the next
HARMLESS = 0.25  # of the usual flux: a smaller error in one reading hardly moves a mean


def quantile(values: np.ndarray, share: float, axis: int = -1) -> np.ndarray:
    """As NumPy's `nanquantile`, but fast on short rows, and quietly NaN for an empty one."""
    place = (share * (np.isfinite(values).sum(axis, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, axis), place.clip(0), axis).squeeze(axis)


def usual_size(heat_flux: np.ndarray) -> np.ndarray:
    """Return how far each flux swings in a usual run, whatever its offset."""
    return quantile(quantile(_swings(heat_flux), 1 - 5 * RARE, 1), 0.5, 0)


def too_large(heat_flux: np.ndarray, factor: float, outlier_share: float = 0) -> np.ndarray:
    """Mark what is `factor` times beyond nearly all other readings, in its run and in most runs."""
    swings = _swings(heat_flux)
    in_run = quantile(swings, max(0.5, 1 - RARE - 2 * outlier_share), 1)
    reach = np.fmax(in_run, quantile(in_run, 0.75, 0))
    bound = factor * np.where(reach > 0, reach, np.inf)
    return np.any(swings > bound[:, None], axis=-1)


def out_of_line(heat_flux: np.ndarray, period: int, usual: np.ndarray) -> np.ndarray:
    """Mark what stands out from the same phase of nearby periods, under periodic driving."""
    expected = _running_quantile(heat_flux, 0.5, PERIODS, period)
    change = np.abs(heat_flux - np.roll(heat_flux, period, 1))
    nearby = _running_quantile(change, CALMEST, NEIGHBOURS, 1)
    scale = np.fmax(nearby, quantile(change, 0.5, 1)[:, None])
    return (np.abs(heat_flux - expected) > BEYOND_CHANGE * scale + HARMLESS * usual).any(-1)


def _swings(heat_flux: np.ndarray) -> np.ndarray:
    return np.abs(heat_flux - quantile(heat_flux, 0.5, 1)[:, None])


def _running_quantile(series: np.ndarray, share: float, count: int, stride: int) -> np.ndarray:
    """Near the ends the window moves inwards, as a shorter one would be swayed more easily."""
    turn, phase = np.divmod(np.arange(series.shape[1]), stride)
    turns = (series.shape[1] - phase - 1) // stride + 1
    first = np.minimum(turn - count // 2, turns - count).clip(0)
    window = (first[:, None] + np.arange(count)) * stride + phase[:, None]
    padded = np.pad(series, ((0, 0), (0, count * stride), (0, 0)), constant_values=np.nan)
    return quantile(padded[:, window], share, 2)
