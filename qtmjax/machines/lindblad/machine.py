"""A machine of your own, from a Hamiltonian and the jump operators of each bath."""

import dataclasses
import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.counting import CountedPeriod, NoVarianceError
from qtmjax.machines.lindblad import batches, counting, forms, master_equation, tabulated
from qtmjax.machines.lindblad.master_equation import Matrix
from qtmjax.machines.lindblad.model import Model
from qtmjax.machines.lindblad.operators import COUPLED, Operators, active, sample_points
from qtmjax.machines.lindblad.subspace import Subspace
from qtmjax.machines.lindblad.traced import CallBack, Triple
from qtmjax.machines.lindblad.untabulated import Untabulated
from qtmjax.machines.period import Period
from qtmjax.periodic import affine
from qtmjax.problem import Action, Problem, known_values
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError

CALL_BACK_COST = 300  # microseconds, for operators that are asked of Python at every step
GENERATORS_HELD = 50  # in float64, while the subspace is sought
OFF_BALANCE = 2e-3  # of a bath's traffic: rates typed with three digits must still pass as thermal
FROZEN = 1e-6  # of its largest rate, where the traffic is round-off because nothing is excited


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Lindblad(Machine):
    """dρ/dt = -i[H(u), ρ] + Σ (A ρ A† - {A†A, ρ} / 2), over the jumps A(u) of the baths in contact.

    Args:
        hamiltonian: a function of `u` that gives a matrix, or QuTiP's list [H0, [H1, f]].
        jumps: for "hot" and for "cold", a list of matrices, each with the square root of its rate,
            or None. The list, or any entry of it, may be a function of `u`.
        rho0: the initial state, as a ket or a density matrix. By default it is equilibrium with
            the cold bath at `u_min`. Scores depend on it only if something is conserved.
        mode: "engine" or "refrigerator".
        switchable: whether the bath is an action. Otherwise both are always coupled.
        u_min, u_max: numbers, or lists for several controls; `u` then is a vector.
        p0, sigma0: the units of the return. Those not given are measured from heat fluxes.
    """

    hamiltonian: dataclasses.InitVar[Any] = None
    jumps: dataclasses.InitVar[Mapping[str, Any] | None] = None
    rho0: dataclasses.InitVar[Any] = None
    switchable: bool = False
    name: str = "lindblad"  # type: ignore[misc]
    _model: Model = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self, hamiltonian: Any, jumps: Mapping[str, Any] | None, rho0: Any) -> None:  # type: ignore[override]
        super().__post_init__()
        printable = "".join(c if c.isprintable() else " " for c in str(self.name))
        object.__setattr__(self, "name", " ".join(printable.split()))
        old = self._model  # a copy made by `replace` brings one, and with it its compiled code
        operators = self._operators(hamiltonian, jumps)
        if old is None or operators is not old.operators or rho0 is not None:
            if rho0 is not None:
                start = master_equation.packed(forms.density_matrix("rho0", rho0, operators.levels))
            elif old is None or (hamiltonian is not None and not old.start_was_given):
                h = operators.at(operators.low)[0]
                start = master_equation.packed(_gibbs(h, self.beta_cold))
            else:
                start = old.start
            if len(start) != operators.levels**2 - 1:
                raise InputError("the new hamiltonian has other levels: give rho0 again")
            given = rho0 is not None or (old is not None and old.start_was_given)
            model = Model(operators, start, given, self._conditions(), self._known_problem())
            object.__setattr__(self, "_model", model)
        conditions = self._conditions()
        if all(conditions) and (self._model is not old or conditions != old.checked):
            self._warn_unless_thermal()

    def _conditions(self) -> list[list[float]]:
        """Return the range and the temperatures, each empty while JAX is tracing it."""
        return [known_values(getattr(self, n)) for n in ("u_min", "u_max", "beta_hot", "beta_cold")]

    def _known_problem(self) -> Problem | None:
        """Return the problem or, while JAX traces it, the one that the machine was made with."""
        if all(known_values(leaf) for leaf in jax.tree.leaves(self.problem())):
            return self.problem()
        first = self._model.first_problem if self._model else None
        return first if first and first.switchable == self.switchable else None

    def _operators(self, hamiltonian: Any, jumps: Any) -> Operators:
        if self._model is not None:
            old, (low, high) = self._model.operators, self._conditions()[:2]
            if np.shape(self.u_min) != old.low.shape and hamiltonian is None:
                raise InputError("the number of controls cannot change without the hamiltonian")
            # Functions that JAX cannot trace were prepared only for the range that they had.
            known = bool(low and high)
            wider = known and not old.traceable and np.any((low < old.low) | (high > old.high))
            if hamiltonian is None and jumps is None and not wider:
                return old
            if hamiltonian is None or jumps is None:
                old.require_unchanged()
            hamiltonian = old.hamiltonian if hamiltonian is None else hamiltonian
            jumps = old.jumps if jumps is None else jumps
        if hamiltonian is None or jumps is None:
            raise InputError("Lindblad needs a hamiltonian and jumps")
        return Operators(hamiltonian, jumps, self.u_min, self.u_max)

    def _replaceable(self) -> list[str]:
        return [*super()._replaceable(), "hamiltonian", "jumps", "rho0"]

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return len(self._model.start)

    @property
    def levels(self) -> int:
        return self._model.operators.levels

    @property
    def start_was_given(self) -> bool:
        return self._model.start_was_given

    def initial_state(self) -> State:
        """Return `rho0`, or equilibrium with the cold bath at the lowest control."""
        return jnp.asarray(self._model.start.copy())

    def density_matrix(self, state: State) -> Matrix:
        return master_equation.unpacked(state, self.levels)

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        return master_equation.step(self._model.operators.traced(u), contact, dt, state)

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        """Return the state after one step, and the mean (J_hot, J_cold) during it.

        A batch of steps in float32 is looked up in a table, wherever that holds.
        """
        problem = self._known_problem()
        if dt is not None or state.dtype != np.float32 or problem is None:
            return super().step(state, action, dt)

        def exact(state: State, u: Array, bath: Array, dt: Array) -> tuple[State, HeatFlux]:
            return Machine.step(self, state, Action(u, bath), dt)

        u, dt = (jnp.asarray(each, np.float32) for each in (action.u, self.dt))
        bath = jnp.asarray(self.bath_index(action.bath), np.int32)
        return batches.with_table(exact, self._model, problem)(state, u, bath, dt)

    def step_map(self, action: Action, dt: Any = None) -> affine.StepMap:
        operators, contact = self._model.operators.traced(action.u), self.contact(action.bath)
        return master_equation.step_map(operators, contact, self.dt if dt is None else dt)

    def period_map(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> Period:
        return self._model.period_map(self.problem(), *self._as_applied(u, bath), dt)

    def counted_period(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> CountedPeriod:
        return counting.counted_period(self._model, self.problem(), *self._as_applied(u, bath), dt)

    def _as_applied(self, u: np.ndarray, bath: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the controls, and a row for each step of whether (hot, cold) are in contact."""
        contact = (bath[:, None] == np.arange(2)) | (not self.switchable)
        # A stored control may lie just outside the range, where a square root has no value.
        return u.reshape(len(u), *self.control_shape).clip(self.u_min, self.u_max), contact

    @property
    def step_cost(self) -> float:
        _, (h, hot, cold) = next(self._samples())
        norm = np.abs(master_equation.from_lowest(h)).sum(0).max() * self.dt
        return master_equation.step_cost(self.levels, len(hot) + len(cold), float(norm))

    @property
    def bytes_to_prepare(self) -> float:
        return GENERATORS_HELD * 8 * self.levels**4

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        tables = []
        for machine in machines:
            tables.append(machine._tabulated(whole_state))
            if tables[-1] is None:
                return _untabulated(machines)
        return [*tabulated.alike(tables)]

    @classmethod
    def _countable_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        return [*tabulated.alike([m._tabulated_with_moments(whole_state) for m in machines])]

    def _tabulated_with_moments(self, whole_state: bool) -> tabulated.Tabulated:
        found = tabulated.tabulate_counted(self._model, self.problem(), whole_state)
        if found is None:
            raise NoVarianceError(
                f"a price on fluctuations needs a table of the steps of {self.name}, and none fits "
                f"its {self.levels} levels and {self.controls} control(s); use fewer of either, "
                "a narrower range or a shorter dt, or leave b at 0 and evaluate the cycles"
            )
        return self._from_tables(found[2], increments=found[0], moments=found[1])

    def _tabulated(self, whole_state: bool) -> tabulated.Tabulated | None:
        found = tabulated.tabulate(self._model, self.problem(), "whole" if whole_state else "heard")
        return found and self._from_tables(found[1], increments=found[0])

    def _from_tables(self, space: Subspace, **tables: Any) -> tabulated.Tabulated:
        one, start = np.ones(self.control_shape), space.coordinates(self._model.start)
        return tabulated.Tabulated(**self._own_problem(-one, one), **tables, start=start)

    def fingerprint(self) -> str:
        sizes = [np.abs(array).sum() for _, found in self._samples() for array in found]
        sizes += [*self._model.start.round(6) + 0.0] if self.start_was_given else []
        return hashlib.sha256(" ".join(f"{size:.6g}" for size in sizes).encode()).hexdigest()[:12]

    def _samples(self) -> Iterator[tuple[Any, Triple]]:
        for u in self.control(sample_points(self.controls)):
            yield u, self._model.operators.at(u)

    def _warn_unless_thermal(self) -> None:
        wrong: dict[str, Any] = {}
        for u, (h, *baths) in self._samples():
            for bath, jumps in zip(COUPLED, baths, strict=True):
                if _moves_gibbs(h, active(jumps[None])[0], getattr(self, f"beta_{bath}")):
                    wrong.setdefault(bath, u)
        for bath, u in wrong.items():
            warnings.warn(
                f"the {bath} bath does not thermalise at beta_{bath} = "
                f"{getattr(self, f'beta_{bath}'):g}: at u = {u} it moves the Gibbs state, so the "
                "entropy production may be wrong",
                stacklevel=4,
            )


def _untabulated(machines: Sequence[Lindblad]) -> list[Machine]:
    """Return the machines with exact steps, on operators that cover the ranges of them all."""
    if len({machine._model.operators for machine in machines}) > 1:
        return [_untabulated([machine])[0] for machine in machines]
    low = np.min([machine.u_min for machine in machines], axis=0).astype(float)
    high = np.max([machine.u_max for machine in machines], axis=0).astype(float)
    first, centre, half = machines[0], np.array((high + low) / 2), np.array((high - low) / 2)
    operators = first._model.kept(
        ("operators", low.tolist(), high.tolist(), float(first.dt)),
        lambda: first._model.operators.rescaled(centre, half, float(first.dt)),
    )
    cost = first.step_cost + CALL_BACK_COST * isinstance(operators, CallBack)
    jumps = sum(map(len, next(first._samples())[1][1:]))
    return [
        Untabulated(
            **m._own_problem((m.u_min - centre) / half, (m.u_max - centre) / half),
            operators=operators,
            duration=m.dt / first.dt,
            start=m._model.start,
            cost=cost,
            jumps=jumps,
        )
        for m in machines
    ]


def _gibbs(h: np.ndarray, beta: float) -> Any:
    energies, vectors = np.linalg.eigh(h)
    weights = np.exp(-float(beta) * (energies - energies[0]))
    return (vectors * weights / weights.sum()) @ vectors.conj().T


def _moves_gibbs(h: np.ndarray, jumps: np.ndarray, beta: float) -> bool:
    gibbs = _gibbs(h, beta)
    change = np.abs(master_equation.dissipator(jumps, gibbs)).max()
    traffic = np.trace(master_equation.decay(jumps) @ gibbs).real
    return bool(change > OFF_BALANCE * traffic + FROZEN * np.abs(jumps).max(initial=0) ** 2)


pytrees.register(Lindblad, static=("mode", "switchable", "name", "_model"))
