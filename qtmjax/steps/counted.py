"""Steps whose third output is minus the growth of the power's variance."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.problem import MEANS
from qtmjax.steps import affine, table
from qtmjax.steps.actions import Candidate
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees


@dataclasses.dataclass(frozen=True)
class CountedSteps(Steps):
    """The lookup has zeros for that output, since it is quadratic in the state.

    With Q the heat that a step counts towards the power, `moments` gives the means of Q times the
    next state and of Q², as coefficients of the state's `terms`.
    """

    moments: Any = None
    factors: Any = None  # from the first output to Q, and from a variance to the third

    def limit_cycle(self, cycle: Candidate, doublings: int = 0) -> affine.LimitCycle:
        """A cycle fixes its states, and so the noise of each step. That drives the covariance of
        the state with the count, which moves as a change of the state does: a second limit cycle.
        """
        n, steps = self.order, self.at(cycle.x, cycle.bath)
        means = affine.limit_cycle(steps, cycle.period, self.start, 1, doublings=doublings)
        change, outputs = affine.apply(steps, means.states)
        heat, by_state = outputs[:, :1] * self.factors[0], steps[:, n : n + 1, :n] * self.factors[0]

        def moments(x: Array, bath: Array, state: Array) -> Array:
            coefficients = self.moments(x, bath)
            return (coefficients * terms(state, coefficients.shape[1])[None]).sum(-1)

        noise = jax.vmap(moments)(cycle.x, cycle.bath, means.states)
        noise -= heat * jnp.hstack([means.states + change, heat])
        driven = jnp.concatenate(
            [jnp.hstack([steps[:, :n, :n], 2 * by_state]), noise[..., None]], -1
        )
        growth = affine.limit_cycle(driven, cycle.period, 0 * self.start, doublings=doublings).mean[
            0
        ]
        return means._replace(mean=means.mean.at[MEANS].set(growth * self.factors[1]))

    def coarse(self, order: int | None = None) -> Self:
        moments, on_host = self.moments, table.on_host(self.moments, self.space)
        entries = on_host(np.zeros((1, self.space.controls)))[0, 0].size
        if cells := table.cells_for(self.space, entries):
            moments = table.linear(on_host, self.space.controls, cells)
        return Steps.coarse(dataclasses.replace(self, moments=moments), order)


pytrees.register(CountedSteps)


def terms(state: Any, count: int) -> Any:
    """Return (state, 1) or, if more terms are wanted, its products in pairs.

    Moments are affine in probabilities or a density matrix. In other states they may be quadratic.
    """
    whole = state.__array_namespace__().append(state, 1)
    first, second = np.triu_indices(len(whole))
    return whole if count == len(whole) else whole[first] * whole[second]
