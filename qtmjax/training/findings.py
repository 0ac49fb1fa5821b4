"""What a sweep's own checks say about it, from its predictions and measurements alone."""

from typing import Any, NamedTuple

import numpy as np

from qtmjax.training.cycle_stages import Round
from qtmjax.training.settings import Settings
from qtmjax.training.workspace import Workspace

RESOLUTION = 0.01  # of a reward: a filter cannot tell a smaller return from none
NOISY_SLACK = 10  # noise moves the estimates by percents, where clean ones move by tenths of one
MARGINAL = 0.05  # of the best weight's return: a weight below it is next to idle
AT_THE_LIMIT = 0.95  # of the longest period


class Findings(NamedTuple):
    """Each has an entry for every task. Shares are of the return, summed over the weights."""

    filter_error: np.ndarray  # on unseen runs, in usual sizes of a reading; 0 under noise
    agent_share: np.ndarray  # of the best that was measured
    worst_share: np.ndarray  # the same at one weight, of those where it matters
    rise: np.ndarray  # in the last round of refinement
    mismatch: np.ndarray  # between the predictions and the measurements of the best cycles
    unkept: np.ndarray  # promised by the filter's best cycles, beyond all that was measured
    cramped: np.ndarray  # the share of the working cycles that have nearly the longest period
    measured: np.ndarray  # the best return at each weight
    agent: np.ndarray  # that of the agent's own cycle
    promising: np.ndarray  # whether the filter still promises a gain, at each weight


class Standing(NamedTuple):
    """The few numbers of the workspaces that the findings need."""

    units: Any
    scales: Any
    agent: Any  # the objectives of its cycles
    refined: Any

    @classmethod
    def of(cls, work: Workspace) -> "Standing":
        memory = work.memory
        return cls(memory.units, memory.scales, work.agent_objectives, work.refined_objectives)


def findings(
    standing: Standing,
    prices: np.ndarray,
    settings: Settings,
    error: np.ndarray | None,
    last: Round | None,
    *,
    noisy: bool,
) -> Findings:
    """Sum up the filter's `error` and the `last` round. A check not yet made finds nothing."""
    units, scales, *objectives = standing
    mixes = prices / scales[:, None]
    resolution = RESOLUTION * (mixes * units[:, None]).sum(-1)
    with np.errstate(invalid="ignore"):
        agent, measured = (_gain((mixes * each).sum(-1)) for each in objectives)
    working = measured > resolution
    matters = working & (measured > MARGINAL * measured.max(1, keepdims=True))
    total = np.maximum(measured, resolution).sum(1)

    def share(excess: np.ndarray) -> np.ndarray:
        return _gain(excess).sum(1) / total / (NOISY_SLACK if noisy else 1)

    last = last or Round(measured, measured, measured, 0 * measured)
    at_limit = last.period >= AT_THE_LIMIT * settings.measuring.longest_period
    return Findings(
        filter_error=0 * total if error is None or noisy else np.nan_to_num(error, nan=np.inf),
        agent_share=1 - (measured - agent).sum(1) / total,
        worst_share=np.where(matters, agent / np.maximum(measured, resolution), 1).min(1),
        rise=share(np.where(np.isfinite(last.before), measured - _gain(last.before), 0)),
        mismatch=share(working * np.abs(_gain(last.predicted) - measured)),
        unkept=share(last.promised - np.maximum(measured, resolution)),
        cramped=(at_limit & working).sum(1) / working.sum(1).clip(1),
        measured=measured,
        agent=agent,
        promising=last.promised > resolution,
    )


def _gain(worth: np.ndarray) -> np.ndarray:
    """Doing nothing is always possible, so no return counts as less than 0."""
    return np.nan_to_num(worth, nan=0, posinf=0).clip(0)
