"""Every machine as a Gymnasium environment, for trying other algorithms. Needs the `gym` extra.

Importing this module registers the built-in machines, as in "qtmjax/qubit-fridge-v0".
"""

import dataclasses
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from jaxtyping import Array

from qtmjax.machines import catalogue
from qtmjax.machines.base import Machine
from qtmjax.machines.family import Family
from qtmjax.machines.noisy import Noisy
from qtmjax.machines.scales import with_scales
from qtmjax.problem import MEANS, SCALES, Action, prices
from qtmjax.steps.limits import Limits
from qtmjax.support import checks, defaults, precision, pytrees
from qtmjax.support.checks import InputError

__all__ = ["MachineEnv"]

EPISODE_STEPS = 1000  # machines forget their start within some tens, so it hardly counts in a mean
LONGEST_HISTORY = 2**16  # far beyond any machine's memory
FRAME_HEIGHT, FRAME_WIDTH = 128, 512  # in pixels; video codecs want multiples of 16
LINE_WIDTH = 3  # in pixels, to survive a video's compression
HOTTEST, COLDEST, UNCOUPLED = (250, 215, 150), (170, 205, 240), (225, 225, 225)  # colours

# Gymnasium's passive checker warns of any reward that is a vector.
_SINGLE: dict[str, Any] = {"entry_point": "qtmjax.gym:MachineEnv", "disable_env_checker": True}


@jax.jit
def _step(noisy: Noisy, state: Array, x: Array, bath: Array, seed: Array) -> tuple[Array, Array]:
    """Return the next state, and (P / p0, -Σ / sigma0) as measured."""
    machine = noisy.machine
    state, heat_flux = noisy.step(state, Action(machine.control(x), bath), jax.random.key(seed))
    return state, machine.objectives(heat_flux) / jnp.array(
        [getattr(machine, n) for n in SCALES[:MEANS]]
    )


class MachineEnv(gymnasium.Env):
    """A machine as a black box: the observation is the last `history` actions, oldest first.

    An action is the controls scaled to [-1, 1] or, where the bath is a choice, the pair
    (controls, bath) with the baths counted from 0, and none last. With `flat_actions` it is always
    one vector: the controls, and then a score for each bath, of which the highest wins.

    The reward is the vector (P / p0, -Σ / sigma0), as MO-Gymnasium expects; with a weight `c` it
    is their scalar mix. An episode terminates only if the machine is pumped until its heat fluxes
    overflow. `gymnasium.make` adds a time limit.
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        machine: Machine | Noisy | str,
        c: float | None = None,
        history: int = defaults.HISTORY,
        *,
        flat_actions: bool = False,
        render_mode: str | None = None,
    ) -> None:
        noisy = Family(catalogue.find(machine) if isinstance(machine, str) else machine).member({})
        if Limits.of(noisy.machine):
            raise InputError("an environment takes any action: leave out u_slew and bath_dwell")
        self.c = None if c is None else checks.number("the weight c", c, least=0, most=1)
        history = checks.whole_number("history", history, least=1, most=LONGEST_HISTORY)
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.machine = with_scales(noisy.machine)
        own = dataclasses.replace(noisy, machine=self.machine).in_own_units()
        self._noisy = pytrees.with_floats(own, np.float32)

        controls = self.machine.controls
        baths = self.machine.contacts if self.machine.switchable else 0
        if baths and not flat_actions:
            scaled = spaces.Box(-1, 1, (controls,), np.float32)
            self.action_space = spaces.Tuple((scaled, spaces.Discrete(baths)))
        else:
            self.action_space = spaces.Box(-1, 1, (controls + baths,), np.float32)
        self.observation_space = spaces.Box(-1, 1, (history, controls + baths), np.float32)
        self.reward_space = spaces.Box(-np.inf, np.inf, (MEANS,), np.float32)
        self.reward_dim = MEANS
        self._history = np.zeros((history, controls + baths), np.float32)
        self._state: Any = None

    @property
    def _cpu(self) -> jax.Device:
        """One step is far too little work for a round trip to an accelerator."""
        return precision.host()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        with precision.float32(), jax.default_device(self._cpu):
            self._state = jnp.asarray(self._noisy.machine.initial_state(), jnp.float32)
        self._history = np.zeros_like(self._history)
        return self._history.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict]:
        if self._state is None:
            raise InputError("call reset() before step()")
        try:
            x, bath = self._controls_and_bath(action)
        except (TypeError, ValueError):
            raise InputError(f"the action {action!r} is not in {self.action_space}") from None
        with precision.float32(), jax.default_device(self._cpu):
            self._state, measured = _step(
                self._noisy, self._state, x, bath, self.np_random.integers(2**31)
            )
        one_hot = np.arange(self._history.shape[1] - len(x)) == bath
        self._history = np.vstack([self._history[1:], np.append(x, one_hot)])
        objectives = np.array(measured)
        ran_away = not np.isfinite(objectives).all()
        objectives = np.zeros_like(objectives) if ran_away else objectives
        reward = objectives if self.c is None else float(objectives @ prices(self.c))
        return self._history.copy(), reward, ran_away, False, {"objectives": objectives.copy()}

    def render(self) -> Any:
        """Return the last action as text, or the observation as a picture, as the mode says."""
        if self.render_mode is None:
            return None
        x, one_hot = np.hsplit(self._history, [self.machine.controls])
        if self.render_mode == "rgb_array":
            return _picture(x, one_hot, self.machine.baths.betas)
        u = np.array2string(np.asarray(self.machine.control(x[-1].astype(float))), precision=4)
        names = self.machine.contact_names
        return f"u = {u}" + "".join(f", bath {names[i]}" for i in np.flatnonzero(one_hot[-1]))

    def _controls_and_bath(self, action: Any) -> tuple[np.ndarray, int]:
        """Raise TypeError or ValueError for what is no action. Controls are clipped to range."""
        if isinstance(self.action_space, spaces.Tuple):
            (x, bath), contacts = action, self.machine.contacts
            action = np.append(x, np.eye(contacts)[range(contacts).index(bath)])
        flat = np.asarray(action, np.float32).reshape(self._history.shape[1])
        if np.isnan(flat).any():
            raise ValueError
        x, scores = flat[: self.machine.controls], flat[self.machine.controls :]
        return x.clip(-1, 1), int(scores.argmax()) if scores.size else 0


def _picture(x: np.ndarray, one_hot: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """Draw the controls against time in black, on the colour of each step's bath."""
    steps = np.arange(FRAME_WIDTH) * len(x) // FRAME_WIDTH
    frame = np.full((FRAME_HEIGHT, FRAME_WIDTH, 3), 255, np.uint8)
    colours = np.linspace(HOTTEST, COLDEST, len(betas))[betas.argsort(stable=True).argsort()]
    for coupled, colour in zip(one_hot[steps].T, [*colours, UNCOUPLED], strict=False):
        frame[:, coupled > 0] = colour
    tops = np.rint((1 - x[steps].T) / 2 * (FRAME_HEIGHT - LINE_WIDTH)).astype(int)
    for row in range(LINE_WIDTH):
        frame[tops + row, np.arange(FRAME_WIDTH)] = 0
    return frame


class _Copies(SyncVectorEnv):
    """What `gymnasium.make_vec` returns: its own class has no room for rewards that are vectors."""

    def __init__(
        self, num_envs: int, autoreset_mode: Any = AutoresetMode.NEXT_STEP, **options: Any
    ) -> None:
        count = checks.whole_number("num_envs", num_envs, least=1)
        single = EnvSpec("qtmjax/machine-v0", **_SINGLE)
        super().__init__(
            [lambda: gymnasium.make(single, **options)] * count, autoreset_mode=autoreset_mode
        )
        self.reward_space = self.envs[0].get_wrapper_attr("reward_space")
        if options.get("c") is None:
            self._rewards = np.zeros((count, *self.reward_space.shape))


class _Spec(EnvSpec):
    """Offers `_Copies` only without a weight, since with it `make_vec` refuses any wrappers."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._options = self.kwargs  # `make_vec` detaches these, and adds its own arguments to them

    @property
    def vector_entry_point(self) -> Any:
        return "qtmjax.gym:_Copies" if self._options.get("c") is None else None

    @vector_entry_point.setter
    def vector_entry_point(self, _: Any) -> None:
        pass


for _name in catalogue.BUILT_IN:
    _id, _options = f"qtmjax/{_name}-v0", {"machine": _name}
    gymnasium.registry[_id] = _Spec(
        _id, max_episode_steps=EPISODE_STEPS, kwargs=_options, **_SINGLE
    )
