"""Full counting statistics of a linear machine, to second order, in float64 on the host.

Each jump is counted with the heat that it takes from its bath. With Q the count, a `Moments`
matrix takes (state, 1) to three parts, one below the other: (state, 1) again, the means of Q times
each of those, and the mean of Q². Generators have the same layout.
"""

import functools
from collections.abc import Iterator

import numpy as np

from qtmjax.machines import period
from qtmjax.machines.counting import CountedPeriod, Noise
from qtmjax.machines.linear.exponential import expm1
from qtmjax.machines.linear.model import Model
from qtmjax.machines.linear.propagators import moves
from qtmjax.machines.linear.subspace import LeakError, support_of
from qtmjax.problem import Problem

Moments = np.ndarray  # with 2 m + 1 rows and m columns, and any leading axes


def counted_period(
    model: Model, problem: Problem, u: np.ndarray, contact: np.ndarray, dt: np.ndarray
) -> CountedPeriod:
    """Count through these steps. `contact` has a row over the baths for each.

    The model's subspace will not do: the noise depends on more of the state than the fluxes do.
    Only the numbers that stay exactly zero are left out.
    """
    u, contact, dt = _joined(u, contact, dt)
    support = counted_support(model, problem, u, contact)
    m = support.sum() + 1
    unchanged = np.pad(np.eye(m), ((0, m + 1), (0, 0)))
    total, roundings = unchanged, len(u)
    for steps, rates in _generators(model, problem, u, contact):
        rates = _on_support(support, rates) * dt[steps, None, None]
        roundings += np.abs(rates[:, : support.sum()]).max((1, 2)).sum()
        total = _after(period.product(expm1(rates, _after) + unchanged, _after), total)
    step_map = np.vstack([total[: support.sum()], total[-2]])
    return CountedPeriod(
        period.Period(step_map, roundings, model.start[support]), functools.partial(_noise, total)
    )


def counted_support(
    model: Model, problem: Problem, u: np.ndarray, contact: np.ndarray
) -> np.ndarray:
    """Return which numbers of the state, or of its covariance, these steps can move from zero."""
    n = len(model.start)
    links = np.zeros((2 * n + 3, n + 1), bool)
    for _, rates in _generators(model, problem, u, contact):
        links |= rates.any(0)
    return support_of(model.start, links[:n] | links[n + 1 : -2])


def step_moments(
    model: Model, problem: Problem, support: np.ndarray, u: np.ndarray, contact: np.ndarray
) -> np.ndarray:
    """Return for each step the rows that give the means of Q times the state, and of Q².

    Q counts in 1 / dt. Raises `LeakError` if a step leaves the support.
    """
    dt, n, found = float(problem.dt), support.sum(), []
    units = np.repeat([dt, dt**2, dt**3], [n + 1, n + 1, 1])[:, None]
    for _, rates in _generators(model, problem, u, contact):
        moments = expm1(_on_support(support, rates) * units, _after)
        found.append(np.delete(moments[:, n + 1 :], n, axis=1))
    return np.concatenate(found)


def _on_support(support: np.ndarray, rates: Moments) -> Moments:
    columns = np.append(support, True)
    rows = np.concatenate([columns, columns, [True]])
    rates = rates[..., columns]
    if (leaks := rates[:, ~rows].any((1, 2))).any():
        raise LeakError(leaks.argmax())
    return rates[:, rows]


def _joined(u: np.ndarray, contact: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, ...]:
    """Make one step of each action that is held for several."""
    actions = np.column_stack([u, contact])
    firsts = np.flatnonzero(np.append(True, np.diff(actions, axis=0).any(1)))
    return u[firsts], contact[firsts], np.add.reduceat(dt, firsts)


def _generators(
    model: Model, problem: Problem, u: np.ndarray, contact: np.ndarray
) -> Iterator[tuple[slice, Moments]]:
    """Yield parts of the steps, each with its generators."""
    for steps, terms in model.equation.blocks(u):
        tilted = model.equation.counting_rates(u[steps], terms, contact[steps], problem)
        plain = moves(model.equation.rates(terms, contact[steps]))
        yield steps, np.concatenate([plain, np.zeros_like(plain[:, :1]), tilted], 1)


def _after(later: Moments, earlier: Moments) -> Moments:
    """Multiply: the counts add, so their moments follow Leibniz's rule."""
    m = later.shape[-1]
    first, second = earlier[..., m:-1, :], earlier[..., -1:, :]
    found = later @ earlier[..., :m, :]
    found[..., m:-1, :] += later[..., :m, :] @ first
    found[..., -1:, :] += 2 * later[..., -2:-1, :] @ first + later[..., m - 1 : m, -1:] * second
    return found


def _noise(moments: Moments, state: np.ndarray) -> Noise:
    end, first, (second,) = np.split(moments @ np.append(state, 1), [len(state) + 1, -1])
    heat = first[-1]
    return Noise((first - heat * end)[:-1], second - heat**2)
