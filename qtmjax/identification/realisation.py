"""The exact steps of a machine from clean readings, by linear algebra alone.

The readings during some fixed probes are an affine image of the state before them. So their rank,
over many pasts, is the machine's order, and they serve as coordinates of its state. One more step
between the past and the probes then shows that step's matrix. This is the realisation of Ho and
Kalman (Regelungstechnik 14, 545 (1966)), for a system whose matrices depend on its input.
"""

import numpy as np

from qtmjax.problem import ActionSpace
from qtmjax.steps import table
from qtmjax.steps.actions import Actions
from qtmjax.steps.exploration import exploration
from qtmjax.steps.playing import Player
from qtmjax.steps.steps import Steps

LENGTH = 32  # actions, of a probe and of the longest past
FEWEST_PASTS, FEWEST_PROBES = 32, 2  # there is one more probe for every so many pasts
PASTS_FOR_A_NUMBER = 2  # of the state, so that the rank is not that of too few pasts
MOST_ORDER = 40  # the search and the agent's periods cost its cube, so a larger state is fitted
NEGLIGIBLE, ROUND_OFF = 1e-6, 1e-10  # singular values, beside the largest
STRETCHES = 4 ** np.arange(8)  # of each action, tried in turn until the probes outlast the memory
FADED = 0.5  # of the difference between pasts, by the end of such a probe
TOLERANCE = 3e-5  # of the outputs, and of the share of the state that a step damps
FIRST_CELLS = (16, 2, 1)  # of the table, along each of one, two or three controls
MOST_CONTROLS = len(FIRST_CELLS)
MOST_BYTES = 600e6  # of the steps that are measured for it


def realised(
    player: Player,
    space: ActionSpace,
    objectives: int,
    units: np.ndarray,
    rng: np.random.Generator,
    most_steps: float,
) -> Steps | None:
    """Return the steps, or None if the state is large or even a rough table takes `most_steps`."""
    if space.controls > MOST_CONTROLS:
        return None
    stretch, count = _stretch(player, space, units, rng), FEWEST_PASTS
    while True:
        probes = _Probes(
            player, exploration(rng, space, FEWEST_PROBES + count // FEWEST_PASTS, LENGTH), stretch
        )
        pasts = _pasts(player, space, count, stretch, rng)
        hankel = probes(pasts, units)
        if not np.isfinite(hankel).all():
            return None
        # A past that pumped the machine must not set the scale of the coordinates.
        centre = np.median(hankel, axis=0)
        sizes = np.linalg.norm(hankel - centre, axis=1)
        weights = 1 / np.maximum(sizes / (np.median(sizes) or 1), 1)
        centre = np.average(hankel, 0, weights**2)
        _, values, axes = np.linalg.svd((hankel - centre) * weights[:, None], full_matrices=False)
        floor = max(NEGLIGIBLE * values[0], ROUND_OFF * np.abs(hankel).max(initial=1))
        if (order := max(int((values > floor).sum()), 1)) > MOST_ORDER:
            return None
        if count >= PASTS_FOR_A_NUMBER * order:
            break
        count *= 2

    to_state = axes[:order].T / values[:order].clip(floor) * count**0.5
    before = np.column_stack([(hankel - centre) @ to_state, np.ones(count)]) * weights[:, None]
    # If nothing is left out, a few pasts fix a matrix. Otherwise it is the best fit to all.
    exact = values[order] <= ROUND_OFF * values[0]
    chosen = _most_distinct(before) if exact else np.arange(count)
    solve = np.linalg.pinv(before[chosen]) * weights[chosen]

    def steps_at(points: np.ndarray) -> np.ndarray:
        shape = len(points), space.contacts, len(chosen)
        point, bath, past = (index.ravel() for index in np.indices(shape))
        actions = Actions(points[None, point], bath[None])
        after, outputs = player.play(actions, pasts[chosen][past])
        change = (probes(after, units) - hankel[chosen][past]) @ to_state
        return (solve @ np.hstack([change, outputs[0] / units]).reshape(*shape, -1)).mT

    # An error in the state lasts until it is damped, and counts as much as its direction does.
    of_state = TOLERANCE / stretch / 8 * values[0].clip(floor) / values[:order].clip(floor)
    allowed = np.append(of_state, np.full(len(units), TOLERANCE))[:, None]
    allowed = allowed if exact else allowed + values[order] / values[0]
    point_bytes = 8 * space.contacts * len(chosen) * (hankel.shape[1] + pasts.shape[1])
    most_points = most_steps / (space.contacts * len(chosen) * probes.steps)

    def in_parts(points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, 1 + int(8 * point_bytes * len(points) / MOST_BYTES))
        return np.concatenate([steps_at(part) for part in parts if len(part)])

    most_points = min(most_points, MOST_BYTES / (8 * space.contacts * len(allowed) * (order + 1)))
    cells = FIRST_CELLS[space.controls - 1] // (1 + order // 16) or 1
    found = table.refined(
        in_parts, lambda _: allowed, space.controls, cells, most_points, float, rough=True
    )
    start = (probes(player.start[None], units)[0] - centre) @ to_state
    return Steps(found.rounded_up(), start, units, space, objectives) if found else None


class _Probes:
    """Fixed runs, every other one slow, whose readings tell the state from which they start."""

    def __init__(self, player: Player, runs: Actions, stretch: int) -> None:
        self.player, self.runs = (
            player,
            [
                (Actions(runs.x[:, [i]], runs.bath[:, [i]]), max(1, stretch // 4 * (i % 2)))
                for i in range(runs.bath.shape[1])
            ],
        )
        self.steps = LENGTH * player.hold * sum(stretch for _, stretch in self.runs)

    def __call__(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return a row of readings for each state."""
        outputs = [self.player.play(run, states, stretch)[1] for run, stretch in self.runs]
        return (np.concatenate(outputs) / units).swapaxes(0, 1).reshape(len(states), -1)


def _pasts(
    player: Player, space: ActionSpace, count: int, stretch: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the states after random runs of four lengths, which end in some quick steps."""
    states, ends = None, []
    for _ in range(4):
        states = player.play(exploration(rng, space, count, LENGTH // 4), states, stretch)[0]
        ends.append(states)
    states = np.array(ends)[np.arange(count) // 4 % 4, np.arange(count)]
    return player.play(exploration(rng, space, count, 3), states)[0]


def _stretch(
    player: Player, space: ActionSpace, units: np.ndarray, rng: np.random.Generator
) -> int:
    """Return for how many steps to hold each action, so that a run lasts about a relaxation."""
    for stretch in STRETCHES.tolist():
        pasts = _pasts(player, space, FEWEST_PASTS, stretch, rng)
        probe = Actions(
            rng.uniform(-1, 1, (LENGTH, 1, space.controls)),
            np.arange(LENGTH)[:, None] % space.contacts,
        )
        outputs = player.play(probe, pasts, stretch)[1] / units
        spread = np.median(np.abs(outputs - np.median(outputs, 1, keepdims=True)), 1).sum(1)
        if spread[-LENGTH // 4 :].sum() <= FADED * spread[: LENGTH // 4].sum():
            break
    return stretch


def _most_distinct(rows: np.ndarray) -> np.ndarray:
    """Return as many rows as there are columns, each the furthest from the span of the others."""
    chosen = []
    for _ in range(rows.shape[1]):
        chosen.append(np.linalg.norm(rows, axis=1).argmax())
        furthest = rows[chosen[-1]]
        rows = rows - np.outer(rows @ furthest, furthest) / (furthest @ furthest or 1)
    return np.array(chosen)
