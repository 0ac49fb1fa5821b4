"""The optimal control problem: the baths, the actions allowed, and the objectives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax.support import checks, pytrees
from qtmjax.support.aliases import ReleasedAttributes
from qtmjax.support.checks import InputError

BATHS = ("hot", "cold", "none")
MODES = ("engine", "refrigerator")


class Objective(NamedTuple):
    """Something to maximise. The return is the sum of price × value / scale over those in play."""

    name: str  # of its learning curve
    label: str  # of that curve's axis
    scale: str  # the field of `Problem` that is its unit in the return
    heats: int  # it is an energy to this power, per time
    is_cost: bool  # whether no cycle can make it positive
    value: Callable[..., Any]  # of the problem and the readings, in which it is linear
    price: Callable[[Any, Any], Any]  # at the weight c and the price b of fluctuations


OBJECTIVES: tuple[Objective, ...] = (
    Objective(
        name="power",
        label=r"$\langle P \rangle / P_0$",
        scale="p0",
        heats=1,
        is_cost=False,
        value=lambda problem, j_hot, j_cold, *_: problem.power(j_hot, j_cold),
        price=lambda c, b: (1 - b) * c,
    ),
    Objective(
        name="minus_entropy",
        label=r"$-\langle \Sigma \rangle / \Sigma_0$",
        scale="sigma0",
        heats=0,
        is_cost=True,
        value=lambda problem, j_hot, j_cold, *_: -problem.entropy_production(j_hot, j_cold),
        price=lambda c, b: (1 - b) * (1 - c),
    ),
    Objective(
        name="minus_variance",
        label=r"$-\Delta P / \Delta P_0$",
        scale="variance0",
        heats=2,
        is_cost=True,
        value=lambda problem, j_hot, j_cold, growth: -growth,
        price=lambda c, b: b,
    ),
)
# As many objectives are in play as a step has readings: J_hot and J_cold, and where fluctuations
# have a price, the rate at which the variance of the work grows.
FLUXES = 2
SCALES = tuple(objective.scale for objective in OBJECTIVES)
POWERS_OF_ENERGY = {"beta_hot": -1, "beta_cold": -1, "dt": -1} | {
    objective.scale: objective.heats + 1 for objective in OBJECTIVES
}


class ActionSpace(NamedTuple):
    controls: int
    baths: int  # 1 where the bath is not a choice


class Action(NamedTuple):
    """A control `u`, and the bath in contact where that is a choice.

    The bath is a name or, inside `jit`, its index in ("hot", "cold", "none").
    """

    u: Any
    bath: Any = None


def known_values(value: Any) -> list[Any]:
    """Return the numbers in a parameter, or none while JAX is tracing it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return []
    return np.ravel(np.asarray(value, object)).tolist()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem(ReleasedAttributes):
    """All that may be known of a machine without looking inside it."""

    mode: str
    switchable: bool
    beta_hot: float
    beta_cold: float
    u_min: Any
    u_max: Any
    dt: float
    p0: float | None = None
    sigma0: float | None = None
    variance0: float | None = None
    u_slew: Any = None  # the most that `u` may move from one step to the next
    bath_dwell: int | None = None  # the fewest steps from one change of bath to the next

    def __post_init__(self) -> None:
        checks.one_of("mode", self.mode, MODES)
        for name, value in vars(self).items():
            if isinstance(value, int) and abs(value) >= 2**31:  # more than JAX takes as an integer
                object.__setattr__(self, name, float(value))
        if not isinstance(self.switchable, bool):
            raise InputError(f"switchable must be true or false, got {self.switchable!r}")
        self.require("beta_hot", "beta_cold", "dt", above=0)
        self.require(*(n for n in SCALES if getattr(self, n) is not None), above=0)
        for name in ("u_min", "u_max"):
            for value in known_values(getattr(self, name)):
                checks.number(name, value)
        if np.shape(self.u_min) != np.shape(self.u_max) or np.ndim(self.u_min) > 1:
            raise InputError("u_min and u_max must be two numbers, or two lists of one length")
        if np.size(self.u_min) == 0:
            raise InputError("u_min and u_max are empty: a machine needs a control")
        for name in ("u_min", "u_max"):
            if isinstance(getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.array(getattr(self, name), float))
        for low, high in (("beta_hot", "beta_cold"), ("u_min", "u_max")):
            values = known_values(getattr(self, low)), known_values(getattr(self, high))
            for a, b in zip(*values, strict=False):
                if a >= b:
                    raise InputError(f"{low} must be less than {high}, got {a:.10g} and {b:.10g}")
        self._check_limits()

    def _check_limits(self) -> None:
        if self.u_slew is not None:
            known = [checks.number("u_slew", v, above=0) for v in known_values(self.u_slew)]
            if np.shape(self.u_slew) not in ((), self.control_shape):
                raise InputError("u_slew must be one number, or one for each control")
            if isinstance(self.u_slew, list | tuple):
                object.__setattr__(self, "u_slew", np.array(known))
        if self.bath_dwell is not None:
            if not self.switchable:
                raise InputError("bath_dwell needs a machine whose bath is an action")
            if known_values(self.bath_dwell):
                checks.whole_number("bath_dwell", self.bath_dwell, least=1)

    def require(self, *names: str, **bounds: float) -> None:
        """Check that these parameters are single numbers within the bounds."""
        for name in names:
            if not isinstance(getattr(self, name), jax.core.Tracer):
                checks.number(name, getattr(self, name), **bounds)

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape of `u`: () for one control given as a number."""
        return np.shape(self.u_min)

    @property
    def controls(self) -> int:
        return int(np.prod(self.control_shape))

    @property
    def baths(self) -> int:
        """The number of discrete actions."""
        return len(BATHS) if self.switchable else 1

    def control(self, x: Any) -> Any:
        """Turn scaled controls, on [-1, 1] along a last axis, into `u`."""
        x = x.reshape(x.shape[:-1] + self.control_shape)
        return (self.u_min + (self.u_max - self.u_min) * (x + 1) / 2).clip(self.u_min, self.u_max)

    def power(self, j_hot: Any, j_cold: Any) -> Any:
        """Return the work done by an engine, or the heat drawn by a refrigerator, per time."""
        return j_hot + j_cold if self.mode == "engine" else j_cold

    def entropy_production(self, j_hot: Any, j_cold: Any) -> Any:
        return -self.beta_hot * j_hot - self.beta_cold * j_cold

    def objectives(self, heat_flux: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Turn (J_hot, J_cold) into the things to maximise, (P, -Σ). A third reading adds one."""
        readings = [heat_flux[..., i] for i in range(heat_flux.shape[-1])]
        return jnp.stack([each.value(self, *readings) for each in OBJECTIVES[: len(readings)]], -1)

    @property
    def carnot(self) -> float:
        """The largest efficiency, or coefficient of performance."""
        gap = self.beta_cold - self.beta_hot
        return gap / self.beta_cold if self.mode == "engine" else self.beta_hot / gap

    def problem(self) -> "Problem":
        """Return only the problem, with nothing of a subclass."""
        return Problem(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Problem)})

    def _in_units_of(self, time: float, powers: dict[str, int]) -> dict[str, Any]:
        """Return the parameters that have these powers of energy, with `time` as the unit."""
        values = {name: getattr(self, name) for name in powers}
        return {
            name: None if value is None else float(value) / float(time) ** -powers[name]
            for name, value in values.items()
        }

    def parameters(self) -> dict[str, Any]:
        """Return every numerical parameter, as plain numbers and lists."""
        leaves = jax.tree.leaves_with_path(self)
        return {path[0].name: np.asarray(leaf, float).tolist() for path, leaf in leaves}

    def as_dict(self) -> dict[str, Any]:
        """Return the arguments of `terms_from`, ready for JSON."""
        return {"mode": self.mode, "switchable": self.switchable, "parameters": self.parameters()}


def action_space(problem: Problem) -> ActionSpace:
    return ActionSpace(problem.controls, problem.baths)


def prices(c: Any, b: Any = None) -> Any:
    """Return the price of each objective in play, along a last axis. `b` is shaped like `c`."""
    xp = jnp if isinstance(c, jax.Array) else np
    in_play = OBJECTIVES[:FLUXES] if b is None else OBJECTIVES
    return xp.stack([objective.price(c, 0 if b is None else b) for objective in in_play], -1)


def scales_of(problem: Problem, count: int = FLUXES) -> np.ndarray:
    """Return the scale of each objective, or NaN where it is still to be measured."""
    return np.array([getattr(problem, name) for name in SCALES[:count]], float)


def natural_units(problem: Problem, count: int = FLUXES) -> Any:
    """Return what counts as 1 in each objective behind the wall: k T_hot / dt for a power."""
    xp = jnp if isinstance(problem.dt, jax.core.Tracer) else np
    return xp.stack([1 / problem.beta_hot**each.heats / problem.dt for each in OBJECTIVES[:count]])


def problem_from(mode: str, switchable: bool, parameters: dict[str, Any]) -> Problem:
    """Return the problem of a stored machine, ignoring the rest of its parameters."""
    names = parameters.keys() & {field.name for field in dataclasses.fields(Problem)}
    return Problem(mode=mode, switchable=switchable, **{name: parameters[name] for name in names})


pytrees.register(Problem, static=("mode", "switchable"))
