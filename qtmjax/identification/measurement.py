"""Runs with their readings, and what those say of the cycles that were played."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qtmjax.problem import ActionSpace
from qtmjax.steps.actions import Actions

MEDIAN_SQUARE = 0.455  # of a Gaussian, in units of its variance
CLEAR_EXCESS = 2  # times the noise: only a disagreement beyond that counts against the table
BEYOND_LUCK = 4  # standard errors, which the luckiest of a sweep's runs stays within
NO_VARIANCE = 1e-30  # where neither is in doubt, the measurement wins


class Runs(NamedTuple):
    """Actions, and the outputs that were read with them, steps by runs. A missing one is NaN."""

    actions: Actions
    outputs: Any

    @classmethod
    def none(cls, space: ActionSpace, outputs: int) -> "Runs":
        return cls(
            Actions(np.zeros((0, 0, space.controls)), np.zeros((0, 0))), np.zeros((0, 0, outputs))
        )

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.outputs.shape[1]

    def joined(self, *others: "Runs") -> "Runs":
        """Put runs side by side, in single precision. Shorter ones end in missing readings."""
        steps = max(len(each.outputs) for each in (self, *others))

        def side_by_side(parts: Sequence[np.ndarray], dtype: type, fill: float = 0) -> np.ndarray:
            gaps = ([(0, steps - len(part))] + [(0, 0)] * (part.ndim - 1) for part in parts)
            padded = (
                np.pad(p, gap, constant_values=fill) for p, gap in zip(parts, gaps, strict=True)
            )
            return np.concatenate(list(padded), 1).astype(dtype)

        x, bath, outputs = zip(
            *((*each.actions, each.outputs) for each in (self, *others)), strict=True
        )
        with np.errstate(over="ignore"):
            actions = Actions(side_by_side(x, np.float32), side_by_side(bath, np.int32))
            return Runs(actions, side_by_side(outputs, np.float32, np.nan))


class Estimates(NamedTuple):
    """Each has a row of outputs for each cycle."""

    means: np.ndarray  # NaN if nothing is known
    residuals: np.ndarray  # by which the readings exceeded the prediction
    errors: np.ndarray  # the standard errors of those


def estimates(
    periods: Sequence[int], readings: np.ndarray, predicted: tuple[np.ndarray, np.ndarray] | None
) -> Estimates:
    """Return the mean outputs of cycles, each of which was played in a run.

    A table gives the `predicted` readings of the same runs, and the means of the limit cycles. Only
    the difference is measured then, so a machine that is still settling does not mislead.

    Picking the best of many noisy means would pick the luckiest. So each moves towards the
    prediction, by the share of their disagreement that its noise explains, and no further than luck
    could have taken it.
    """
    along, limits = predicted or (0, 0)
    with warnings.catch_warnings(action="ignore"):  # of runs that were lost, or that overflowed
        each = zip(np.moveaxis(readings - along, 1, 0), periods, strict=True)
        residuals, noise = np.moveaxis(np.array([_mean(*run) for run in each]), 1, 0)
        excess = np.nanmedian(residuals**2, 0) / MEDIAN_SQUARE - CLEAR_EXCESS * np.nanmedian(
            noise, 0
        )
        doubt = noise / (noise + excess.clip(0) + NO_VARIANCE) * bool(predicted)
        luck = BEYOND_LUCK * np.sqrt(noise)
        means = limits + residuals - (doubt * residuals).clip(-luck, luck)
    return Estimates(means, residuals, np.sqrt(noise))


def _mean(readings: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the second half of a run, and the variance of that mean.

    The variance comes from the change between periods, so it is zero where nothing is random.
    """
    late = readings[len(readings) // 2 :]
    change = late - readings[len(readings) - len(late) - period : -period]
    return over_a_period(late, period), np.nanmean(change**2, 0) / 2 / np.isfinite(late).sum(0)


def over_a_period(readings: np.ndarray, period: int) -> np.ndarray:
    """Average along the first axis. Every phase counts once, and one with no reading gives NaN."""
    gaps = [(0, -len(readings) % period)] + [(0, 0)] * (readings.ndim - 1)
    folded = np.pad(readings, gaps, constant_values=np.nan).reshape(-1, period, *readings.shape[1:])
    with np.errstate(invalid="ignore"):
        return (np.nansum(folded, 0) / np.isfinite(folded).sum(0)).mean(0)


def tapered_mean(readings: np.ndarray) -> np.ndarray:
    """Return the mean of runs that have no exact period. A Hann window hides the broken ends."""
    late = readings[len(readings) // 4 :]
    return np.average(late, 0, np.hanning(len(late)) ** 2)
