"""The Hamiltonian and the jump operators of a machine, as they were when it was made."""

import contextlib
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import jax
import numpy as np

from qtmjax.machines.lindblad import forms, master_equation, traced
from qtmjax.machines.lindblad.snapshot import snapshot
from qtmjax.machines.lindblad.traced import CallBack, Function, Trace, Triple
from qtmjax.support import checks, precision
from qtmjax.support.checks import InputError

COUPLED = ("hot", "cold")
BLOCK_ENTRIES = 2**17  # of the generators that are made at once, so that they stay in the cache
WORTH_COMPILING = 32  # controls at once; for fewer, calling the functions is quicker
UNCHANGED = 1e-9  # of each operator: what another processor's round-off may move it by
GOOD_IN_FLOAT32 = 1e-5  # of the Hamiltonian, and of what a bath does
NO_RATE = 1e-28  # of a bath's fastest jump: the square of an amplitude that is round-off
CHANGED = (
    "the machine's functions read something that has changed since it was made, such as an "
    "attribute of a module or a class; make the machine again"
)


def sample_points(controls: int) -> np.ndarray:
    """Return scaled controls at which to check the operators: the ends, and some between them."""
    inside = np.random.default_rng(0).uniform(-1, 1, (3, controls))
    return np.vstack([-np.ones(controls), inside, np.ones(controls)])


class Operators:
    """Gives (H, hot jumps, cold jumps): exactly on the host, and by `traced` inside JAX.

    Functions that JAX cannot trace are interpolated for `traced` if they are smooth, and called
    back otherwise. Either holds only from `low` to `high`.
    """

    def __init__(self, hamiltonian: Any, jumps: Any, low: Any, high: Any) -> None:
        _require_both_baths(jumps)
        self.hamiltonian, self.jumps = snapshot((hamiltonian, dict(jumps)))
        self.low, self.high = np.asarray(low, float), np.asarray(high, float)
        shares = (sample_points(self.low.size).reshape(-1, *self.low.shape) + 1) / 2
        controls = (self.low + (self.high - self.low) * shares).clip(self.low, self.high)
        samples = [self._exact(u) for u in controls]
        if len(sizes := {len(h) for h, _, _ in samples}) > 1:
            raise InputError(f"the dimension of hamiltonian changes with u, among {sorted(sizes)}")
        self.sample_controls, self._witness = controls, (controls[1], samples[1])
        self.levels = sizes.pop()
        self.traceable = False
        with contextlib.suppress(Exception):  # NumPy, SciPy and QuTiP each object in their own way
            self.traced: Function = Trace(self._read, self.low.shape)
            self.traceable = True
        if not self.traceable:
            self.traced = _without_tracing(self._exact, self.low, self.high)
        self._compiled = jax.jit(jax.vmap(self.traced))

    def _read(self, u: Any) -> Triple:
        h = forms.operator("hamiltonian", self.hamiltonian, u)
        hot, cold = (
            forms.jump_operators(f"jumps[{b!r}]", self.jumps[b], u, len(h)) for b in COUPLED
        )
        return h, hot, cold

    def _exact(self, u: np.ndarray) -> Triple:
        with precision.host_float64(), np.errstate(all="ignore"):
            return self._read(np.array(u) if np.ndim(u) else float(u))

    def _has_changed(self) -> bool:
        """The snapshot shares modules and classes, so a function can still be changed by those."""
        u, before = self._witness
        with contextlib.suppress(InputError):
            return not traced.agree(self._exact(u), before, UNCHANGED)
        return True

    def require_unchanged(self) -> None:
        if self._has_changed():
            raise InputError(CHANGED)

    def at(self, u: Any) -> Triple:
        """Return the operators at one control, in float64."""
        h, hot, cold = next(self.blocks(np.array([u], float)))[1]
        return h[0], hot[0], cold[0]

    def blocks(self, u: np.ndarray) -> Iterator[tuple[slice, Triple]]:
        """Yield parts of many controls, each with its operators along a first axis."""
        block = int(np.clip(BLOCK_ENTRIES // self.levels**4, 1, 256))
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
                found = tuple(np.asarray(each)[:count] for each in padded)
            # Where a number is not finite, the functions themselves say where, and why.
            if found is None or not all(np.isfinite(each).all() for each in found):
                found = _stacked([self._exact(each) for each in u[part]])
            yield part, found

    def rescaled(self, centre: np.ndarray, half: np.ndarray, time: float) -> Function:
        """Return the operators at `centre + half * x` in units of `time`, exact in float32."""

        def in_units(h: Any, hot: Any, cold: Any) -> Triple:
            return h * time, hot * time**0.5, cold * time**0.5

        def exact(x: np.ndarray) -> Triple:
            h, *baths = self._exact(centre + half * x)
            return in_units(h - h[0, 0] * np.eye(len(h)), *baths)  # an offset only costs digits

        if self.traceable:
            direct = Trace(
                lambda x: in_units(*self.traced(centre.astype(x.dtype) + half.astype(x.dtype) * x)),
                half.shape,
            )
            points = sample_points(half.size).reshape(-1, *half.shape)
            with precision.float32():
                compiled = jax.jit(direct)
                found = [jax.device_get(compiled(x.astype(np.float32))) for x in points]
            expected = (in_units(*self.at(centre + half * x)) for x in points)
            if all(map(_act_alike, found, expected)):
                return direct
        self.require_unchanged()
        return _without_tracing(exact, -np.ones_like(half), np.ones_like(half))

    def __reduce__(self) -> tuple[Any, ...]:
        self.require_unchanged()
        try:  # plain pickle takes functions by name, and lambdas have none
            functions = cloudpickle.dumps((self.hamiltonian, self.jumps))
        except Exception as error:
            raise pickle.PicklingError(
                f"the machine's functions hold something that cannot be pickled: {error}"
            ) from error
        return _unpickled, (functions, self.low, self.high, self._witness)


def _unpickled(functions: bytes, low: Any, high: Any, witness: Any) -> Operators:
    hamiltonian, jumps = pickle.loads(functions)
    operators = Operators(hamiltonian, jumps, low, high)
    operators._witness = witness
    operators.require_unchanged()
    return operators


def _require_both_baths(jumps: Any) -> None:
    form = "{'hot': [A, ...], 'cold': [B, ...]}, with None for a bath that is missing"
    if not isinstance(jumps, Mapping):
        raise InputError(
            f"jumps must map 'hot' and 'cold' to operators, got {type(jumps).__name__}; "
            f"write {form}"
        )
    for bath in jumps:
        checks.one_of("bath in jumps", bath, COUPLED)
    for bath in set(COUPLED) - set(jumps):
        raise InputError(f"jumps has no entry for the {bath} bath; write {form}")


def _without_tracing(exact: Function, low: np.ndarray, high: np.ndarray) -> Function:
    return traced.interpolated(exact, low, high) or CallBack(exact, low, high)


def _stacked(samples: list[Triple]) -> Triple:
    """Stack the operators of several controls, with zeros where one has fewer jumps."""

    def padded(stacks: tuple[np.ndarray, ...]) -> np.ndarray:
        found = np.zeros((len(stacks), max(map(len, stacks)), *stacks[0].shape[1:]), complex)
        for place, stack in zip(found, stacks, strict=True):
            place[: len(stack)] = stack
        return found

    h, hot, cold = zip(*samples, strict=True)
    return np.array(h), padded(hot), padded(cold)


def active(jumps: np.ndarray) -> np.ndarray:
    """Drop the jumps that vanish at every control of a batch, as most of a thermal bath's do."""
    parts = np.ascontiguousarray(jumps).reshape(*jumps.shape[:2], jumps.shape[-1] ** 2).view(float)
    rates = np.einsum("uki,uki->uk", parts, parts)
    return jumps[:, (rates > NO_RATE * rates.max(1, keepdims=True, initial=0)).any(0)]


def _act_alike(found: Triple, expected: Triple) -> bool:
    """Compare what the operators do, since a bath can be written with many sets of jumps."""
    probe = np.random.default_rng(0).normal(size=(*expected[0].shape, 2)) @ [1, 1j]
    rho = probe + probe.conj().T

    def effects(h: Any, hot: Any, cold: Any) -> Triple:
        baths = (master_equation.dissipator(jumps, rho) for jumps in (hot, cold))
        return master_equation.from_lowest(h), next(baths), next(baths)

    return traced.agree(effects(*found), effects(*expected), GOOD_IN_FLOAT32)
