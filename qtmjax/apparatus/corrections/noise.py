"""Noise on the readings, as the rests show it. It cannot be undone, but a fit allows for it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qtmjax.apparatus.corrections.record import Record, in_each

ORDER = 4  # changes that foretell the next, which is enough for two damped oscillations
HEAVY = 0.05  # of a flux's spread: with more, one run cannot rank cycles some percent apart
FAINTEST = 0.1  # of the noise: a smaller spread of the flux itself does not show


class Noise(NamedTuple):
    size: tuple[float, ...]  # the standard deviation of one reading of each heat flux
    share: float  # that of an action's mean, over the true spread under random driving


def find(record: Record) -> Noise | None:
    """Return the noise, unless it is small beside every flux under random driving.

    Noise is what the readings before do not foretell, since a machine at rest may still ring.
    """
    size = np.array([_unforeseen(np.diff(flux)) for flux in np.moveaxis(record.rests, -1, 0)])
    if not size.any():
        return None
    read = record.bodies[np.isfinite(record.bodies).any((1, 2))]
    true = np.maximum(np.median(np.nanvar(read, 1), 0) - size**2, (FAINTEST * size) ** 2)
    shares = size / np.sqrt(record.known.hold * np.where(size > 0, true, 1))
    if shares.max() < HEAVY:
        return None
    return Noise(tuple(size.tolist()), float(shares.prod() ** (1 / len(shares))))


def apply(record: Record, noise: Noise | None) -> Record:
    return dataclasses.replace(record, noisy=noise is not None)


def describe(noise: Noise | None, baths: Sequence[str]) -> Iterator[str]:
    if noise:
        yield f"noise of {in_each(noise.size, baths)}"


def _unforeseen(changes: np.ndarray) -> float:
    if changes.shape[1] <= ORDER:
        return 0.0
    windows = np.lib.stride_tricks.sliding_window_view(changes, ORDER + 1, 1)
    whole = windows[np.isfinite(windows).all(-1)]
    if not whole.any():
        return 0.0
    misses = windows[..., -1] - windows[..., :-1] @ np.linalg.lstsq(whole[:, :-1], whole[:, -1])[0]
    counts = np.isfinite(misses).sum(1)
    variance = np.median(np.nansum(misses**2, 1)[counts > 0] / counts[counts > 0])
    return float(np.sqrt(variance * (ORDER + 1) / (ORDER + 2)))  # a finite past adds its own noise
