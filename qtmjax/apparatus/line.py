"""A slow control line, through which the machine feels a running mean of its controls.

The model is affine in its state, so it cannot learn a memory that acts through a resonance. It
fits well once it is given the controls as they are felt. So a brief fit that may also move the
line's time constant finds that constant, where a regression confuses it with the machine's own.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import signal

from qtmjax.identification import fitting
from qtmjax.identification.identification import Identification
from qtmjax.identification.measurement import Runs
from qtmjax.identification.network import Network
from qtmjax.steps.actions import Actions
from qtmjax.steps.outputs import usual_size
from qtmjax.support import pytrees

LAGS = 64  # actions that the fit sees of a line's past
SLOWEST = np.exp(-4 / LAGS)  # of a line that has faded within them
MOST_RUNS = 256  # of the exploration; so many fix one number even under heavy noise
BRIEF = 3  # the model's own fit takes so many times the steps
HASTE = 3  # the line must move faster than the maps, or they learn to make up for it


def felt(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return what arrives of controls, runs by steps by controls, through lines that start at 0.

    In each step a line keeps a share of its last value, and takes the rest from the control.
    """
    parts = (signal.lfilter([1 - k], [1, -k], x[..., i]) for i, k in enumerate(kept))
    return np.stack(list(parts), -1)


@dataclasses.dataclass(frozen=True)
class _BehindALine:
    """A network that is given the latest values of each control in the place of the last."""

    params: Any  # the network's as "steps", and the line's as a layer of one row
    network: Network

    @property
    def order(self) -> int:
        return self.network.order

    def __call__(self, past: Array, bath: Array) -> Array:
        kept = jnp.tanh(HASTE * self.params["line"]["kernel"])
        weights = kept.T.repeat(LAGS, 1).at[:, 0].set(1).cumprod(1)
        x = (past * (weights / weights.sum(1, keepdims=True))[None, None]).sum(-1)
        return dataclasses.replace(self.network, params=self.params["steps"])(x, bath)


pytrees.register(_BehindALine)


def kept(runs: Runs, guess: np.ndarray, known: Identification) -> np.ndarray:
    """Return the share that each control's line keeps in an action, by one fit from a `guess`.

    The fit falls short of a slow line, so it is worth repeating from its own result.
    """
    (x, bath), outputs = pytrees.pick(runs.joined(), np.s_[:, :MOST_RUNS])
    outputs[: len(x) // 8] = np.nan
    padded = np.pad(x, ((LAGS - 1, 0), (0, 0), (0, 0)))
    past = np.lib.stride_tricks.sliding_window_view(padded, LAGS, 0)[..., ::-1]
    runs = Runs(Actions(past, bath), outputs / usual_size(outputs).astype(np.float32))
    if not (odds := np.isfinite(outputs).any((0, 2)) * 1.0).any():
        return guess
    network = known.unfitted(runs.count)
    line = {"kernel": np.float32(np.arctanh(guess)[None] / HASTE)}
    first = fitting.Fit(_BehindALine({"steps": network.params, "line": line}, network))
    steps = known.settings.surrogate.steps // BRIEF + 1
    fit = fitting.fitted(first, runs, odds, np.random.default_rng(known.seed), steps=steps)
    found = np.tanh(HASTE * fit.network.params["line"]["kernel"][0].astype(float))
    return np.nan_to_num(found).clip(0, SLOWEST)
