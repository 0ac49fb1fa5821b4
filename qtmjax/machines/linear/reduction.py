"""Balanced truncation of a large table of steps, for a machine that no symmetry makes small.

It keeps the directions of the state that both vary and move heat, by Gramians from random runs
(Lall, Marsden and Glavaški, Int. J. Robust Nonlinear Control 12, 519 (2002)). Only searches step
the result: scores stay exact.
"""

import dataclasses
from typing import Any

import numpy as np

from qtmjax.machines import period
from qtmjax.machines.linear import propagators
from qtmjax.machines.linear.tabulated import Tabulated

SIZES = (32, 48, 64, 96, 128, 192)  # tried in turn, up to half of the whole
WORTH_REDUCING = 96  # numbers in the state
TOLERANCE = 5e-3  # of the largest among the checked cycles, in the power and in each heat flux
RUNS, STEPS, SETTLING = 24, 400, 100
CYCLES, LONGEST_STROKE = 24, 8


def reduced(whole: Tabulated) -> Tabulated:
    """Return the smallest model that meets the tolerance on random cycles, or else the whole."""
    n, table, rng = whole.state_size, whole.increments, np.random.default_rng(0)
    if n <= WORTH_REDUCING:
        return whole
    increments = table.values.reshape(-1, *table.values.shape[-2:])  # by node and contact
    centre, right, left = _balanced(increments, whole.start, rng)
    cycles = [_strokes(rng, len(increments), int(rng.integers(2, 5))) for _ in range(CYCLES)]
    exact = _means(whole, increments, cycles)
    for size in (size for size in SIZES if 2 * size <= n):
        into = np.block([[right[:, :size], centre[:, None]], [np.zeros(size), 1]])
        moves, fluxes = np.split(increments @ into.astype(np.float32), [n], 1)
        smaller = np.concatenate([left[:size].astype(np.float32) @ moves, fluxes], 1)
        errors = np.abs(_means(whole, smaller, cycles) - exact)
        if (errors <= TOLERANCE * np.abs(exact).max(0)).all():
            values = smaller.reshape(*table.values.shape[:-2], *smaller.shape[1:])
            return dataclasses.replace(
                whole,
                increments=dataclasses.replace(table, values=values),
                start=left[:size] @ (whole.start - centre),
            )
    return whole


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


def _means(machine: Tabulated, increments: np.ndarray, cycles: list[np.ndarray]) -> np.ndarray:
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
