"""A machine of your own, from a Hamiltonian and the jump operators of each bath."""

import dataclasses
import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax import precision, pytrees
from qtmjax.machines import master_equation, operators
from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.operators import COUPLED, Matrix, Operators
from qtmjax.periodic import affine
from qtmjax.terms import Action, known_values

DENSE_LEVELS = 5  # up to here a step exponentiates the generator; above, it sums a series on ρ


class Jumps(dict):
    """The operators of each bath. Equal only to itself, so that JAX can hold it as static."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return self is other


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Lindblad(Machine):
    """dρ/dt = -i[H(u), ρ] + Σ (A ρ A† - {A†A, ρ} / 2), over the jumps A(u) of the baths in contact.

    Args:
        hamiltonian: a function of `u` that gives a matrix.
        jumps: for "hot" and for "cold", a function of `u` that gives a list of matrices, each
            with the square root of its rate. Constants need no function.
        mode: "engine" or "refrigerator".
        switchable: whether the bath is an action. Otherwise both are always coupled.
        u_min, u_max: numbers, or lists for several controls; `u` then is a vector.
        p0, sigma0: the units of the return. Those not given are measured from heat fluxes.
    """

    hamiltonian: Any = dataclasses.field(repr=False)
    jumps: Mapping[str, Any] = dataclasses.field(repr=False)
    switchable: bool = False
    name: str = "lindblad"  # type: ignore[misc]
    _prepared: "Prepared | None" = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self,
            "name",
            " ".join("".join(c if c.isprintable() else " " for c in str(self.name)).split()),
        )
        old = self._prepared
        numbers = [known_values(v) for v in (self.u_min, self.u_max, self.beta_hot, self.beta_cold)]
        # A copy with other numbers keeps its operators, and with them its compiled code.
        same = old is not None and old.hamiltonian is self.hamiltonian and old.jumps is self.jumps
        if same and old and (old.numbers == numbers or not all(numbers)):
            return
        with jax.ensure_compile_time_eval():
            ready = operators.prepare(self.hamiltonian, self.jumps, self.terms())
            if not (same and old and ready.series is None):
                with precision.host_float64():
                    h = ready(next(operators.sample_controls(self)))[0]
                    start = np.asarray(master_equation.packed(_gibbs(h, self.beta_cold)))
                held = (
                    Held(self.hamiltonian)
                    if not isinstance(self.hamiltonian, Held)
                    else self.hamiltonian
                )
                prepared = Prepared(held, Jumps(self.jumps), ready, numbers, start)
                vars(self).update(_prepared=prepared, hamiltonian=held, jumps=prepared.jumps)
            self._warn_unless_thermal()

    @property
    def _model(self) -> "Prepared":
        assert self._prepared is not None
        return self._prepared

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return len(self._model.start)

    @property
    def levels(self) -> int:
        return round((self.state_size + 1) ** 0.5)

    def initial_state(self) -> State:
        """Return equilibrium with the cold bath, at the lowest control."""
        return jnp.asarray(self._model.start)

    def density_matrix(self, state: State) -> Matrix:
        return master_equation.unpacked(state, self.levels)

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        with jax.default_matmul_precision("highest"):
            terms = self._coupled(u, contact)
            if self.levels <= DENSE_LEVELS:
                return affine.apply(master_equation.dense_step(*terms, dt), state)
            rho, heat_flux = master_equation.taylor_step(*terms, dt, self.density_matrix(state))
            return master_equation.packed(rho), heat_flux

    def step_map(self, action: Action, dt: Any = None) -> affine.StepMap:
        with jax.default_matmul_precision("highest"):
            terms = self._coupled(action.u, self.contact(action.bath))
            return master_equation.dense_step(*terms, self.dt if dt is None else dt)

    def fingerprint(self) -> str:
        with precision.host_float64():
            found = [self._model.operators(u) for u in operators.sample_controls(self)]
            sizes = [float(jnp.abs(array).sum()) for array in jax.tree.leaves(found)]
        return hashlib.sha256(" ".join(f"{size:.6g}" for size in sizes).encode()).hexdigest()[:12]

    def _coupled(self, u: Any, contact: Array) -> tuple[Matrix, Array, Array]:
        h, hot, cold = self._model.operators(jnp.asarray(u))
        return h, jnp.where(contact[0], hot, 0), jnp.where(contact[1], cold, 0)

    def _warn_unless_thermal(self) -> None:
        with precision.host_float64():
            samples = [
                (u, self._model.operators(jnp.asarray(u))) for u in operators.sample_controls(self)
            ]
            for i, (bath, beta) in enumerate(
                zip(COUPLED, (self.beta_hot, self.beta_cold), strict=True)
            ):
                for u, (h, *jumps) in samples:
                    gibbs = _gibbs(h, beta)
                    change = jnp.abs(master_equation.dissipator(jumps[i], gibbs)).max()
                    traffic = jnp.trace((jumps[i] @ gibbs @ jumps[i].conj().mT).sum(0)).real
                    if change > 2e-3 * traffic + 1e-6 * jnp.abs(jumps[i]).max() ** 2:
                        warnings.warn(
                            f"the {bath} bath does not thermalise at beta_{bath} = {beta:g}: at "
                            f"u = {u} it moves the Gibbs state, so Σ may be wrong",
                            stacklevel=4,
                        )
                        break


@dataclasses.dataclass(frozen=True, eq=False)
class Held:
    """The Hamiltonian as given. Equal only to itself, which an array or a Qobj is not."""

    given: Any

    def __call__(self, u: Any) -> Any:
        return operators.at(self.given, u)


@dataclasses.dataclass(frozen=True, eq=False)
class Prepared:
    hamiltonian: Held
    jumps: Jumps
    operators: Operators
    numbers: list[list[float]]  # the range and temperatures at which they were checked
    start: np.ndarray


def _gibbs(h: Matrix, beta: float) -> Matrix:
    energies, vectors = jnp.linalg.eigh(h)
    return (vectors * jax.nn.softmax(-beta * energies)) @ vectors.conj().T


pytrees.register(
    Lindblad, static=("mode", "switchable", "name", "hamiltonian", "jumps", "_prepared")
)
