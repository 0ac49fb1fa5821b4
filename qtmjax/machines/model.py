"""All of a Lindblad machine that is not a number, and its exact steps in float64 on the host."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import numpy as np

from qtmjax.machines import master_equation, period
from qtmjax.machines.master_equation import Rates
from qtmjax.machines.operators import Operators, active, sample_points
from qtmjax.machines.subspace import LeakError, Subspace
from qtmjax.terms import Terms

Result = TypeVar("Result")

MOST_SEARCHES = 3  # for a subspace, each with a control at which the one before leaked
WHOLE_LEVELS = 8  # up to here, scoring the whole state is quicker than finding a subspace
CONSERVED = 1e-12  # a singular value of the generator, against its largest
MOST_KEPT = 256  # tables and subspaces of one model, as for the machines of a grid


class _LeakAtError(Exception):
    """The subspace does not hold at the control that is the argument."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """JAX holds this as static, and equal only to itself. Copies of a machine share it."""

    operators: Operators
    start: np.ndarray
    start_was_given: bool
    checked: Any  # the range and the temperatures at which its baths were checked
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

    def _at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        h, hot, cold = self.operators.at(u)
        return h, active(hot), active(cold)

    def rates_by_cause(self, space: Subspace, u: np.ndarray) -> list[Rates]:
        """Return the rates due to the Hamiltonian and to each bath, at a block of controls."""
        return [_restricted(space, r, u) for r in master_equation.rates_by_cause(*self._at(u))]

    def in_subspace(self, terms: Terms, work: Callable[[Subspace], Result]) -> Result:
        """Do some work in the smallest subspace that holds at every control that it meets."""
        whole, controls = (
            Subspace.whole(len(self.start)),
            list(terms.control(sample_points(terms.controls))),
        )

        def search() -> Subspace:
            samples = [r[0] for u in controls for r in self.rates_by_cause(whole, np.array([u]))]
            return Subspace.smallest(self.start, samples)

        for _ in range(MOST_SEARCHES):
            try:
                return work(self.kept(np.array(controls).tolist(), search))
            except _LeakAtError as leak:
                controls += leak.args
        return work(whole)

    def period_map(
        self, terms: Terms, u: np.ndarray, contact: np.ndarray, dt: np.ndarray
    ) -> period.Period:
        """Return the period of these steps. `contact` has a row (hot, cold) for each."""

        def within(space: Subspace) -> period.Period:
            turns = []

            def blocks() -> Iterator[np.ndarray]:
                for first in range(0, len(u), self.operators.block):
                    steps = slice(first, first + self.operators.block)
                    h, *baths = self._at(u[steps])
                    coupled = (
                        jumps * contact[steps, i, None, None, None] for i, jumps in enumerate(baths)
                    )
                    rates = _restricted(space, master_equation.rates(h, *coupled), u[steps])
                    rates[:, :-2] *= dt[steps, None, None]
                    turns.append(np.abs(rates[:, :-2]).max((1, 2)).sum())
                    yield master_equation.increment(rates) + master_equation.unchanged(space.size)

            step_map = period.composed(blocks(), dt)
            hides = space.size < len(self.start) and self._conserves
            return period.Period(
                step_map, len(u) + sum(turns), space.coordinates(self.start), hides
            )

        if self.operators.levels <= WHOLE_LEVELS:
            return within(Subspace.whole(len(self.start)))
        return self.in_subspace(terms, within)

    @functools.cached_property
    def _conserves(self) -> bool:
        """Whether some quantity besides the trace is conserved, under any control and any bath."""
        controls, n = self.operators.sample_controls, len(self.start)
        causes = (
            r[0, :n, :n]
            for u in controls
            for r in master_equation.rates_by_cause(*self._at(u[None]))
        )
        sizes = np.linalg.svd(sum(r / (np.abs(r).max() or 1) for r in causes), compute_uv=False)
        return bool(sizes[-1] <= CONSERVED * sizes[0])


def _restricted(space: Subspace, rates: Rates, u: np.ndarray) -> Rates:
    try:
        return space.restricted(rates)
    except LeakError as leak:
        raise _LeakAtError(u[leak.args[0]]) from None
