"""The equation of a machine, from the user's functions as they were when it was made."""

import contextlib
import pickle
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.machines.counting import NoVarianceError
from qtmjax.machines.linear import forms, propagators, traced
from qtmjax.machines.linear.propagators import Rates
from qtmjax.machines.linear.snapshot import snapshot
from qtmjax.machines.linear.traced import CallBack, Function, Terms, Trace
from qtmjax.machines.properties import Properties
from qtmjax.problem import Problem
from qtmjax.steps import affine
from qtmjax.support import checks, precision, pytrees
from qtmjax.support.checks import InputError

BLOCK_ENTRIES = 2**17  # of the generators that are made at once, so that they stay in the cache
WORTH_COMPILING = 32  # controls at once; for fewer, calling the functions is quicker
UNCHANGED = 1e-9  # of each term: what another processor's round-off may move it by
GOOD_IN_FLOAT32 = 1e-5  # of what each term does
AS_TYPED = 1e-6  # how exactly a law must hold, so that matrices made in single precision pass
OFF_BALANCE = 2e-3  # of a bath's traffic: rates typed with three digits must still pass as thermal
FROZEN = 1e-6  # of its largest rate, where the traffic is round-off because nothing is excited
CHANGED = (
    "the machine's functions read something that has changed since it was made, such as an "
    "attribute of a module or a class; make the machine again"
)


def sample_points(controls: int) -> np.ndarray:
    """Return scaled controls at which to check an equation: the ends, and some between them."""
    inside = np.random.default_rng(0).uniform(-1, 1, (3, controls))
    return np.vstack([-np.ones(controls), inside, np.ones(controls)])


class Equation:
    """Gives its terms at any control: exactly on the host, and by `traced` inside JAX.

    Functions that JAX cannot trace are interpolated for `traced` if they are smooth, and called
    back otherwise. Either holds only from `low` to `high`.

    A subclass reads the terms from what the user has `given`, and turns them into rates. These are
    affine in a state of `size` real numbers, from which the normalisation has been eliminated.
    `potentials` has the chemical potential of each bath, and so gives their names and their order.
    """

    size: int

    def __init__(
        self, given: Mapping[str, Any], potentials: Mapping[str, Any], low: Any, high: Any
    ) -> None:
        self.given, self.potentials = snapshot((dict(given), dict(potentials)))
        self.low, self.high = np.asarray(low, float), np.asarray(high, float)
        self.sample_controls = self.controls_at(sample_points(self.low.size))
        if self.given.get("particles") is None:
            for name in (name for name, mu in potentials.items() if mu):
                raise InputError(
                    f"the bath {name} has a chemical potential, so the machine needs `particles`"
                )
        self._prepare()
        samples = [self._exact(u) for u in self.sample_controls]
        self._require_laws(self.sample_controls, _stacked(samples))
        self._witness = self.sample_controls[1], samples[1]
        self.traceable = False
        with contextlib.suppress(Exception):  # NumPy, SciPy and QuTiP each object in their own way
            self.traced: Function = traced.TraceInRange(self._read, self.low, self.high)
            self.traceable = True
        if not self.traceable:
            self.traced = self._without_tracing(self._exact, self.low, self.high)
        self._compiled = jax.jit(jax.vmap(self.traced))

    # What a kind of equation defines. Terms may have a first axis of controls if they are NumPy's.

    def _prepare(self) -> None:
        """Find `size`, and whatever else `_read` needs."""
        raise NotImplementedError

    def _read(self, u: Any) -> Terms:
        raise NotImplementedError

    def _require_laws(self, u: np.ndarray, terms: Terms) -> None:
        """Refuse terms that do not conserve what they must, at any of these controls."""
        raise NotImplementedError

    def in_units(self, terms: Terms, time: Any) -> Terms:
        raise NotImplementedError

    def rates_by_cause(self, terms: Terms) -> list[Rates]:
        """Return the rates without any bath, and then those that each bath adds."""
        raise NotImplementedError

    def rates(self, terms: Terms, contact: Any) -> Rates:
        """Return the rates with those baths coupled that `contact` marks."""
        raise NotImplementedError

    def counting_rates(
        self, u: np.ndarray, terms: Terms, contact: np.ndarray, problem: Problem
    ) -> np.ndarray:
        """Return the rates at which jumps add to the means of Q times (state, 1), and of Q².

        Q is the heat that counts towards the power.
        """
        raise NoVarianceError("heat cannot be counted in this kind of equation")

    def moves_gibbs(self, terms: Terms, betas: np.ndarray) -> np.ndarray:
        """Whether each bath is seen to move the equilibrium that it should bring about."""
        return np.zeros(len(betas), bool)

    def holds_over(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether it serves for this wider range, as functions that were interpolated do not."""
        return self.traceable

    def works_at_rest(self) -> bool:
        """Whether the energy can change at a constant control with no bath."""
        return False

    def properties(self, states: np.ndarray, u: np.ndarray, betas: np.ndarray) -> Properties:
        """Return the energy and so on of states in the user's form, at one control."""
        raise NotImplementedError

    def packed(self, state: Array) -> Array:
        """Take a state from the user's form to that of the rates."""
        return state

    def unpacked(self, state: Array) -> Array:
        return state

    def unpacking(self, to_packed: np.ndarray) -> np.ndarray:
        """Turn a matrix that gives a packed state from (anything, 1) into one for the user's."""
        return to_packed

    def step(self, terms: Terms, contact: Array, dt: Any, state: Array) -> tuple[Array, Array]:
        """Return the next state, and the mean heat fluxes."""
        return affine.apply(self.step_map(terms, contact, dt), state)

    def step_needs(self, terms: Terms, dt: float) -> tuple[float, float]:
        """Return roughly the microseconds and the bytes of `step` in float32."""
        entries = (self.size + 1) ** 2
        return propagators.cost(10 * entries**1.5), 4 * 8 * entries

    def _effects(self, terms: Terms) -> Terms:
        """Return what terms must share to be the same physics."""
        return terms

    def _without_offset(self, terms: Terms) -> Terms:
        """Remove what changes nothing, and would cost digits in single precision."""
        return terms

    def _of_one_shape(self, exact: Function, samples: list[Terms]) -> Function:
        """Return the function with terms whose shapes do not depend on the control."""
        return exact

    # What all kinds share.

    def step_map(self, terms: Terms, contact: Array, dt: Any) -> affine.StepMap:
        dt = jnp.asarray(dt, jax.tree.leaves(terms)[0].real.dtype)
        with jax.default_matmul_precision("highest"):
            return propagators.step_map(self.rates(self.in_units(terms, dt), contact), dt)

    def controls_at(self, x: np.ndarray) -> np.ndarray:
        shares = (x.reshape(-1, *self.low.shape) + 1) / 2
        return (self.low + (self.high - self.low) * shares).clip(self.low, self.high)

    def _potentials_at(self, u: Any) -> list[Any]:
        return [forms.number(f"mu of {name}", mu, u) for name, mu in self.potentials.items()]

    def _by_bath(self, name: str, what: str) -> Iterable[tuple[str, Any]]:
        """Return the entries of an argument that has one for each bath, with a label each."""
        entries, baths = self.given[name], list(self.potentials)
        form = "{" + ", ".join(f"{bath!r}: …" for bath in baths) + "}"
        if not isinstance(entries, Mapping):
            raise InputError(
                f"{name} must map {' and '.join(map(repr, baths))} to {what}, got "
                f"{type(entries).__name__}; write {form}"
            )
        for bath in entries:
            checks.one_of(f"bath in {name}", bath, baths)
        for bath in (bath for bath in baths if bath not in entries):
            raise InputError(
                f"{name} has no entry for the {bath} bath; write {form}, with None for a bath "
                "that is missing"
            )
        return [(f"{name}[{bath!r}]", entries[bath]) for bath in baths]

    def _exact(self, u: np.ndarray) -> Terms:
        return on_the_host(self._read, u)

    def _has_changed(self) -> bool:
        """The snapshot shares modules and classes, so a function can still be changed by those."""
        u, before = self._witness
        with contextlib.suppress(InputError):
            return not traced.agree(self._exact(u), before, UNCHANGED)
        return True

    def require_unchanged(self) -> None:
        if self._has_changed():
            raise InputError(CHANGED)

    def at(self, u: Any) -> Terms:
        """Return the terms at one control, in float64."""
        return pytrees.pick(next(self.blocks(np.array([u], float)))[1], 0)

    def blocks(self, u: np.ndarray) -> Iterator[tuple[slice, Terms]]:
        """Yield parts of many controls, each with its terms along a first axis."""
        block = int(np.clip(BLOCK_ENTRIES // (self.size + 1) ** 2, 1, 256))
        worth_compiling = self.traceable and min(block, len(u)) >= WORTH_COMPILING
        compiled = worth_compiling or self._has_changed()
        if compiled and isinstance(self.traced, CallBack):
            raise InputError(CHANGED)
        for first in range(0, len(u), block):
            part = slice(first, first + block)
            found: Any = None
            if compiled:
                count = len(u[part])
                with precision.host_float64():
                    padded = self._compiled(u[part][np.arange(block).clip(max=count - 1)])
                found = pytrees.pick(jax.device_get(padded), slice(count))
            # Where a number is not finite, the functions themselves say where, and why.
            if found is None or not all(np.isfinite(a).all() for a in jax.tree.leaves(found)):
                found = _stacked([self._exact(each) for each in u[part]])
            self._require_laws(u[part], found)
            yield part, found

    def rescaled(self, centre: np.ndarray, half: np.ndarray, time: float) -> Function:
        """Return the terms at `centre + half * x` in units of `time`, exact in float32."""

        def exact(x: np.ndarray) -> Terms:
            return self.in_units(self._without_offset(self._exact(centre + half * x)), time)

        def in_jax(x: Array) -> Terms:
            u = centre.astype(x.dtype) + half.astype(x.dtype) * x
            return self.in_units(self.traced(u), time)

        if self.traceable:
            direct = Trace(in_jax, half.shape)
            points = sample_points(half.size).reshape(-1, *half.shape)
            with precision.float32():
                compiled = jax.jit(direct)
                found = [jax.device_get(compiled(x.astype(np.float32))) for x in points]
            expected = (self.in_units(self.at(centre + half * x), time) for x in points)
            pairs = zip(map(self._effects, found), map(self._effects, expected), strict=True)
            if all(traced.agree(*pair, GOOD_IN_FLOAT32) for pair in pairs):
                return direct
        self.require_unchanged()
        return self._without_tracing(exact, -np.ones_like(half), np.ones_like(half))

    def difference(self) -> float:
        """Return the share of the range over which to difference its steps."""
        return traced.difference(lambda u: self._effects(self._exact(u)), self.low, self.high)

    @property
    def has_true_slopes(self) -> bool:
        """Whether `traced` has, as it does without eigenvectors and without calling back."""
        return isinstance(self.traced, Trace) and not self.traced.factorises

    def differentiable_rates(self, time: float) -> Function:
        """Return `rates_by_cause` in units of `time`, as a function with true derivatives.

        Eigenvectors have none where levels meet, and jumps may change their phase from one control
        to the next. The rates do neither, so they are interpolated or differenced themselves.
        """
        if self.traceable and self.has_true_slopes:
            return lambda u: jnp.stack(self.rates_by_cause(self.in_units(self.traced(u), time)))

        def exact(u: np.ndarray) -> np.ndarray:
            return np.concatenate(
                self.rates_by_cause(self.in_units(_stacked([self._exact(u)]), time))
            )

        self.require_unchanged()
        inside = traced.interpolated(exact, self.low, self.high) or CallBack(
            exact, self.low, self.high
        )
        slack = AS_TYPED * (self.high - self.low)

        def within_range(u: Array) -> Array:
            known = ((u >= self.low - slack) & (u <= self.high + slack)).all()
            return inside(u) * jnp.where(known, 1, jnp.nan)

        return within_range

    def _without_tracing(self, exact: Function, low: np.ndarray, high: np.ndarray) -> Function:
        if series := traced.interpolated(exact, low, high):
            return series
        samples = [exact(low + (high - low) * share) for share in np.linspace(0, 1, 9)]
        return CallBack(self._of_one_shape(exact, samples), low, high)

    def __reduce__(self) -> tuple[Any, ...]:
        self.require_unchanged()
        try:  # plain pickle takes functions by name, and lambdas have none
            functions = cloudpickle.dumps((self.given, self.potentials))
        except Exception as error:
            raise pickle.PicklingError(
                f"the machine's functions hold something that cannot be pickled: {error}"
            ) from error
        return _unpickled, (type(self), functions, self.low, self.high, self._witness)


def _unpickled(kind: Any, functions: bytes, low: Any, high: Any, witness: Any) -> Equation:
    equation = kind(*pickle.loads(functions), low, high)
    equation._witness = witness
    equation.require_unchanged()
    return equation


def on_the_host(read: Function, u: np.ndarray) -> Terms:
    with precision.host_float64(), np.errstate(all="ignore"):
        return read(np.array(u) if np.ndim(u) else float(u))


def _stacked(samples: list[Terms]) -> Terms:
    """Stack the terms of several controls, with zeros where one has fewer operators."""

    def padded(*stacks: np.ndarray) -> np.ndarray:
        shape = len(stacks), max(map(len, stacks)), *stacks[0].shape[1:]
        found = np.zeros(shape, stacks[0].dtype)
        for place, stack in zip(found, stacks, strict=True):
            place[: len(stack)] = stack
        return found

    return jax.tree.map(padded, *samples)
