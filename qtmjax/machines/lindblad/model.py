"""All of a Lindblad machine that is not a number, and its exact steps in float64 on the host."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import numpy as np

from qtmjax.machines import period
from qtmjax.machines.lindblad import master_equation
from qtmjax.machines.lindblad.master_equation import Rates
from qtmjax.machines.lindblad.operators import Operators, active, sample_points
from qtmjax.machines.lindblad.subspace import LeakError, Subspace
from qtmjax.machines.lindblad.traced import Triple
from qtmjax.problem import Problem

Result = TypeVar("Result")

MOST_SEARCHES = 3  # for a subspace, each with a control at which the one before leaked
WHOLE_LEVELS = 8  # up to here, scoring the whole state is quicker than finding a subspace
CONSERVED = 1e-12  # a singular value of the generator, against its largest
SLOW = 1e-5  # a smaller one belongs to rates that a subspace could mistake for round-off
FASTEST = 100  # over dt: a faster rate belongs to a far level, or to a bath that is instant
MOST_KEPT = 256  # tables and subspaces of one model, as for the machines of a grid


class LeakAtError(Exception):
    """The subspace does not hold at the control that is the argument."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """JAX holds this as static, and equal only to itself. Copies of a machine share it."""

    operators: Operators
    start: np.ndarray
    start_was_given: bool
    checked: Any  # the range and the temperatures at which its baths were checked
    first_problem: (
        Problem | None
    )  # of the machine that it was made for, unless JAX was tracing them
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

    def rates_by_cause(self, space: Subspace, u: np.ndarray) -> Iterator[list[Rates]]:
        """Yield the rates due to the Hamiltonian and to each bath, for blocks of the controls."""
        for part, (h, hot, cold) in self.operators.blocks(u):
            causes = master_equation.rates_by_cause(h, active(hot), active(cold))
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

    def coupled_operators(
        self, u: np.ndarray, contact: np.ndarray
    ) -> Iterator[tuple[slice, Triple]]:
        """Yield parts of the steps, each with its Hamiltonians and the jumps that act in it."""
        for steps, (h, *baths) in self.operators.blocks(u):
            hot, cold = (
                active(active(jumps) * contact[steps, i, None, None, None])
                for i, jumps in enumerate(baths)
            )
            yield steps, (h, hot, cold)

    def period_map(
        self, problem: Problem, u: np.ndarray, contact: np.ndarray, dt: np.ndarray
    ) -> period.Period:
        """Return the period of these steps. `contact` has a row (hot, cold) for each."""

        def within(space: Subspace) -> period.Period:
            turns = []

            def blocks() -> Iterator[np.ndarray]:
                for steps, operators in self.coupled_operators(u, contact):
                    rates = _restricted(space, master_equation.rates(*operators), u[steps])
                    rates[:, :-2] *= dt[steps, None, None]
                    turns.append(np.abs(rates[:, :-2]).max((1, 2)).sum())
                    yield master_equation.increment(rates) + master_equation.unchanged(space.size)

            step_map = period.composed(blocks(), dt)
            hides = space.size < len(self.start) and bool(self._relaxation[-1] <= CONSERVED)
            return period.Period(
                step_map, len(u) + sum(turns), space.coordinates(self.start), hides
            )

        if self.operators.levels <= WHOLE_LEVELS or any(
            CONSERVED < size < SLOW for size in self._relaxation
        ):
            return within(Subspace.whole(len(self.start)))
        return self.in_subspace(problem, within)

    @functools.cached_property
    def _relaxation(self) -> np.ndarray:
        """The singular values of all the rates together. A conserved quantity gives a zero."""
        causes = (rates[:-2, :-1] for rates in self._samples(self.operators.sample_controls))
        sizes = np.linalg.svd(sum(r / (np.abs(r).max() or 1) for r in causes), compute_uv=False)
        return sizes / (sizes[0] or 1)


def _restricted(space: Subspace, rates: Rates, u: np.ndarray) -> Rates:
    try:
        return space.restricted(rates)
    except LeakError as leak:
        raise LeakAtError(u[leak.args[0]]) from None
