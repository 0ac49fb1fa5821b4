"""An equation with its first state, in some subspace: its rates on the host, and in JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.baths import Baths
from qtmjax.machines import maps
from qtmjax.machines.linear import traced
from qtmjax.machines.linear.equation import Equation
from qtmjax.machines.linear.propagators import Rates, moves
from qtmjax.machines.linear.subspace import LeakError, Subspace
from qtmjax.machines.maps import Keep
from qtmjax.nn import linalg
from qtmjax.support import compiling

Result = TypeVar("Result")

MOST_SEARCHES = 3  # for a subspace, each with a control at which the one before leaked
WHOLE_SIZE = 63  # numbers: up to here, scoring the whole state is quicker than finding a subspace
CONSERVED = 1e-12  # a singular value of the generator, against its largest
SLOW = 1e-5  # a smaller one belongs to rates that a subspace could mistake for round-off
FASTEST = 100  # over dt: a faster rate belongs to a far level, or to a bath that is instant
MOST_KEPT = 256  # tables and subspaces of one model, as for the machines of a grid
GOOD_IN_FLOAT32 = 1e-4  # of the largest rate of each cause
MOST_CHECKS, FEWEST_CHECKS = 200, 8  # of a series; a state beyond WHOLE_SIZE gets fewer


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """JAX holds this as static, and equal only to itself. Copies of a machine share it."""

    equation: Equation
    start: Any  # as the equation packs it
    baths: Baths  # whose names and chemical potentials are in the equation
    dt: float  # that the machine was made with, and the unit of time of `rates_in_jax`
    space: Subspace | None = None
    _kept: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.equation, self.start, self.baths, self.dt, self.space)

    def kept(self, key: Any, make: Callable[[], Result]) -> Result:
        """Return what `make` gives, from the first time that this key was asked for."""
        name = repr(key)
        if name not in self._kept:
            self._kept[name] = make()
            if len(self._kept) > MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        return self._kept[name]

    # Subspaces.

    def on_subspace(self, keep: Keep, work: Callable[["Model"], Result], scoring: bool) -> Result:
        """Do some work in the smallest subspace that holds at every control that it meets."""
        if keep == "whole" or self.equation.is_traced:
            return work(self)
        is_small = self.equation.size <= WHOLE_SIZE
        if scoring and keep != "noise" and (is_small or self._has_slow_rates):
            return work(self)
        controls = self.equation.sample_controls
        for _ in range(MOST_SEARCHES):
            search = functools.partial(self._smallest, keep, controls)
            try:
                return work(self.kept((keep, controls.tolist()), search))
            except LeakError as leak:
                controls = np.concatenate([controls, leak.args])
        return work(self)

    def _smallest(self, keep: Keep, controls: np.ndarray) -> "Model":
        samples = [rates for u in controls for rates in self._by_cause(u)]
        space = Subspace.smallest(self.start, samples, FASTEST, keep)
        if space.size == self.equation.size:
            return self
        return dataclasses.replace(self, space=space, _kept={"whole": self})

    @property
    def hides_what_is_conserved(self) -> bool:
        return self.space is not None and self._kept["whole"]._relaxation[-1] <= CONSERVED

    @property
    def _has_slow_rates(self) -> bool:
        return any(CONSERVED < size < SLOW for size in self._relaxation)

    @functools.cached_property
    def _relaxation(self) -> np.ndarray:
        """The singular values of all the rates together. A conserved quantity gives a zero."""
        samples = (self._by_cause(u) for u in self.equation.sample_controls)
        causes = (moves(rates)[:, :-1] for sample in samples for rates in sample)
        sizes = np.linalg.svd(sum(r / (np.abs(r).max() or 1) for r in causes), compute_uv=False)
        return sizes / (sizes[0] or 1)

    # Rates, in units of `dt`.

    def restricted(self, rates: Rates, u: np.ndarray) -> Rates:
        """Raises `LeakError` if the rates at one of these controls leave the subspace."""
        return rates if self.space is None else self.space.restricted(rates, u)

    def rates(self, u: np.ndarray, causes: np.ndarray) -> Rates:
        terms = self.equation.in_units(self.equation.at(u), self.dt)
        return self.restricted(self.equation.rates(terms, causes), u)

    def _by_cause(self, u: np.ndarray) -> Rates:
        """Return the rates of the machine's own motion, and of each bath, at one control."""
        one_by_one = np.eye(1 + len(self.baths), dtype=bool)[:, None]
        return np.concatenate([self.rates(np.array([u]), cause) for cause in one_by_one])

    def rates_in_jax(self, u: Array, causes: Array) -> Rates:
        """Return them at one control, with true slopes."""
        if self.equation.is_traced:
            return self._of_the_terms(u, causes)
        if not self.can_trace(u.dtype):
            return _acting(self._series or self._called_back, u, causes)
        assert self.equation.trace is not None
        if not self.equation.trace.factorises:
            return self._of_the_terms(u, causes)

        @jax.custom_jvp
        def rates(u: Array, causes: Array) -> Rates:
            return self._of_the_terms(u, causes, linalg.one_by_one(self.equation.in_jax))

        @rates.defjvp
        def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Rates, Rates]:
            """Eigenvectors have no slope where levels meet, but the series of the rates has."""
            series = self._series
            smooth = functools.partial(_acting, series) if series else self._of_the_terms
            return jax.jvp(lambda u: smooth(u, primals[1]), primals[:1], tangents[:1])

        return rates(u, causes)

    def _of_the_terms(self, u: Array, causes: Array, read: Any = None) -> Rates:
        """Products of energies can leave the range of float32, so the time must go in first."""
        with jax.default_matmul_precision("highest"):
            terms = (read or self.equation.in_jax)(u)
            return self.equation.rates(self.equation.in_units(terms, self.dt), causes)

    def can_trace(self, dtype: Any) -> bool:
        """In float32, the user's own functions may overflow or lose their digits."""
        if self.space is not None or self.equation.trace is None:
            return False
        return dtype == np.float64 or self._holds_in_float32

    @functools.cached_property
    def _holds_in_float32(self) -> bool:
        causes = np.eye(1 + len(self.baths), dtype=bool)
        with maps.on_the_host(), jax.enable_x64(False):
            by_cause = compiling.jit(jax.vmap(self._of_the_terms, (None, 0)), "cpu", "bookkeeping")
            found = [by_cause(np.float32(u), causes) for u in self.equation.sample_controls]
            found = jax.device_get(found)
        errors = np.abs(found / self._sizes - [*map(self._relative, self.equation.sample_controls)])
        return bool(errors.max() <= GOOD_IN_FLOAT32)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Of each cause's rates, so that a strong one hides no error in a weak one."""
        samples = [np.abs(self._by_cause(u)).max((1, 2)) for u in self.equation.sample_controls]
        sizes = np.max(samples, 0)[:, None, None]
        return np.where(sizes > 0, sizes, 1)

    def _relative(self, u: np.ndarray) -> Rates:
        return self._by_cause(u) / self._sizes

    @functools.cached_property
    def _series(self) -> traced.Function | None:
        low, high = self.equation.low, self.equation.high
        checks = MOST_CHECKS * min(WHOLE_SIZE / self.equation.size, 1) ** 2
        series = traced.interpolated(self._relative, low, high, max(int(checks), FEWEST_CHECKS))
        return series and (lambda u: series(u) * self._sizes.astype(u.dtype))

    @functools.cached_property
    def _called_back(self) -> traced.Function:
        return traced.called_back(self._by_cause, self.equation.low, self.equation.high)

    @property
    def calls_back(self) -> bool:
        return not (self.can_trace(np.float32) or self._series)

    # The state.

    def packed(self, state: Any) -> Any:
        packed = self.equation.packed(state)
        return packed if self.space is None else self.space.coordinates(packed)

    def unpacked(self, packed: Any) -> Any:
        return self.equation.unpacked(packed if self.space is None else self.space.states(packed))


def _acting(by_cause: traced.Function, u: Array, causes: Array) -> Rates:
    return jnp.where(causes[:, None, None], by_cause(u), 0).sum(0)
