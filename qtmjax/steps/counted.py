"""Counting the heat Q that makes up the power, for its variance.

The past enters the variance of the count only through its covariance with the state, which moves
as a change of the state does. Each step adds noise to both. That follows from the step's moments:
the means of Q times the next state and of Q², as coefficients of the `terms` of the state.
"""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from qtmjax.problem import MEANS
from qtmjax.steps import affine, table
from qtmjax.steps.actions import Candidate
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees


@dataclasses.dataclass(frozen=True)
class CountedSteps(Steps):
    """The third output is minus the growth of the variance. The lookup has zeros for it."""

    moments: Any = None
    factors: Any = None  # from the first output to Q, and from a variance to the third

    def limit_cycle(self, cycle: Candidate) -> affine.LimitCycle:
        """The covariance has a limit cycle of its own."""
        n, steps = self.order, self.at(cycle.x, cycle.bath)
        means = affine.limit_cycle(steps, cycle.period, self.start, 1)
        counting = steps[:, : n + 1].at[:, n].multiply(self.factors[0])
        moments = jax.vmap(self.moments)(cycle.x, cycle.bath)
        driven = covariance_steps(counting, moments, means.states)
        growth = affine.limit_cycle(driven, cycle.period, 0 * self.start).mean
        return means._replace(mean=means.mean.at[MEANS].set(growth[0] * self.factors[1]))

    def coarse(self, order: int | None = None) -> Self:
        moments, on_host = self.moments, table.on_host(self.moments, self.space)
        entries = on_host(np.zeros((1, self.space.controls)))[0, 0].size
        if cells := table.cells_for(self.space, entries):
            moments = table.linear(on_host, self.space.controls, cells)
        return Steps.coarse(dataclasses.replace(self, moments=moments), order)


pytrees.register(CountedSteps)


def covariance_steps(steps: Any, moments: Any, states: Any) -> Any:
    """Return the steps of the covariance, whose one output is the growth of the variance.

    The one output of `steps` is Q, and they begin in these `states`.
    """
    xp, n = pytrees.library(steps, states), states.shape[-1]
    change, heat = affine.apply(steps, states)
    noise = (moments * terms(states, moments.shape[-1])[..., None, :]).sum(-1)
    noise -= heat * xp.concatenate([states + change, heat], -1)
    carried = xp.concatenate([steps[..., :n, :n], 2 * steps[..., n:, :n]], -2)
    return xp.concatenate([carried, noise[..., None]], -1)


def terms(states: Any, count: int) -> Any:
    """Return (state, 1) or, if more terms are wanted, its products in pairs.

    Moments are affine in probabilities or a density matrix. In other states they may be quadratic.
    """
    xp = pytrees.library(states)
    whole = xp.concatenate([states, xp.ones_like(states[..., :1])], -1)
    if count == whole.shape[-1]:
        return whole
    first, second = np.triu_indices(whole.shape[-1])
    return whole[..., first] * whole[..., second]
