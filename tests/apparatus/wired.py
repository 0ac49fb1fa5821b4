import numpy as np
from scipy import signal


class Wired:
    """What spoils the readings of one long trajectory. Sizes are in `unit`s, times in steps."""

    def __init__(self, unit, delay=0, inertia=0, drift=0, wild=0, noise=0, seed=0):
        self.drift, self.wild, self.noise, self.unit = drift * unit, wild, noise * unit, unit
        self.under_way, self.shown, self.steps = np.zeros((delay, 2)), np.zeros((1, 2)), 0
        self.kept, self.rng = np.exp(-1 / inertia) if inertia else 0, np.random.default_rng(seed)

    def read(self, heat_flux):
        steps, rng = len(heat_flux), self.rng
        arrived, self.under_way = np.split(np.vstack([self.under_way, heat_flux]), [steps])
        shown, self.shown = signal.lfilter([1 - self.kept], [1, -self.kept], arrived, 0, self.shown)
        time, self.steps = self.steps + np.arange(steps)[:, None], self.steps + steps
        offset = self.drift * np.sin(time / [5000, 7000] + [0, 1])
        wild = (rng.random((steps, 1)) < self.wild) * rng.normal(0, 1000 * self.unit, (steps, 2))
        return shown + offset + wild + rng.normal(0, self.noise, (steps, 2))
