"""What a machine and its controller agree on: the actions, and what heat fluxes are worth."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax import checks, pytrees
from qtmjax.checks import InputError

BATHS = ("hot", "cold", "none")
MODES = ("engine", "refrigerator")
POWERS_OF_ENERGY = {"beta_hot": -1, "beta_cold": -1, "dt": -1, "p0": 2, "sigma0": 1}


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
class Terms:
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

    def __post_init__(self) -> None:
        checks.one_of("mode", self.mode, MODES)
        for name, value in vars(self).items():
            if isinstance(value, int) and abs(value) >= 2**31:  # more than JAX takes as an integer
                object.__setattr__(self, name, float(value))
        if not isinstance(self.switchable, bool):
            raise InputError(f"switchable must be true or false, got {self.switchable!r}")
        self.require("beta_hot", "beta_cold", "dt", above=0)
        self.require(*(n for n in ("p0", "sigma0") if getattr(self, n) is not None), above=0)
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

    def objectives(self, heat_flux: Float[Array, "... 2"]) -> Float[Array, "... 2"]:
        """Turn (J_hot, J_cold) into the two things to maximise, (P, -Σ)."""
        j_hot, j_cold = heat_flux[..., 0], heat_flux[..., 1]
        return jnp.stack([self.power(j_hot, j_cold), -self.entropy_production(j_hot, j_cold)], -1)

    @property
    def carnot(self) -> float:
        """The largest efficiency, or coefficient of performance."""
        gap = self.beta_cold - self.beta_hot
        return gap / self.beta_cold if self.mode == "engine" else self.beta_hot / gap

    def terms(self) -> "Terms":
        """Return only these terms, with nothing of a subclass."""
        return Terms(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Terms)})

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


def terms_from(mode: str, switchable: bool, parameters: dict[str, Any]) -> Terms:
    """Return the terms of a stored machine, ignoring the rest of its parameters."""
    names = parameters.keys() & {field.name for field in dataclasses.fields(Terms)}
    return Terms(mode=mode, switchable=switchable, **{name: parameters[name] for name in names})


pytrees.register(Terms, static=("mode", "switchable"))
