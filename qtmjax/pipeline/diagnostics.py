"""How well the pipeline has done so far, from its own predictions and measurements alone."""

from typing import Any, NamedTuple

import numpy as np

from qtmjax.pipeline.refining import Round
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task

RESOLUTION = 0.01  # of a reward: a surrogate cannot tell a smaller return from none
NOISY_SLACK = 10  # noise moves the estimates by percents, where clean ones move by tenths of one
AT_THE_LIMIT = 0.95  # of the longest period
DECISIVE = 1 / 3  # of the cycles, as which one at the efficient end of the front counts


class Evidence(NamedTuple):
    """What the workspaces hold and the stages have reported. None is for a stage still to come."""

    units: Any
    scales: Any
    agent: Any  # the measured objectives of its cycles
    refined: Any
    validation_error: Any = None
    memory_time: Any = None  # of the surrogate, in actions
    last_round: Round | None = None
    diverged: Any = False


class Diagnostics(NamedTuple):
    """Each has an entry for every task. Shares are of the return, summed over the weights."""

    memory: np.ndarray  # of the surrogate, as a share of a run
    surrogate_error: np.ndarray  # on unseen runs, in usual sizes of a reading; 0 under noise
    regret: np.ndarray  # the share by which the agent trails the best that was measured
    at_period_limit: np.ndarray  # the share of the working cycles that have about the longest
    prediction_error: np.ndarray  # the share by which the best cycles were mispredicted
    last_gain: np.ndarray  # the share that the last round of refinement added
    diverged: np.ndarray  # whether the last agent's networks stopped being finite
    measured: np.ndarray  # the best return at each weight
    agent: np.ndarray  # that of the agent's own cycle
    predicts_gain: np.ndarray  # whether a cycle beats idling on the surrogate, at each weight


def diagnose(tasks: Task, settings: Settings, seen: Evidence, *, noisy: bool) -> Diagnostics:
    """`tasks` have a row each. What has not been checked yet shows no fault."""
    mixes = tasks.goals / seen.scales[:, None]
    resolution = RESOLUTION * (mixes * seen.units[:, None]).sum(-1)
    with np.errstate(invalid="ignore"):
        agent, measured = (_gain((mixes * each).sum(-1)) for each in (seen.agent, seen.refined))
    decisive = np.zeros(measured.shape, bool)  # where one cycle at the period limit is too many
    if tasks.constraint is not None:
        decisive = (tasks.constraint.least > 0) | (np.arange(measured.shape[1]) == 0)
    # Only the weights are judged by their returns. An efficiency is met, or it fails.
    by_weight = tasks.constraint is None or tasks.constraint.least == 0
    agent, measured = agent * by_weight, measured * by_weight
    working, resolved = measured > resolution, np.maximum(measured, resolution)
    total, zero = resolved.sum(1), np.zeros(len(measured))

    def share(excess: np.ndarray) -> np.ndarray:
        return _gain(excess * by_weight).sum(1) / total / (NOISY_SLACK if noisy else 1)

    last = seen.last_round or Round(measured, measured, measured, 0 * measured)
    mispredicted = share(working * np.abs(_gain(last.predicted) - measured))
    predicted_only = share(last.best_predicted - resolved)
    at_limit = last.period >= AT_THE_LIMIT * settings.measuring.longest_period
    crowded = (at_limit & working).sum(1) / working.sum(1).clip(1)

    # Without a surrogate, nothing but the agent's own cycles has been measured.
    best = np.maximum(measured, tasks.wave_returns) if seen.memory_time is not None else agent
    regret = (best - agent).sum(1) / np.maximum(best, resolution).sum(1)
    diverged = zero.astype(bool) | seen.diverged
    checked = seen.validation_error is not None and not noisy
    memory = zero if seen.memory_time is None else np.nan_to_num(seen.memory_time)
    return Diagnostics(
        memory=memory / settings.measuring.run_length,
        surrogate_error=np.nan_to_num(seen.validation_error, nan=np.inf) if checked else zero,
        regret=np.where(diverged, 0, regret),  # more training is no cure for that
        at_period_limit=np.maximum(crowded, DECISIVE * (at_limit & decisive).any(1)),
        prediction_error=np.maximum(mispredicted, predicted_only),
        last_gain=share(np.where(np.isfinite(last.before), measured - _gain(last.before), 0)),
        diverged=diverged,
        measured=measured,
        agent=agent,
        predicts_gain=last.best_predicted > resolution,
    )


def _gain(returns: np.ndarray) -> np.ndarray:
    """Doing nothing is always possible, so no return counts as less than 0."""
    return np.nan_to_num(returns, nan=0, posinf=0).clip(0)
