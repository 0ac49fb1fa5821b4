"""What was told of each run: enough to know the same readings again, however they are saved."""

import hashlib
from typing import NamedTuple

import numpy as np

from qtmjax.apparatus.batch import Batch

IN_PYTHON = "a program"  # in the place of a file's name


class Receipt(NamedTuple):
    run: int
    file: str
    waveform: str  # digests
    readings: str
    unit: str = ""

    @classmethod
    def of(cls, batch: Batch, row: int) -> "Receipt":
        waveform = _digest(np.column_stack([batch.u[row], batch.bath[row]]))
        return cls(batch.number_of(row), IN_PYTHON, waveform, _digest(batch.heat_flux[row]))


def digests_of(heat_flux: np.ndarray, largest: float) -> set[str]:
    """Return that of all the readings, and that of the steps at which every one is usable."""
    usable = (np.abs(heat_flux) < largest).all(-1, keepdims=True)
    return {_digest(heat_flux), _digest(np.where(usable, heat_flux, np.nan))}


def _digest(numbers: np.ndarray) -> str:
    plain = np.nan_to_num(numbers, nan=np.inf, posinf=np.inf, neginf=np.inf) + 0.0  # no -0
    return hashlib.sha256(plain.tobytes()).hexdigest()[:16]
