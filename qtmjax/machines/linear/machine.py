"""A machine of your own, from any linear equation."""

import dataclasses
import hashlib
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax import baths as reservoirs
from qtmjax.machines.base import HeatFlux, Machine, State
from qtmjax.machines.counting import CountedPeriod, NoVarianceError
from qtmjax.machines.linear import batches, counting, reduction, tabulated, untabulated
from qtmjax.machines.linear.equation import Equation, sample_points
from qtmjax.machines.linear.generators import Generators
from qtmjax.machines.linear.model import WHOLE_SIZE, Model
from qtmjax.machines.linear.subspace import Subspace
from qtmjax.machines.linear.traced import Terms, differentiated_as
from qtmjax.machines.period import Period, Steps
from qtmjax.machines.properties import Properties
from qtmjax.problem import Action, Problem, known_values
from qtmjax.steps import affine
from qtmjax.steps.affine import StepMap
from qtmjax.support import checks, pytrees
from qtmjax.support.checks import InputError

GENERATORS_HELD = 17  # for each cause, in float64, while the subspace is sought
AS_A_CONTROL = "to differentiate by a parameter, make it a further control and hold that constant"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init=False)
class Linear(Machine):
    """dx/dt = (drift(u) + Σ generators[name](u)) x, over the baths in contact.

    x may be probabilities, moments with a constant 1 among them, or a density matrix as a vector.
    The heat flux out of a bath is (energy(u) - mu particles) · generators[name](u) x.

    Args:
        energy: the row whose product with x is the mean energy, or a function of `u` that gives it.
        generators: for each bath a matrix, a function of `u` that gives one, or None.
        start: the first x, whose probabilities add up to 1. Scores depend on it only through what
            is conserved.
        drift: the matrix that acts without any bath, in those forms.
        particles: the row that gives the number of particles, if a bath has a chemical potential.
        baths: two to eight `Bath`s by name. `beta_hot` and `beta_cold` are short for two of them.
        mode: "engine", "refrigerator" or "heat-pump".
        target: the bath that is cooled or heated; by default the coldest or the hottest.
        switchable: whether the bath is an action. Otherwise all are always coupled.
        u_min, u_max: numbers, or lists for several controls; `u` then is a vector.
        dt: the time for which each control is held.
        p0, sigma0: the units of the return. Those not given are measured from heat fluxes.

    Raises:
        InputError: if the sizes differ, nothing is conserved, a rate is negative, or a bath has no
            generator.

    Example:
        >>> def bath(beta):  # two states, which relax to their Gibbs probabilities
        ...     return lambda u: np.outer([1, np.exp(-beta * u)], [1, 1]) / (
        ...         1 + np.exp(-beta * u)
        ...     ) - np.eye(2)
        >>> engine = qtmjax.Linear(
        ...     energy=lambda u: [0, u], generators={"hot": bath(1), "cold": bath(2)}, start=[1, 0],
        ...     mode="engine", switchable=True, beta_hot=1, beta_cold=2, u_min=1, u_max=3, dt=0.5,
        ... )
        >>> round(qtmjax.evaluate(engine, qtmjax.Cycle([2, 1.5], ["hot", "cold"])).efficiency, 3)
        0.25
    """

    kind: ClassVar[type[Equation]] = Generators
    needed: ClassVar[tuple[str, ...]] = ("energy", "generators", "start")
    optional: ClassVar[tuple[str, ...]] = ("drift", "particles")

    switchable: bool = pytrees.static(False)
    name: str = pytrees.static("linear")  # type: ignore[misc]
    _model: Model = pytrees.static(None, repr=False)

    def __init__(
        self,
        *,
        energy: Any = None,
        generators: Mapping[str, Any] | None = None,
        start: Any = None,
        drift: Any = None,
        particles: Any = None,
        **problem: Any,
    ) -> None:
        given = {"energy": energy, "generators": generators, "start": start}
        self._make(given | {"drift": drift, "particles": particles}, problem)

    def _make(self, given: dict[str, Any], problem: dict[str, Any]) -> None:
        self._set_problem(problem)
        given = {name: value for name, value in given.items() if value is not None}
        old = self._model  # a copy made by `replace` brings one, and with it its compiled code
        equation = self._equation({n: v for n, v in given.items() if n in self._arguments()})
        if old is None or equation is not old.equation or given:
            start = self._start(equation, given)
            model = Model(equation, *start, self._conditions(), self._known_problem(), self.baths)
            object.__setattr__(self, "_model", model)
        conditions = self._conditions()
        if all(conditions) and (self._model is not old or conditions != old.checked):
            self._warn_unless_thermal()

    def _set_problem(self, arguments: dict[str, Any]) -> None:
        arguments = reservoirs.from_shorthand(arguments)
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        for name in arguments.keys() - defaults.keys():
            checks.one_of("argument", name, [*defaults, *self._arguments()])
        arguments = defaults | arguments
        if lacking := [name for name, v in arguments.items() if v is dataclasses.MISSING]:
            raise InputError(f"{type(self).__name__} needs {' and '.join(lacking)}")
        printable = "".join(c if c.isprintable() else " " for c in str(arguments["name"]))
        vars(self).update(arguments, name=" ".join(printable.split()))
        self.__post_init__()

    @classmethod
    def _arguments(cls) -> tuple[str, ...]:
        return cls.needed + cls.optional

    def _equation(self, given: dict[str, Any]) -> Equation:
        if self._model is not None:
            old, (low, high) = self._model.equation, self._conditions()[:2]
            if np.shape(self.u_min) != old.low.shape and self.needed[0] not in given:
                raise InputError(
                    f"the number of controls cannot change without the {self.needed[0]}"
                )
            wider = bool(low and high) and np.any((low < old.low) | (high > old.high))
            same_baths = [*self.baths.potentials.items()] == [*self._model.baths.potentials.items()]
            if same_baths and not given:
                ends = (np.asarray(end, float) for end in (self.u_min, self.u_max))
                if not wider or old.holds_over(*ends):
                    return old
            if old.given.keys() - given.keys():
                old.require_unchanged()
            given = old.given | given
        if set(self.needed) - given.keys():
            *first, last = self.needed
            raise InputError(f"{type(self).__name__} needs its {', '.join(first)} and {last}")
        try:
            return self.kind(given, self.baths.potentials, self.u_min, self.u_max)
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
            raise InputError(
                f"a {type(self).__name__} is checked and prepared on numbers, so it cannot be made "
                f"from values that JAX traces; {AS_A_CONTROL}"
            ) from error

    def _start(self, equation: Any, given: dict[str, Any]) -> tuple[np.ndarray, bool]:
        """Return the first state, and whether the user chose it."""
        return equation.start, True

    def _conditions(self) -> list[list[float]]:
        """Return the range and the temperatures, each empty while JAX is tracing it."""
        return [known_values(each) for each in (self.u_min, self.u_max, self.baths.betas)]

    def _known_problem(self) -> Problem | None:
        """Return the problem or, while JAX traces it, the one that the machine was made with."""
        if all(known_values(leaf) for leaf in jax.tree.leaves(self)):
            return self.problem()
        first = self._model.first_problem if self._model else None
        return first if first and first.switchable == self.switchable else None

    def replace(self, **changes: Any) -> Self:
        argument = self.needed[1]  # the one that has each bath's physics
        if changes.get(argument) is None and (entries := self._following(changes)):
            changes[argument] = dict(self._model.equation.given[argument]) | entries
        return super().replace(**changes)

    def _following(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the new physics of each bath that these changes reach, or refuse them."""
        argument, entries = self.needed[1], {}
        stated = {n: v for n, v in changes.items() if n == "baths" or n.startswith("beta_")}
        baths = reservoirs.from_shorthand({"baths": self.baths} | stated)["baths"] if stated else {}
        for name in (name for name in baths if name in self.baths):
            old, new = self.baths[name], baths[name]
            known = known_values(new.beta)
            if new is old or (known and known == known_values(old.beta) and new.mu == old.mu):
                continue
            entry = self._model.equation.given[argument][name]
            moved = self._moved(entry, new) if known and entry is not None else None
            if moved is None and entry is not None:
                raise InputError(
                    f"your functions do not follow the machine's temperatures or chemical "
                    f"potentials, so {argument}[{name!r}] would keep its old physics; give new "
                    f"{argument} too, or write a function that makes the machine and scan that"
                    + f"; {AS_A_CONTROL}"
                    * (not known)
                )
            entries[name] = moved
        return entries

    def _moved(self, entry: Any, bath: reservoirs.Bath) -> Any:
        """Return a bath's physics at another temperature and potential, if that is certain."""
        return None

    def _replaceable(self) -> list[str]:
        return [*super()._replaceable(), *(f"beta_{b}" for b in self.baths), *self._arguments()]

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return len(self._model.start) + 1

    @property
    def start_was_given(self) -> bool:
        return self._model.start_was_given

    @property
    def difference(self) -> float:
        equation = self._model.equation
        return self._model.kept("difference", equation.difference)

    @property
    def works_at_rest(self) -> bool:
        drifts = self._model.kept("works at rest", self._model.equation.works_at_rest)
        return super().works_at_rest or drifts

    def initial_state(self) -> State:
        return self._model.equation.unpacked(jnp.asarray(self._model.start.copy()))

    def evolve(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        equation = self._model.equation
        state, heat_flux = self._exact_step(equation.packed(state), u, contact, dt)
        return equation.unpacked(state), heat_flux

    def _exact_step(self, state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
        """Step a packed state. A slope by `u` comes from the rates where the terms have none."""
        model, equation = self._model, self._model.equation

        def by_terms(state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
            return equation.step(equation.traced(u), contact, dt, state)

        def by_rates(state: State, u: Any, contact: Array, dt: Any) -> tuple[State, HeatFlux]:
            u = jnp.asarray(u, jax.dtypes.canonicalize_dtype(float))
            return affine.apply(model.differentiable_step(u, contact, dt), state)

        if equation.has_true_slopes or equation.size > WHOLE_SIZE:
            return by_terms(state, u, contact, dt)
        step = differentiated_as(by_terms, lambda varying: by_rates if 1 in varying else by_terms)
        return step(state, jnp.asarray(u), contact, dt)

    def step(self, state: State, action: Action, dt: Any = None) -> tuple[State, HeatFlux]:
        """Return the state after one step, and each bath's mean heat flux during it.

        A batch of steps in float32 is looked up in a table, wherever that holds.
        """
        problem, equation = self._known_problem(), self._model.equation
        if dt is not None or state.dtype != np.float32 or problem is None:
            return super().step(state, action, dt)

        def exact(state: State, u: Array, bath: Array, dt: Array) -> tuple[State, HeatFlux]:
            return self._exact_step(state, u, self.contact(bath), dt)

        u, dt = (jnp.asarray(each, np.float32) for each in (action.u, self.dt))
        bath = jnp.asarray(self.bath_index(action.bath), np.int32)
        step = batches.with_table(exact, self._model, problem)
        state, heat_flux = step(equation.packed(state), u, bath, dt)
        return self._if_it_exists(action.bath, (equation.unpacked(state), heat_flux))

    def differentiable_steps(self, u: Array, bath: Array) -> tuple[StepMap, State]:
        def step_map(u: Array, contact: Array) -> StepMap:
            return self._model.differentiable_step(u, contact, self.dt)

        start = (
            jnp.asarray(self._model.start.copy()) + 0 * _labels(jnp.array(self.baths.betas)).sum()
        )
        return jax.vmap(step_map)(u, self.coupled(bath).astype(u.dtype)), start

    def properties(self, states: np.ndarray, u: Any) -> Properties:
        u = np.clip(u, self.u_min, self.u_max)
        return self._model.equation.properties(states, u, self.baths.betas)

    def period_map(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> Period:
        return self._model.period_map(self.problem(), *self._as_applied(u, bath), dt)

    def exact_steps(
        self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray, *, whole_state: bool = False
    ) -> Steps:
        steps = self._model.steps(self.problem(), *self._as_applied(u, bath), dt, whole_state)
        return steps._replace(to_state=self._model.equation.unpacking(steps.to_state))

    def counted_period(self, u: np.ndarray, bath: np.ndarray, dt: np.ndarray) -> CountedPeriod:
        return counting.counted_period(self._model, self.problem(), *self._as_applied(u, bath), dt)

    def _as_applied(self, u: np.ndarray, bath: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the controls, and a row for each step of whether each bath is in contact."""
        # A stored control may lie just outside the range, where a square root has no value.
        u = u.reshape(len(u), *self.control_shape).clip(self.u_min, self.u_max)
        return u, self.coupled(bath)

    @property
    def step_cost(self) -> float:
        return self._model.equation.step_needs(next(self._samples())[1], float(self.dt))[0]

    @property
    def bytes_to_prepare(self) -> float:
        return GENERATORS_HELD * (len(self.baths) + 1) * 8 * (len(self._model.start) + 1) ** 2

    @classmethod
    def _together_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        tables = []
        for machine in machines:
            tables.append(machine._tabulated(whole_state))
            if tables[-1] is None:
                return untabulated.alike(machines)
        return [*tabulated.alike(tables)]

    @classmethod
    def _countable_in_own_units(cls, machines: Sequence[Any], whole_state: bool) -> list[Machine]:
        return [*tabulated.alike([m._tabulated_with_moments(whole_state) for m in machines])]

    def _tabulated_with_moments(self, whole_state: bool) -> tabulated.Tabulated:
        found = tabulated.tabulate_counted(self._model, self.problem(), whole_state)
        if found is None:
            raise NoVarianceError(
                f"a price on fluctuations needs a table of the steps of {self.name}, and none fits "
                f"its {self.state_size} numbers and {self.controls} control(s); use fewer of "
                "either, a narrower range or a shorter dt, or leave b at 0 and evaluate the cycles"
            )
        return self._from_tables(self._start_in(found[2]), increments=found[0], moments=found[1])

    def _tabulated(self, whole_state: bool) -> tabulated.Tabulated | None:
        if not whole_state and (small := reduction.reduced(self._model, self.problem())):
            return self._from_tables(small[1], increments=small[0])
        found = tabulated.tabulate(self._model, self.problem(), "whole" if whole_state else "heard")
        return found and self._from_tables(self._start_in(found[1]), increments=found[0])

    def _start_in(self, space: Subspace) -> np.ndarray:
        return space.coordinates(self._model.start)

    def _from_tables(self, start: np.ndarray, **tables: Any) -> tabulated.Tabulated:
        one = np.ones(self.control_shape)
        return tabulated.Tabulated(**self._own_problem(-one, one), **tables, start=start)

    def fingerprint(self) -> str:
        arrays = jax.tree.leaves([terms for _, terms in self._samples()])
        sizes = [np.abs(array).sum() for array in arrays if array.size]
        sizes += [*self._model.start.round(6) + 0.0] if self.start_was_given else []
        return hashlib.sha256(" ".join(f"{size:.6g}" for size in sizes).encode()).hexdigest()[:12]

    def _samples(self) -> Iterator[tuple[Any, Terms]]:
        for u in self.control(sample_points(self.controls)):
            yield u, self._model.equation.at(u)

    def _warn_unless_thermal(self) -> None:
        wrong: dict[str, Any] = {}
        for u, terms in self._samples():
            moves_gibbs = self._model.equation.moves_gibbs(terms, self.baths.betas)
            for name in itertools.compress(self.baths, moves_gibbs):
                wrong.setdefault(name, u)
        for name, u in wrong.items():
            potential = " and its chemical potential" * self.baths.exchange_particles
            warnings.warn(
                f"the {name} bath does not thermalise at beta_{name} = {self.baths[name].beta:g}"
                f"{potential}: at u = {u} it moves the Gibbs state, so the entropy production may "
                "be wrong",
                stacklevel=4,
            )


@jax.custom_jvp
def _labels(betas: Array) -> Array:
    return betas


@_labels.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise InputError(
        "your functions do not follow the machine's temperatures, so there is no derivative by "
        f"those; {AS_A_CONTROL}"
    )


pytrees.register(Linear)
