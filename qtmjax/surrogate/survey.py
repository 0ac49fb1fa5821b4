"""A first look at a machine from outside: how long it remembers, and how fast it responds.

The runs are the same for every seed, so a machine always gets the same sizes and scales.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qtmjax.problem import OBJECTIVES, ActionSpace
from qtmjax.steps.candidates import bath_sequences
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support import pytrees

# Plays controls and baths, steps by runs, from the initial state, and gives the objectives.
Play = Callable[[np.ndarray, np.ndarray], np.ndarray]

PAIRS = 21  # of runs that are compared; three times as many fill a batch of 64
WINDOW = 8  # steps over which a difference is averaged
FADED = 0.05  # of a difference, at which it counts as forgotten
LENGTHS = (128, 512, 2048, 8192, 32_768)  # of the runs that wait for it to fade, tried in turn
SIGNIFICANT = 3  # standard deviations of the noise, by which a difference must stand out
LONGEST_UNDER_NOISE = 2048  # if none does after so long a past, the noise hides any memory
PASTS_UNDER_NOISE = 3  # memory times, after which two pasts have left their full difference
ACTIONS_PER_MEMORY = 12  # with as many, holding one costs under a thousandth of a relaxing flux
UNNOTICED = 0.03  # the change in a wave's mean objectives that a longer hold may cause
MOST_WAVES = 0.8  # must not notice; the rest may lie on a resonance that no good cycle uses
HOLDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
WAVES = 256  # enough that the strongest is within percents of the best square wave
LONGEST_WAVE = 64  # actions in a period
SETTLING = 6  # memory times, after which a mean is right to a quarter of a percent
NO_POWER = 1e-4  # of the usual size of a reading: less may be the last of a transient


class Waves(NamedTuple):
    """Two strokes of equal length, each at one level."""

    levels: np.ndarray  # waves × 2 × controls
    baths: np.ndarray  # waves × 3: for each half of the first stroke, and for the second
    stroke: np.ndarray  # the steps of each

    def actions(self, steps: int, start: np.ndarray | int = 0) -> tuple:
        part = (2 * (np.arange(steps)[:, None] + start) // self.stroke % 4).clip(max=2)
        waves = np.arange(len(self.levels))
        return self.levels[waves, part // 2], self.baths[waves, part]


class Survey(NamedTuple):
    memory: float  # the steps in which a disturbance falls to 1 / e
    hold: int  # the steps for which an action can be held at next to no cost
    waves: Waves
    means: np.ndarray  # the objectives of each wave
    scales: np.ndarray

    def best_waves(
        self, prices: np.ndarray, scales: np.ndarray, hold: int, longest: int
    ) -> tuple[Waves, np.ndarray]:
        """Return each weight's best wave that fits a period, counted in actions, and its return."""
        stroke = np.round(self.waves.stroke / hold).clip(1)
        usable = (2 * stroke <= longest) & np.isfinite(self.means).all(1)
        returns = prices / scales @ np.where(usable[:, None], self.means, 0).T
        returns = np.where(usable, returns, -np.inf)
        best = returns.argmax(1)
        in_actions = self.waves._replace(stroke=stroke.clip(max=longest // 2))
        return pytrees.pick(in_actions, best), returns.max(1)


def survey(player: Play, space: ActionSpace, limits: Limits = NO_LIMITS) -> Survey:
    def play(x: np.ndarray, bath: np.ndarray) -> np.ndarray:
        return player(*limits.followed(x, bath))

    with np.errstate(all="ignore"):  # a run may be pumped until it overflows
        memory = memory_time(play, space)
        # A held action could move only a fraction as fast as the limit allows.
        hold = longest_hold(play, space, memory) if limits.slew is None else 1
        waves = square_waves(space, hold, limits)
        period = 2 * int(waves.stroke.max())
        settling = min(SETTLING * memory, LENGTHS[-1] // 8 * hold)
        readings = play(*waves.actions(period * (1 + max(2, int(settling / period)))))
        means = readings[-period:].mean(0)
        return Survey(memory, hold, waves, means, scales_from(readings[-period:]))


def square_waves(space: ActionSpace, hold: int, limits: Limits = NO_LIMITS) -> Waves:
    """Each stroke is the one before doubled, so all the periods divide the longest."""
    levels = np.random.default_rng(0).uniform(-1, 1, (WAVES, 2, space.controls))
    shortest = hold * -(-limits.dwell // hold)
    longest = max(hold * LONGEST_WAVE // 2, shortest, limits.swing)
    doublings = int(np.ceil(np.log2(longest / shortest)))
    turn, doubled = np.divmod(np.arange(WAVES), doublings + 1)
    return Waves(levels, _in_turn(space, turn), shortest * 2**doubled)


def _in_turn(space: ActionSpace, turn: np.ndarray) -> np.ndarray:
    """Give each sequence of baths its turn."""
    return bath_sequences(space.contacts).take(turn, 0, mode="wrap")


def scales_from(last_period: Any) -> Any:
    """Return the size of each objective in the square wave with the most power, the first.

    If none delivers power, they are the usual sizes of the readings.
    """
    xp = last_period.__array_namespace__()  # NumPy here, and JAX inside a stage
    signs = np.array([-1 if each.is_cost else 1 for each in OBJECTIVES[: last_period.shape[-1]]])
    means, usual = last_period.mean(0) * signs, _usual_size(last_period)
    working = xp.isfinite(means).all(1) & (means > NO_POWER * usual).all(1)
    return xp.where(working.any(), means[xp.where(working, means[:, 0], 0).argmax()], usual)


def memory_time(play: Play, space: ActionSpace) -> float:
    """Give pairs of runs different pasts and the same present, and watch the difference fade.

    A third run repeats the first, and shows how much of the difference is noise.
    """
    rng = np.random.default_rng(0)
    for length in LENGTHS:
        x = rng.uniform(-1, 1, (2 + length // 4, PAIRS, space.controls))
        bath = rng.integers(0, space.contacts, x.shape[:2])
        bath[:2] = np.arange(2)[:, None] % space.contacts
        present = np.arange(length) // 4 + 2
        order = np.array([[past] * (length // 4) + list(present) for past in (0, 1, 0)]).T
        readings = play(
            x[order].reshape(len(order), 3 * PAIRS, -1), bath[order].reshape(len(order), -1)
        )
        readings = readings[-length:] / _usual_size(readings)
        first, *others = np.split(readings, 3, axis=1)
        apart, noise = (_typical_difference(first, other) for other in others)
        excess = np.sqrt((apart**2 - np.median(noise) ** 2).clip(0))
        start = excess[: len(excess) // 4].max()
        faded = max(FADED * start, np.median(noise) / 2)
        hidden = not start**2 > faded**2 + SIGNIFICANT * (noise**2).std()
        if hidden and (length >= LONGEST_UNDER_NOISE or not noise.any()):
            return 1.0
        below = np.flatnonzero((excess <= faded) & (np.arange(len(excess)) > excess.argmax()))
        if below.size and not hidden:
            memory = float(WINDOW * below[0] / max(np.log(start / faded), 1))
            # A past shorter than the memory leaves a small difference, which noise soon covers.
            clear = start >= np.e * faded or length >= LONGEST_UNDER_NOISE
            if (clear and PASTS_UNDER_NOISE * memory <= length // 4) or faded == FADED * start:
                return memory
    return float(LENGTHS[-1] / max(np.log(start / max(excess[-1], faded)), 1))


def longest_hold(play: Play, space: ActionSpace, memory: float) -> int:
    """Slow square waves down, until the machine can tell them from the fastest.

    A slow decay alone would not do: a weakly damped machine may still oscillate within a step.
    """
    holds = [hold for hold in HOLDS if hold == 1 or hold * ACTIONS_PER_MEMORY <= memory]
    levels = np.random.default_rng(0).uniform(-1, 1, (PAIRS * 3, 2, space.controls))
    steps = int(min(2 * memory, LENGTHS[-1]) + 2 * LONGEST_WAVE)
    taper = np.hanning(steps) ** 2  # so that a broken period at either end does not count

    def means(hold: int) -> np.ndarray:
        waves = Waves(levels, _in_turn(space, np.arange(len(levels))), np.full(len(levels), hold))
        return np.tensordot(taper, play(*waves.actions(steps, hold // 2)), 1)

    if len(holds) == 1:
        return 1
    fastest = means(1)
    unit = _usual_size(fastest[None])
    for shorter, hold in itertools.pairwise(holds):
        change = np.abs((means(hold) - fastest) / unit).sum(1) / np.abs(fastest / unit).sum(1)
        change = np.nan_to_num(change, nan=np.inf)
        if not np.quantile(change, MOST_WAVES, method="lower") < UNNOTICED:
            return shorter
    return holds[-1]


def _usual_size(readings: Any) -> Any:
    """Return the size of each objective in a typical run, or 1 if nothing flows."""
    xp = readings.__array_namespace__()
    usual = 2 * xp.median(xp.nan_to_num(abs(readings).mean(0), nan=np.inf), axis=0)
    return xp.where((usual > 0) & xp.isfinite(usual), usual, 1.0)


def _typical_difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    by_window = np.abs(a - b).reshape(-1, WINDOW, *a.shape[1:]).mean((1, 3))
    return np.median(np.nan_to_num(by_window, nan=np.inf), axis=1)
