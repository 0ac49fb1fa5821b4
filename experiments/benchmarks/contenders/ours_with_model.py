"""The search of `optimize`, generation by generation. It goes on past its own convergence."""

import functools
from collections.abc import Sequence

import jax

from experiments.benchmarks.contenders import Attempts, returns_of
from qtmjax.cycles import gradient
from qtmjax.machines.base import Machine
from qtmjax.preferences import Preferences
from qtmjax.support import defaults


def attempts(machine: Machine, weights: Sequence[float], seed: int) -> Attempts:
    asked, longest = Preferences.checked(weights, None, None, ()), defaults.LONGEST_PERIOD
    search = gradient.Search(machine, asked, longest, seed, jax.devices()[0])
    steps = search.population * gradient.ASCENT_STEPS * longest
    while True:
        search.advance()
        yield search.generations * steps, functools.partial(_returns, search, weights)


def _returns(search: gradient.Search, weights: Sequence[float]) -> list[float]:
    leaders = [next(iter(cycles), None) for cycles in search.shortlists()]
    return returns_of(search.machine, leaders, weights)
