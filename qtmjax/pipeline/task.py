"""What one agent is asked to do: one machine, one seed, and the weights that share it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from qtmjax.machines import black_box
from qtmjax.pipeline.settings import Settings
from qtmjax.problem import (
    MEANS,
    ActionSpace,
    Problem,
    action_space,
    natural_units,
    prices,
    scales_of,
)
from qtmjax.steps.efficiency import Constraint
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support import pytrees
from qtmjax.surrogate.survey import Waves

PURPOSES = (
    "surrogate", "agent", "explore", "measure", "fit", "calibrate", "wander", "act", "step",
    "replay", "draw", "rollout", "search", "sample",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Task:
    """Nothing in it has a physical unit."""

    space: ActionSpace
    c: Any  # the weights, in an array
    seed: Any
    scales: Any  # of the objectives; NaN where they are still to be measured
    stretch: Any  # log |du / dx|, for the paper's entropies
    machine: black_box.Simulator | None = None  # in its own units; absent for an apparatus
    waves: Waves | None = None  # the best that a survey measured, for each weight
    wave_returns: Any = 0.0  # of those waves, where the readings are clean
    limits: Limits = NO_LIMITS
    b: Any = None  # the price of fluctuations that goes with each c, if they are in play
    line: Any = None  # for the surrogate, where an apparatus has shown a slow control line
    constraint: Constraint | None = None  # where weights adapt; it gives each a least efficiency

    @classmethod
    def of(
        cls, problem: Problem, c: Any, seed: int, hold: int = 1, b: Any = None, **known: Any
    ) -> "Task":
        stretch = np.log(np.subtract(problem.u_max, problem.u_min) / 2).sum()
        count = MEANS + (b is not None)
        scales = scales_of(problem, count) / natural_units(problem, count)
        known = {"wave_returns": np.zeros(len(c))} | known
        known |= {
            "limits": Limits.of(problem).in_actions(hold),
            "b": None if b is None else np.array(b),
        }
        return cls(action_space(problem), np.array(c), seed, scales, stretch, **known)

    @property
    def prices(self) -> Any:
        """Of each objective, at each weight."""
        return self.prices_at(self.c)

    def prices_at(self, c: Any) -> Any:
        return prices(c, self.b, self.scales.shape[-1])

    @property
    def goals(self) -> Any:
        """The prices by which cycles are chosen. At a least efficiency, c is only the agent's."""
        if not self.constraint:
            return self.prices
        return self.prices_at(self.c + (self.constraint.least > 0) * (1 - self.c))

    def constraint_in(self, units: Any) -> Constraint | None:
        return self.constraint and self.constraint.in_units(units)

    def with_outputs(self, count: int) -> "Task":
        """Return it for a machine that also reads supplies, which count as a power does."""
        more = np.full(count - len(self.scales), self.scales[0])
        return dataclasses.replace(self, scales=np.append(self.scales, more))

    @property
    def step_cost(self) -> float:
        """Roughly the microseconds of one step on the machine."""
        return black_box.step_needs(self.machine)[0] if self.machine else 0

    @property
    def step_bytes(self) -> float:
        return black_box.step_needs(self.machine)[1] if self.machine else 0

    def in_float32(self) -> "Task":
        """Return the task as host arrays of the types that compiled stages take."""
        return dataclasses.replace(pytrees.with_floats(self, np.float32), seed=np.uint32(self.seed))

    def key(self, purpose: str, position: Array | int = 0) -> Array:
        """Return a key that depends only on the seed and on where in the pipeline it is used.

        Threefry only needs its keys to differ. Each `split` or `fold_in` would be one more loop to
        compile and to run.
        """
        words = self.seed, position * len(PURPOSES) + PURPOSES.index(purpose)
        data = jnp.stack([jnp.asarray(word).astype(jnp.uint32) for word in words])
        return random.wrap_key_data(data, impl="threefry2x32")


pytrees.register(Task, static=("space",))


def _register_settings() -> None:
    """Sizes and choices are static. Rates and counts of steps are traced, and compile nothing."""
    counts = {
        "steps",
        "random_steps",
        "first_update",
        "rounds",
        "generations",
        "chunk",
        "refit",
        "evaluations",
    }
    for table in Settings.__annotations__.values():
        kinds = table.__annotations__
        pytrees.register(table, [n for n in kinds if kinds[n] is not float and n not in counts])
    pytrees.register(Settings)


_register_settings()
