"""All of a linear machine that is not a number, and its exact steps in float64 on the host."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.baths import Baths
from qtmjax.machines import period
from qtmjax.machines.linear import propagators
from qtmjax.machines.linear.equation import Equation, sample_points
from qtmjax.machines.linear.propagators import Rates, moves
from qtmjax.machines.linear.subspace import LeakError, Subspace
from qtmjax.problem import Problem

Result = TypeVar("Result")

MOST_SEARCHES = 3  # for a subspace, each with a control at which the one before leaked
WHOLE_SIZE = 63  # numbers: up to here, scoring the whole state is quicker than finding a subspace
CONSERVED = 1e-12  # a singular value of the generator, against its largest
SLOW = 1e-5  # a smaller one belongs to rates that a subspace could mistake for round-off
FASTEST = 100  # over dt: a faster rate belongs to a far level, or to a bath that is instant
MOST_KEPT = 256  # tables and subspaces of one model, as for the machines of a grid


class LeakAtError(Exception):
    """The subspace does not hold at the control that is the argument."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """JAX holds this as static, and equal only to itself. Copies of a machine share it."""

    equation: Equation
    start: np.ndarray
    start_was_given: bool
    checked: Any  # the range and the temperatures at which its baths were checked
    first_problem: Problem | None  # of the machine that it was made for, unless JAX traced it
    baths: Baths  # whose names and chemical potentials are in the equation
    _kept: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def kept(self, key: Any, make: Callable[[], Result]) -> Result:
        """Return what `make` gives, from the first time that this key was asked for."""
        name = repr(key)
        if name not in self._kept:
            self._kept[name] = make()
            if len(self._kept) > MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        return self._kept[name]

    def differentiable_step(self, u: Any, contact: Any, dt: Any) -> Any:
        """Return the map of one step in JAX, with true derivatives."""
        time = float(self.first_problem.dt) if self.first_problem else 1.0
        with jax.core.eval_context():
            by_cause = self.kept(("rates", time), lambda: self.equation.differentiable_rates(time))
        rates, ratio = (by_cause(u) * jnp.append(1, contact)[:, None, None]).sum(0), dt / time
        scaled = jnp.vstack([moves(rates) * ratio, propagators.fluxes(rates) * ratio**2])
        return propagators.step_map(scaled, jnp.asarray(dt, u.dtype))

    def rates_by_cause(self, space: Subspace, u: np.ndarray) -> Iterator[list[Rates]]:
        """Yield the rates without any bath and of each, for blocks of the controls."""
        for part, terms in self.equation.blocks(u):
            causes = self.equation.rates_by_cause(terms)
            yield [_restricted(space, rates, u[part]) for rates in causes]

    def _samples(self, u: np.ndarray) -> list[Rates]:
        blocks = self.rates_by_cause(Subspace.whole(len(self.start)), u)
        return [rates for causes in blocks for batch in causes for rates in batch]

    def in_subspace(
        self, problem: Problem, work: Callable[[Subspace], Result], *, all_seen: bool = False
    ) -> Result:
        """Do some work in the smallest subspace that holds at every control that it meets."""
        controls = list(problem.control(sample_points(problem.controls)))
        fastest = FASTEST / float(problem.dt)

        def search() -> Subspace:
            samples = self._samples(np.array(controls))
            return Subspace.smallest(self.start, samples, fastest, all_seen=all_seen)

        for _ in range(MOST_SEARCHES):
            try:
                return work(self.kept((np.array(controls).tolist(), fastest, all_seen), search))
            except LeakAtError as leak:
                controls += leak.args
        return work(Subspace.whole(len(self.start)))

    def period_map(
        self, problem: Problem, u: np.ndarray, contact: np.ndarray, dt: np.ndarray
    ) -> period.Period:
        """Return the period of these steps. `contact` has a row over the baths for each."""

        def within(space: Subspace) -> period.Period:
            roundings: list[np.ndarray] = []
            step_map = period.composed(self._maps(space, u, contact, dt, roundings), dt)
            hides = space.size < len(self.start) and bool(self._relaxation[-1] <= CONSERVED)
            start = space.coordinates(self.start)
            return period.Period(step_map, sum(map(np.sum, roundings)), start, hides)

        if len(self.start) <= WHOLE_SIZE or self._has_slow_rates:
            return within(Subspace.whole(len(self.start)))
        return self.in_subspace(problem, within)

    def steps(
        self, problem: Problem, u: np.ndarray, contact: np.ndarray, dt: np.ndarray, all_seen: bool
    ) -> period.Steps:
        def within(space: Subspace) -> period.Steps:
            roundings: list[np.ndarray] = []
            maps = np.concatenate(list(self._maps(space, u, contact, dt, roundings)))
            to_state = np.zeros((len(self.start), space.size + 1))
            to_state[space.support] = space.seen @ np.column_stack([space.reached, space.origin])
            start = space.coordinates(self.start)
            return period.Steps(maps, np.concatenate(roundings), to_state, start)

        if self._has_slow_rates:
            return within(Subspace.whole(len(self.start)))
        return self.in_subspace(problem, within, all_seen=all_seen)

    def _maps(
        self, space: Subspace, u: np.ndarray, contact: np.ndarray, dt: np.ndarray, roundings: list
    ) -> Iterator[np.ndarray]:
        """Yield the maps of the steps in blocks, and append the roundings that they hold."""
        unchanged = propagators.unchanged(space.size, contact.shape[1])
        for steps, terms in self.equation.blocks(u):
            rates = _restricted(space, self.equation.rates(terms, contact[steps]), u[steps])
            moves(rates)[:] *= dt[steps, None, None]
            roundings.append(1 + np.abs(moves(rates)).max((1, 2)))
            yield propagators.increment(rates) + unchanged

    @property
    def _has_slow_rates(self) -> bool:
        return any(CONSERVED < size < SLOW for size in self._relaxation)

    @functools.cached_property
    def _relaxation(self) -> np.ndarray:
        """The singular values of all the rates together. A conserved quantity gives a zero."""
        causes = (moves(rates)[:, :-1] for rates in self._samples(self.equation.sample_controls))
        sizes = np.linalg.svd(sum(r / (np.abs(r).max() or 1) for r in causes), compute_uv=False)
        return sizes / (sizes[0] or 1)


def _restricted(space: Subspace, rates: Rates, u: np.ndarray) -> Rates:
    try:
        return space.restricted(rates)
    except LeakError as leak:
        raise LeakAtError(u[leak.args[0]]) from None
