"""A slow control line, through which the machine feels a running mean of its controls.

The surrogate is affine in its state, so it cannot learn a memory that acts through a resonance. It
fits well once it is given the controls as they are felt. So a brief fit that may also move the
line's time constant finds that constant, where a regression confuses it with the machine's own.
"""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import signal

from qtmjax.nn import descent
from qtmjax.nn.layers import Dense
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.support import compiling, precision
from qtmjax.surrogate import fitting
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.model import StepMaps
from qtmjax.surrogate.runs import Runs, settled, spread
from qtmjax.surrogate.settings import SurrogateSettings

LAGS = 64  # actions that the fit sees of a line's past
SLOWEST = np.exp(-4 / LAGS)  # of a line that has faded within them
MOST_RUNS = 256  # of the exploration; so many fix one number even under heavy noise
BRIEF = 3  # the surrogate's own fit takes so many times the steps
HASTE = 3  # the line must move faster than the maps, or they learn to make up for it


def felt(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return what arrives of controls, runs by steps by controls, through lines that start at 0.

    In each step a line keeps a share of its last value, and takes the rest from the control.
    """
    parts = (signal.lfilter([1 - k], [1, -k], x[..., i]) for i, k in enumerate(kept))
    return np.stack(list(parts), -1)


class _BehindALine(nn.Module):
    """The surrogate's maps, given the latest values of each control in the place of the last."""

    size: int
    width: int
    controls: int
    outputs: int = MEANS

    @nn.compact
    def __call__(self, action: Array) -> Array:
        past, bath = jnp.split(action, [self.controls * LAGS], -1)
        line = Dense(self.controls, bias_spread=None, name="line").weights(1)[0]
        weights = jnp.tanh(HASTE * line).T.repeat(LAGS, 1).at[:, 0].set(1).cumprod(1)
        past = past.reshape(*past.shape[:-1], self.controls, LAGS)
        x = (past * (weights / weights.sum(1, keepdims=True))).sum(-1)
        return StepMaps(self.size, self.width, name="maps")(jnp.concatenate([x, bath], -1))


def _fit(
    runs: Runs, guess: Array, seed: Array, space: ActionSpace, how: SurrogateSettings
) -> Array:
    keys = jax.random.split(jax.random.key(seed))
    fit, line = fitting.unfitted(keys[0], space, how), jnp.arctanh(guess)[None] / HASTE
    params = {"params": {"maps": fit.surrogate.params["params"], "line": {"kernel": line}}}
    network: Any = _BehindALine(how.size, how.width, space.controls)
    model = dataclasses.replace(
        fit.surrogate, network=network, params=params, spread=spread(runs.objectives)
    )
    fit = fit._replace(surrogate=model, moments=descent.trainable(params, how.optimizer).moments)
    steps, odds = how.steps // BRIEF, jnp.isfinite(runs.objectives).any((0, 2)) * 1.0
    rate_at = fitting.falling_rate(how.learning_rate, 0, steps)
    fit = fitting.improve(keys[1], fit, runs, odds, jnp.int32(0), steps, rate_at, how)
    return jnp.tanh(HASTE * fit.surrogate.params["params"]["line"]["kernel"][0])


@functools.cache
def _compiled_fit() -> Any:
    return compiling.jit(_fit, jax.default_backend(), static_argnames="space")


def kept(
    runs: Runs, guess: np.ndarray, seed: int, space: ActionSpace, how: SurrogateSettings
) -> np.ndarray:
    """Return the share that each control's line keeps in an action, by one fit from a `guess`.

    The fit falls short of a slow line, so it is worth repeating from its own result.
    """
    x, bath, objectives = (np.array(part[:, :MOST_RUNS]) for part in jax.tree.leaves(runs))
    objectives[: settled(len(x))] = np.nan
    padded = np.pad(x.astype(np.float32), ((LAGS - 1, 0), (0, 0), (0, 0)))
    past = np.lib.stride_tricks.sliding_window_view(padded, LAGS, 0)[..., ::-1]
    runs = Runs(Actions(past.reshape(*bath.shape, -1), bath), objectives)  # type: ignore[arg-type]
    how = dataclasses.replace(how, weight_decay=0.0)
    with precision.float32():
        found = _compiled_fit()(runs, guess, np.uint32(seed), space=space, how=how)
    return np.nan_to_num(np.array(found, float)).clip(0, SLOWEST)
