"""A rough table of steps in few coordinates, for a machine that no symmetry makes small.

Balanced truncation keeps the directions of the state that both vary and move heat, by empirical
Gramians from random runs. Only searches step the result: scores stay exact.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from qtmjax.machines import period
from qtmjax.machines.linear import propagators, tabulated
from qtmjax.machines.linear.model import Model
from qtmjax.machines.linear.subspace import Subspace
from qtmjax.problem import Problem
from qtmjax.steps import table
from qtmjax.steps.table import Table
from qtmjax.support import precision

SIZES = (32, 48, 64, 96, 128, 192)  # tried in turn, as far as they are smaller
WORTH_REDUCING = 96  # numbers in the state
TOLERANCE = 0.01  # of the largest among the checked cycles, in the power and in each heat flux
MOST_NODES, FEWEST_CELLS = 129, 8  # along each control, of a table with straight lines in between
RUNS, STEPS, SETTLING = 24, 400, 100
CHECKED_CONTROLS, CYCLES, LONGEST_STROKE = 12, 24, 8


def reduced(model: Model, problem: Problem) -> tuple[Table, np.ndarray] | None:
    """Return the smallest table that meets the tolerance on random cycles, with its first state.

    Return None if the state is small anyway, or if no table does.
    """
    if len(model.start) <= WORTH_REDUCING:
        return None
    key = "reduced", tabulated.key_of(problem), problem.mode, problem.target
    return model.kept(key, lambda: model.in_subspace(problem, lambda s: _within(model, problem, s)))


def _within(model: Model, problem: Problem, space: Subspace) -> tuple[Table, np.ndarray] | None:
    n, rng, start = space.size, np.random.default_rng(0), space.coordinates(model.start)
    points = tabulated.MOST_BYTES / (8 * problem.contacts * (n + len(problem.baths)) * (n + 1))
    cells = min(MOST_NODES, math.floor(points ** (1 / problem.controls))) - 1
    if n <= WORTH_REDUCING or cells < FEWEST_CELLS:
        return None

    def increments(x: np.ndarray) -> np.ndarray:
        blocks = tabulated.rates_by_contact(model, problem, space, x)
        return np.concatenate([propagators.increment(block).astype(np.float32) for block in blocks])

    def by_action(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *values.shape[-2:])

    whole = table.linear(increments, problem.controls, cells)
    centre, right, left = _balanced(by_action(whole.values), start, rng)
    # The checked controls lie between the nodes, so the interpolation is checked too.
    x, contacts = rng.uniform(-1, 1, (CHECKED_CONTROLS, problem.controls)), range(problem.contacts)
    actions = len(x) * len(contacts)
    cycles = [_strokes(rng, actions, int(rng.integers(2, 5))) for _ in range(CYCLES)]
    exact = _means(problem, by_action(increments(x)), cycles)
    for size in (size for size in SIZES if size < n) if np.isfinite(exact).all() else ():
        into = np.block([[right[:, :size], centre[:, None]], [np.zeros(size), 1]])
        moves, fluxes = np.split(whole.values @ into.astype(np.float32), [n], -2)
        values = np.concatenate([left[:size].astype(np.float32) @ moves, fluxes], -2)
        smaller = dataclasses.replace(whole, values=values)
        with precision.host_float64():
            looked_up = np.array([smaller(point, contact) for point in x for contact in contacts])
        errors = np.abs(_means(problem, looked_up, cycles) - exact)
        if (errors <= TOLERANCE * np.abs(exact).max(0)).all():
            return smaller, left[:size] @ (start - centre)
    return None


def _strokes(rng: np.random.Generator, actions: int, count: int) -> np.ndarray:
    lengths = rng.integers(1, 1 + rng.integers(1, LONGEST_STROKE + 1), count)
    return np.repeat(rng.integers(actions, size=count), lengths)


def _balanced(
    increments: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean state, the directions by falling weight, and the rows that find them."""
    n, states, adjoints = len(start), [], []
    for _ in range(RUNS):
        run = _strokes(rng, len(increments), STEPS)[:STEPS]
        # A cycle's score is a sum over time, so each run asks for one mix of the heats throughout.
        mix = rng.normal(size=increments.shape[1] - n).astype(np.float32)
        state, adjoint = start.astype(np.float32), np.zeros(n, np.float32)
        for step, (forwards, backwards) in enumerate(zip(run, run[::-1], strict=True)):
            state = state + increments[forwards, :n, :n] @ state + increments[forwards, :n, n]
            adjoint = adjoint + np.append(adjoint, mix) @ increments[backwards, :, :n]
            if step >= SETTLING:
                states.append(state)
                adjoints.append(adjoint)
    centre = np.mean(states, 0, dtype=float)
    varying: Any
    felt: Any
    varying, felt = (
        np.linalg.qr(each, "r") for each in (states - centre, np.array(adjoints, float))
    )
    u, weights, vt = np.linalg.svd(felt @ varying.T)
    right, left = varying.T @ vt.T, u.T @ felt / weights.clip(1e-12 * weights[0])[:, None]
    lengths = np.linalg.norm(right, axis=0).clip(np.finfo(float).tiny)
    return centre, right / lengths, left * lengths[:, None]


def _means(machine: Problem, increments: np.ndarray, cycles: list[np.ndarray]) -> np.ndarray:
    """Return the power and the heat fluxes of each cycle. They are infinite if it is unstable."""
    n, found = increments.shape[-1] - 1, []
    for cycle in cycles:
        maps = increments[cycle] + propagators.unchanged(n, len(machine.baths))
        total = period.composed([maps], np.ones(len(cycle)))
        moves = total[:n, :n]
        if machine.switchable and (cycle % machine.contacts == len(machine.baths)).all():
            fluxes = np.zeros(len(machine.baths))  # it never touches a bath
        elif np.abs(np.linalg.matrix_power(moves, 64)).max() > 1 / TOLERANCE:
            fluxes = np.full(len(machine.baths), np.inf)
        else:
            state = np.linalg.lstsq(np.eye(n) - moves, total[:n, n])[0]
            fluxes = total[n:] @ np.append(state, 1)
        found.append([machine.power(*fluxes), *fluxes])
    return np.array(found)
