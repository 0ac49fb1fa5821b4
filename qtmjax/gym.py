"""Every machine as a Gymnasium environment, for trying other algorithms. Needs the `gym` extra.

Importing this module registers the built-in machines, as in "qtmjax/qubit-fridge-v0".
"""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium import spaces

from qtmjax import checks, precision, pytrees
from qtmjax.agent.space import Actions
from qtmjax.checks import InputError
from qtmjax.machines import catalogue
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.training import black_box

__all__ = ["MachineEnv"]

_step = jax.jit(
    lambda device, state, actions, seed: black_box.step(
        device, state, actions, jax.random.key(seed)
    )
)


class MachineEnv(gymnasium.Env):
    """A machine as a black box: the observation is the last `history` actions, oldest first.

    An action is the controls scaled to [-1, 1] or, where the bath is a choice, the pair
    (controls, bath) with 0, 1, 2 for hot, cold, none. The reward is the vector
    (P / p0, -Σ / sigma0), as MO-Gymnasium expects; with a weight `c` it is their scalar mix.
    An episode ends only if the machine is pumped until its heat fluxes overflow.
    """

    def __init__(
        self, machine: Machine | Noisy | str, c: float | None = None, history: int = 128
    ) -> None:
        device = as_noisy(catalogue.find(machine) if isinstance(machine, str) else machine)
        self.machine = black_box.with_scales(device.machine)
        self.c = None if c is None else checks.number("the weight c", c, least=0, most=1)
        self._device = pytrees.with_floats(device, np.float32)
        controls = spaces.Box(-1, 1, (self.machine.controls,), np.float32)
        baths = self.machine.baths if self.machine.switchable else 0
        self.action_space = spaces.Tuple((controls, spaces.Discrete(baths))) if baths else controls
        shape = (
            checks.whole_number("history", history, least=1, most=2**16),
            self.machine.controls + baths,
        )
        self.observation_space = spaces.Box(-1, 1, shape, np.float32)
        self.reward_space = spaces.Box(-np.inf, np.inf, (2,), np.float32)
        self.reward_dim = 2
        self._history = np.zeros(shape, np.float32)
        self._state: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        with precision.float32():
            self._state = black_box.start(self._device, 1)
        self._history = np.zeros_like(self._history)
        return self._history.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict]:
        if self._state is None:
            raise InputError("call reset() before step()")
        x, bath = action if self.machine.switchable else (action, 0)
        x = np.ravel(x).astype(np.float32).clip(-1, 1)
        if (
            len(x) != self.machine.controls
            or np.isnan(x).any()
            or bath not in range(self.machine.baths)
        ):
            raise InputError(f"the action {action!r} is not in {self.action_space}")
        actions: Any = Actions(x[None], np.array([bath], np.int32))  # type: ignore[arg-type]
        with precision.float32():
            self._state, measured = _step(
                self._device, self._state, actions, self.np_random.integers(2**31)
            )
        objectives = np.asarray(measured)[0] / np.array(
            [self.machine.p0, self.machine.sigma0], np.float32
        )
        one_hot = np.arange(self._history.shape[1] - len(x)) == bath
        self._history = np.vstack([self._history[1:], np.append(x, one_hot)])
        ran_away = not np.isfinite(objectives).all()
        objectives = np.zeros(2, np.float32) if ran_away else objectives
        reward = objectives if self.c is None else float(objectives @ [self.c, 1 - self.c])
        return self._history.copy(), reward, ran_away, False, {"objectives": objectives.copy()}


for _name in catalogue.BUILT_IN:
    # Gymnasium's passive checker warns of any reward that is a vector.
    gymnasium.register(
        f"qtmjax/{_name}-v0",
        "qtmjax.gym:MachineEnv",
        kwargs={"machine": _name},
        disable_env_checker=True,
    )
