"""A slow control line, through which the machine feels a running mean of its controls.

The model is affine in its state, so it cannot learn a memory that acts through a resonance. It
fits well once it is given the controls as they are felt. So a brief fit that may also move the
line's time constant finds that constant, where a regression confuses it with the machine's own.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.apparatus.corrections.record import Record, kept, time_constant
from qtmjax.identification import fitting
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
# A line that keeps less of its last value is left alone. Under noise a brief fit leans on the line
# for some of the machine's own memory, so the second bound holds there.
PROMPT, PROMPT_UNDER_NOISE = 0.05, 0.25
STEADY = 0.02  # of what a line takes from its control: a fit that moves it less is the last

Times = tuple[float, ...]  # in steps, for each control; empty if none is slow


def find(record: Record) -> Times:
    """Fit once, from the line that the record notes. One fit falls short of a slow line."""
    known, guess = record.known, _kept_in_an_action(record, record.line)
    as_sent = apply(record, ()).as_runs().joined()
    (x, bath), outputs = pytrees.pick(as_sent, np.s_[:, :MOST_RUNS])
    outputs[: len(x) // 8] = np.nan
    if not (odds := np.isfinite(outputs).any((0, 2)) * 1.0).any():
        return record.line
    padded = np.pad(x, ((LAGS - 1, 0), (0, 0), (0, 0)))
    past = np.lib.stride_tricks.sliding_window_view(padded, LAGS, 0)[..., ::-1]
    runs = Runs(Actions(past, bath), outputs / usual_size(outputs).astype(np.float32))

    network, line = known.unfitted(runs.count), np.float32(np.arctanh(guess)[None] / HASTE)
    fit = fitting.Fit(_BehindALine({"steps": network.params, "line": {"kernel": line}}, network))
    steps = known.settings.surrogate.steps // BRIEF + 1
    fit = fitting.fitted(fit, runs, odds, np.random.default_rng(known.seed), steps=steps)
    shares = np.tanh(HASTE * fit.network.params["line"]["kernel"][0].astype(float))
    shares = np.nan_to_num(shares).clip(0, SLOWEST)
    shares[shares < (PROMPT_UNDER_NOISE if record.noisy else PROMPT)] = 0
    return tuple(known.hold * time_constant(each) for each in shares) if shares.any() else ()


def apply(record: Record, times: Times) -> Record:
    return dataclasses.replace(record, line=times)


def describe(times: Times, baths: Sequence[str]) -> Iterator[str]:
    for control, time in enumerate(times, 1):
        which = f"the line of control {control}" if len(times) > 1 else "the control line"
        if time:
            yield f"a time constant of {time:.3g} steps in {which}"


def is_steady(record: Record, times: Times) -> bool:
    """Whether these times are about those that the record notes."""
    before, after = (_kept_in_an_action(record, each) for each in (record.line, times))
    return bool((np.abs(after - before) <= STEADY * (1 - after)).all())


def _kept_in_an_action(record: Record, times: Times) -> np.ndarray:
    return kept(times or [0] * record.problem.controls) ** record.known.hold


@dataclasses.dataclass(frozen=True)
class _BehindALine:
    """A network that is given the latest values of each control in the place of the last."""

    params: Any  # the network's as "steps", and the line's as a layer of one row
    network: Network

    @property
    def order(self) -> int:
        return self.network.order

    def __call__(self, past: Array, bath: Array) -> Array:
        shares = jnp.tanh(HASTE * self.params["line"]["kernel"])
        weights = shares.T.repeat(LAGS, 1).at[:, 0].set(1).cumprod(1)
        x = (past * (weights / weights.sum(1, keepdims=True))[None, None]).sum(-1)
        return dataclasses.replace(self.network, params=self.params["steps"])(x, bath)


pytrees.register(_BehindALine)
