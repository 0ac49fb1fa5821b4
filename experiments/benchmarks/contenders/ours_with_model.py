"""`optimize`, on one seed after another. Each weight keeps its best cycle."""

import itertools
from collections.abc import Sequence

import numpy as np

import qtmjax
from experiments import common
from experiments.benchmarks.contenders import Attempts
from qtmjax.machines.base import Machine
from qtmjax.search.evolution import ASCENT_STEPS
from qtmjax.settings.tables import RefinementSettings
from qtmjax.support import defaults

SIZES = RefinementSettings()
# Where periods are longer, the population is that much smaller.
STEPS_IN_A_GENERATION = SIZES.population * ASCENT_STEPS * defaults.LONGEST_PERIOD
SEEDS_APART = 1000  # so that two runs share no search


def attempts(machine: Machine, weights: Sequence[float], seed: int) -> Attempts:
    steps, best = 0, np.zeros(len(weights))
    for each in itertools.count(seed * SEEDS_APART):
        front = qtmjax.optimize(machine, weights, seed=each, progress=False)
        steps += front.run["settings"]["generations"] * STEPS_IN_A_GENERATION
        best = np.maximum(best, common.returns(front, "gradient")[:, 0])
        yield steps, best.tolist
