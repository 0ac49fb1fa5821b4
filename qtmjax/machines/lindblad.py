"""A machine of your own, from a Hamiltonian and the jump operators of each bath."""

import dataclasses
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax import precision, pytrees
from qtmjax.checks import InputError
from qtmjax.machines import master_equation, operators, tabulated
from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.operators import COUPLED, Matrix, Operators
from qtmjax.machines.stretched import Stretched
from qtmjax.periodic import affine
from qtmjax.terms import POWERS_OF_ENERGY, Action, known_values

DENSE_LEVELS = 5  # up to here a step exponentiates the generator; above, it sums a series on ρ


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

    hamiltonian: dataclasses.InitVar[Any] = None
    jumps: dataclasses.InitVar[Mapping[str, Any] | None] = None
    switchable: bool = False
    name: str = "lindblad"  # type: ignore[misc]
    _model: "Model" = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self, hamiltonian: Any, jumps: Mapping[str, Any] | None) -> None:  # type: ignore[override]
        super().__post_init__()
        printable = "".join(c if c.isprintable() else " " for c in str(self.name))
        object.__setattr__(self, "name", " ".join(printable.split()))
        model = self._model  # a copy made by `replace` brings one, and with it its compiled code
        if model is None:
            self._build(hamiltonian, jumps)
        elif hamiltonian is not None or jumps is not None or self._outgrows(model):
            self._build(
                model.hamiltonian if hamiltonian is None else hamiltonian,
                model.jumps if jumps is None else jumps,
            )
        traced = not all(self._limits() + self._betas())
        if not traced and (self._model is not model or self._differs_from(model)):
            self._warn_unless_thermal()

    def _limits(self) -> list[list[float]]:
        return [known_values(self.u_min), known_values(self.u_max)]

    def _betas(self) -> list[list[float]]:
        return [known_values(self.beta_hot), known_values(self.beta_cold)]

    def _differs_from(self, model: "Model") -> bool:
        return (self._limits(), self._betas()) != (model.limits, model.betas)

    def _outgrows(self, model: "Model") -> bool:
        """Interpolated operators hold only on the range where they were sampled."""
        limits = self._limits()
        return model.operators.interpolated and all(limits) and limits != model.limits

    def _build(self, hamiltonian: Any, jumps: Any) -> None:
        if hamiltonian is None or jumps is None:
            raise InputError("Lindblad needs a hamiltonian and jumps")
        ready = operators.prepare(hamiltonian, jumps, self.terms())
        with precision.host_float64():
            h = np.asarray(ready(self.u_min)[0])
        start = master_equation.packed(_gibbs(h, self.beta_cold))
        model = Model(hamiltonian, jumps, ready, self._limits(), self._betas(), start)
        object.__setattr__(self, "_model", model)

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return len(self._model.start)

    @property
    def levels(self) -> int:
        return round((self.state_size + 1) ** 0.5)

    def initial_state(self) -> State:
        """Return equilibrium with the cold bath, at the lowest control."""
        return jnp.asarray(self._model.start.copy())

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

    @property
    def step_cost(self) -> float:
        h, hot, cold = (part[0] for part in self._model.operators.at(np.array([self.u_max], float)))
        products = 2 * (len(hot) + len(cold)) * self.levels**3
        if self.levels <= DENSE_LEVELS:
            return 80 + (products + 10 * self.levels**6) / 2000
        norm = np.abs(master_equation.from_lowest(h)).sum(0).max() * self.dt
        return float(80 + 14 * max(1, norm) * products / 2000)

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        tables = []
        for machine in machines:
            tables.append(machine._tabulated(whole_state))
            if tables[-1] is None:
                return _stretched(machines)
        return [*tabulated.alike(tables)]

    def _own_terms(self) -> dict[str, Any]:
        return vars(self.terms()) | self._in_units_of(self.dt, POWERS_OF_ENERGY)

    def _tabulated(self, whole_state: bool) -> tabulated.Tabulated | None:
        model, key = (
            self._model,
            repr((self._limits(), float(self.dt), self.switchable, whole_state)),
        )
        if key not in model.tables:
            model.tables[key] = tabulated.tabulate(
                model.operators, model.start, self.terms(), whole_state=whole_state
            )
        if model.tables[key] is None:
            return None
        increments, start = model.tables[key]
        terms, one = self._own_terms(), np.ones(self.control_shape)
        terms.update(u_min=-one, u_max=one)
        return tabulated.Tabulated(**terms, increments=increments, start=start)

    def fingerprint(self) -> str:
        sizes = (np.abs(array).sum() for _, found in self._samples() for array in found)
        return hashlib.sha256(" ".join(f"{size:.6g}" for size in sizes).encode()).hexdigest()[:12]

    def _coupled(self, u: Any, contact: Array) -> tuple[Matrix, Array, Array]:
        h, hot, cold = self._model.operators(u)
        return h, jnp.where(contact[0], hot, 0), jnp.where(contact[1], cold, 0)

    def _samples(self) -> list[tuple[Any, Any]]:
        with precision.host_float64():
            controls = operators.sample_controls(self)
            return [(u, jax.device_get(self._model.operators(u))) for u in controls]

    def _warn_unless_thermal(self) -> None:
        samples = self._samples()
        for i, bath in enumerate(COUPLED, 1):
            beta = getattr(self, f"beta_{bath}")
            if wrong := [u for u, found in samples if _moves_gibbs(found[0], found[i], beta)]:
                warnings.warn(
                    f"the {bath} bath does not thermalise at beta_{bath} = {beta:g}: at u = "
                    f"{wrong[0]} it moves the Gibbs state, so the entropy production may be wrong",
                    stacklevel=4,
                )


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All of a machine that is not a number. JAX holds it as static, equal only to itself."""

    hamiltonian: Any  # as given, like the jumps
    jumps: Any
    operators: Operators
    limits: list[list[float]]  # the range of the controls on which it was built
    betas: list[list[float]]
    start: Any
    tables: dict[str, Any] = dataclasses.field(default_factory=dict)


def _stretched(machines: Sequence[Lindblad]) -> list[Machine]:
    """Return the machines with exact steps, and operators in the units of the first."""
    first, model = machines[0], machines[0]._model
    low, high = np.asarray(first.u_min, float), np.asarray(first.u_max, float)
    centre, half, time = (high + low) / 2, (high - low) / 2, float(first.dt)
    key = repr((first._limits(), time))
    if key not in model.tables:
        moderate = model.operators.rescaled(centre, half, time)
        model.tables[key] = dataclasses.replace(model, operators=moderate, tables={})

    def converted(machine: Lindblad) -> Stretched:
        ends = {n: (getattr(machine, n) - centre) / half for n in ("u_min", "u_max")}
        inner = object.__new__(Lindblad)
        vars(inner).update(vars(machine) | machine._in_units_of(time, POWERS_OF_ENERGY) | ends)
        vars(inner).update(_model=model.tables[key])
        return Stretched(**machine._own_terms() | ends, inner=inner, cost=first.step_cost)

    return [converted(machine) for machine in machines]


def _gibbs(h: np.ndarray, beta: float) -> Any:
    energies, vectors = np.linalg.eigh(h)
    weights = np.exp(-beta * (energies - energies[0]))
    return (vectors * weights / weights.sum()) @ vectors.conj().T


def _moves_gibbs(h: np.ndarray, jumps: Any, beta: float) -> bool:
    gibbs = _gibbs(h, beta)
    change = np.abs(master_equation.dissipator(jumps, gibbs)).max()
    traffic = np.trace((jumps @ gibbs @ jumps.conj().mT).sum(0)).real
    return bool(change > 2e-3 * traffic + 1e-6 * np.abs(jumps).max() ** 2)


pytrees.register(Lindblad, static=("mode", "switchable", "name", "_model"))
