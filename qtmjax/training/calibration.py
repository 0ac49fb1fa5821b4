"""Fixing the agent's coordinates and the units of its rewards, from random runs."""

import numpy as np

from qtmjax.agent.observer import REWARD_UNIT, Observer
from qtmjax.steps.actions import Actions
from qtmjax.steps.outputs import usual_size
from qtmjax.steps.playing import Player
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees

RUNS = 128  # enough to fix a few coordinates to some percent
SNAPSHOTS = 16  # of the states in each, of which the first two still show the start
CALM = 1.5  # times the median peak of a run's readings; a higher one was pumped
DISTURBED = 16  # runs, in which each coordinate is disturbed
MOST_FEATURES = 16
UNDETERMINED = 3e-3  # of the strongest direction's variance: weaker ones shrink, and do not grow
STILL = 1e-2  # of the liveliest coordinate's spread: a stiller one is not magnified further
NO_SPREAD = 1e-12  # keeps the coordinates finite where none moves


def of_steps(steps: Steps, actions: Actions, scales: np.ndarray) -> Observer:
    """Standardise the identified state in balanced coordinates.

    Those keep the directions that both vary and matter to later readings, and shrink the rest.
    """
    player = Player(steps)
    states, units, calm = _explored(player, actions, len(scales))
    centre, n = states.mean(0), steps.order
    starts = (centre + np.eye(n + 1, n)).repeat(DISTURBED, 0)
    runs = pytrees.pick(
        actions, np.s_[: len(actions.bath) // 4, np.tile(np.resize(calm, DISTURBED), n + 1)]
    )
    outputs = player.play(runs, starts)[1][..., : len(scales)] / units
    outputs = outputs.reshape(len(outputs), n + 1, -1).swapaxes(0, 1).reshape(n + 1, -1)
    effect = np.linalg.qr((outputs[:n] - outputs[n]).T).R
    variance, axes = np.linalg.eigh(np.atleast_2d(np.cov(effect @ states.T)))
    spread = np.sqrt(variance.clip(0) + UNDETERMINED * variance.max() + NO_SPREAD)
    matrix = (effect.T @ axes / spread)[:, -MOST_FEATURES:]
    return Observer(steps, centre, matrix, units, scales)


def of_a_machine(
    player: Player, actions: Actions | None, scales: np.ndarray, *, shows_state: bool
) -> Observer:
    """Standardise the machine's own state, or none. Without runs, rewards count in the scales."""
    if actions is None:
        return Observer(None, np.zeros(0), np.zeros((0, 0)), scales, scales)
    states, units, _ = _explored(player, actions, len(scales))
    states = states if shows_state else states[:, :0]
    spread = states.std(0) + STILL * states.std(0).max(initial=0) + NO_SPREAD
    return Observer(None, states.mean(0), np.diag(1 / spread), units, scales)


def _explored(player: Player, actions: Actions, objectives: int) -> tuple[np.ndarray, ...]:
    """Return the states of the calm runs, the unit of each reward, and which runs are calm."""
    state, states, parts = None, [], []
    for times in np.array_split(np.arange(len(actions.bath)), SNAPSHOTS):
        state, outputs = player.play(pytrees.pick(actions, times), state)
        states.append(state)
        parts.append(outputs[..., :objectives])
    outputs = np.concatenate(parts[2:])
    usual = usual_size(outputs)
    peaks = np.nan_to_num(np.abs(outputs / usual).max((0, 2)), nan=np.inf)
    (calm,) = np.nonzero(peaks <= CALM * np.median(peaks))
    return np.concatenate(np.array(states)[2:, calm]), REWARD_UNIT * usual, calm
