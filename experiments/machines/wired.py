"""Imperfect wiring between a simulated machine and a `Learner`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

SWAYS = np.array([5000, 7000])  # steps in which each offset turns by a radian
OUTLIER = 1000  # units: the spread of an outlier


class Wired:
    """Spoils the readings of one long trajectory. Times are in steps, and sizes in `unit`s.

    `inertia` is the thermometers' time constant, `line` that of the control line, and
    `outliers` the share of those.
    """

    def __init__(
        self, unit: float, *, delay: int = 0, inertia: float = 0, drift: float = 0,
        outliers: float = 0, noise: ArrayLike = 0, line: float = 0, seed: int = 0,
    ) -> None:  # fmt: skip
        self.drift, self.outliers, self.noise, self.unit = (
            drift * unit,
            outliers,
            noise * unit,
            unit,
        )
        self.under_way, self.shown, self.steps = np.zeros((delay, 2)), np.zeros((1, 2)), 0
        self.kept, self.rng = np.exp(-1 / inertia) if inertia else 0, np.random.default_rng(seed)
        self.line, self.arrived = np.exp(-1 / line) if line else 0, None

    def felt(self, u: np.ndarray) -> np.ndarray:
        """Return what the machine feels of the next steps of one control."""
        start = [self.line * u[0]] if self.arrived is None else self.arrived
        felt, self.arrived = signal.lfilter([1 - self.line], [1, -self.line], u, zi=start)
        return felt

    def read(self, heat_flux: ArrayLike) -> np.ndarray:
        """Return the readings during the next steps, from a row (J_hot, J_cold) for each."""
        steps, rng = len(heat_flux), self.rng
        arrived, self.under_way = np.split(np.vstack([self.under_way, heat_flux]), [steps])
        shown, self.shown = signal.lfilter([1 - self.kept], [1, -self.kept], arrived, 0, self.shown)
        time, self.steps = self.steps + np.arange(steps)[:, None], self.steps + steps
        offset = self.drift * np.sin(time / SWAYS + [0, 1])
        outliers = (rng.random((steps, 1)) < self.outliers) * rng.normal(
            0, OUTLIER * self.unit, (steps, 2)
        )
        return shown + offset + outliers + rng.normal(0, self.noise, (steps, 2))
