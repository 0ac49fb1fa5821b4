"""Playing runs of fixed actions, in float64 on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.steps.actions import Actions
from qtmjax.support import compiling, precision, pytrees

# One call plays so many steps of so many runs, so that it compiles once. Runs that share their
# actions share the work of finding each step too.
STEPS, RUNS, RUNS_IN_STEP = 64, 32, 256


class Player:
    """Plays a black box or a `Steps`, holds each action for `hold` steps, and counts the steps.

    Passing states back stands for playing their past again. Nobody looks inside those of a box.
    """

    def __init__(self, system: Any, hold: int = 1, seed: Any = 0) -> None:
        self.system, self.hold = pytrees.with_floats(system, np.float64), hold
        self.rng, self.steps = np.random.default_rng(seed), 0
        with precision.host_float64():
            self.start = np.asarray(jax.jit(type(system).initial_state)(self.system))

    def __call__(self, actions: Actions, repeats: int = 1) -> np.ndarray:
        """Return the outputs of runs from the start, steps by runs, as the mean of the repeats."""
        return np.divide(sum(self.play(actions)[1] for _ in range(repeats)), repeats)

    def play(
        self, actions: Actions, states: np.ndarray | None = None, stretch: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the last states and the outputs. One run of actions may serve all the states.

        Each action lasts `stretch` times as long as usual.
        """
        hold, (steps, runs) = self.hold * stretch, actions.bath.shape
        states = np.tile(self.start, (runs, 1)) if states is None else states
        shared = runs != len(states)
        width = RUNS_IN_STEP if shared else RUNS

        def some_runs(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = pytrees.pick(actions, np.s_[:, [0] if shared else some])
            ends, outputs = self._played(states[some], own, hold)
            if hold > 1:
                outputs = outputs.reshape(steps, hold, width, -1).mean(1)
            return ends, outputs.swapaxes(0, 1)

        ends, outputs = pytrees.in_blocks(some_runs, np.arange(len(states)), width)
        self.steps += steps * hold * len(states)
        return ends, np.ascontiguousarray(outputs.swapaxes(0, 1))

    def _played(self, states: Any, actions: Actions, hold: int) -> tuple[np.ndarray, np.ndarray]:
        (steps, runs), blocks = actions.bath.shape, []
        x, bath = actions.x.astype(float), actions.bath.astype(int)
        noise = np.zeros((STEPS, runs, self.system.draws))
        with precision.host_float64():
            for first in range(0, steps * hold, STEPS):
                count = min(STEPS, steps * hold - first)
                times = (first + np.arange(STEPS).clip(max=count - 1)) // hold
                self.rng.standard_normal(out=noise[:count])
                inputs = Actions(x[times], bath[times]), noise
                states, found = _block()(self.system, states, inputs, count)
                blocks.append(np.asarray(found)[:count])
        return np.asarray(states), np.concatenate(blocks)


@functools.cache
def _block() -> Any:
    def block(system: Any, states: Array, inputs: Any, count: int) -> tuple[Array, Array]:
        def advance(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, outputs = system.step(carry[0], *pytrees.pick(inputs, t))
            return states, carry[1].at[t].set(outputs)

        outputs = jnp.zeros((STEPS, len(states), len(system.units)))
        return jax.lax.fori_loop(0, count, advance, (states, outputs))

    return compiling.jit(block, "cpu")
