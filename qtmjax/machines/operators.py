"""Turning the user's Hamiltonian and jump operators into functions that JAX can trace."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex

from qtmjax import checks, precision
from qtmjax.checks import InputError
from qtmjax.terms import Terms

COUPLED = ("hot", "cold")
MOST_NODES = 5000  # at which a function that JAX cannot trace is sampled

Matrix = Complex[Array, "levels levels"]
Stack = Complex[Array, "operators levels levels"]
Triple = tuple[Matrix, Stack, Stack]


def as_array(operator: Any) -> Array:
    """Take NumPy, JAX or QuTiP operators, or nested lists of them."""
    if hasattr(operator, "full"):
        operator = operator.full()
    if isinstance(operator, list | tuple) and any(hasattr(each, "full") for each in operator):
        operator = [as_array(each) for each in operator]
    return jnp.asarray(operator, jax.dtypes.canonicalize_dtype(complex))


def at(function_or_constant: Any, u: Any) -> Any:
    """Evaluate a function of the control. A QuTiP operator can be called, yet is a constant."""
    is_function = callable(function_or_constant) and not hasattr(function_or_constant, "full")
    return function_or_constant(u) if is_function else function_or_constant


def _hamiltonian(given: Any, u: Any) -> Matrix:
    matrix = as_array(at(given, u))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(f"hamiltonian must give a square matrix, got shape {matrix.shape}")
    checks.whole_number("the dimension of hamiltonian", len(matrix), most=checks.MOST_LEVELS)
    return matrix


def _jumps(given: Any, u: Any, bath: str, shape: tuple[int, ...]) -> Stack:
    operators = at(given, u)
    if isinstance(operators, list | tuple):
        parts = [as_array(operator) for operator in operators]
    else:
        parts = [as_array(operators)]
    for i, part in enumerate(parts):
        if part.shape[-2:] != shape or part.ndim > 3:
            raise InputError(
                f"jumps[{bath!r}][{i}] has shape {part.shape}, and hamiltonian {shape}"
            )
    return jnp.concatenate(
        [part.reshape(-1, *shape) for part in parts] or [as_array(np.zeros((1, *shape)))]
    )


def sample_points(controls: int) -> np.ndarray:
    """Return scaled controls at which to check the operators: the ends, and some between them."""
    inside = np.random.default_rng(0).uniform(-1, 1, (3, controls))
    return np.vstack([-np.ones(controls), inside, np.ones(controls)])


def sample_controls(terms: Terms) -> Iterator[Any]:
    for x in sample_points(terms.controls):
        u = terms.control(x)
        yield u if np.ndim(u) else float(u)


class Operators:
    """Gives (H, hot jumps, cold jumps) at a control, in single or double precision.

    The user's functions are traced once for each. That fixes the variables they read as they were
    when the machine was made. And it lets each precision keep its own copy of their constants,
    without which JAX 0.10 hands a NumPy array of one precision to a trace of the other.
    """

    def __init__(self, function: Callable[[Any], Triple], shape: tuple[int, ...]) -> None:
        self.interpolated = isinstance(function, Chebyshev)
        self._shape, self._traces = shape, {}
        for wide in (True, False):
            with jax.enable_x64(wide), jax.default_matmul_precision("highest"):
                u = jax.ShapeDtypeStruct(shape, np.float64 if wide else np.float32)
                closed = jax.make_jaxpr(lambda u: function(u))(u)
                self._traces[wide] = closed.jaxpr, [np.array(value) for value in closed.consts]
                del closed
        self.levels = self._traces[True][0].outvars[0].aval.shape[0]
        self.block = int(np.clip(2**16 // self.levels**4, 1, 256))
        self._batched = jax.jit(jax.vmap(self.__call__))

    def at(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the operators at up to `block` controls, in float64 on the host."""
        with precision.host_float64():
            found = self._batched(u[np.arange(self.block).clip(max=len(u) - 1)])
        return tuple(np.asarray(part)[: len(u)] for part in found)

    def rescaled(self, centre: Any, half: Any, time: float) -> "Operators":
        """Return the operators at `centre + half * x`, with `time` as the unit."""

        def function(x: Any) -> Triple:
            h, hot, cold = self(jnp.array(centre.tolist()) + jnp.array(half.tolist()) * x)
            return h * time, hot * time**0.5, cold * time**0.5

        return Operators(function, self._shape)

    def __call__(self, u: Any) -> Triple:
        u = jnp.asarray(u, jax.dtypes.canonicalize_dtype(float)).reshape(self._shape)
        h, hot, cold = jax.core.eval_jaxpr(*self._traces[u.dtype == np.float64], u)
        return h, hot, cold


@dataclasses.dataclass(frozen=True)
class Chebyshev:
    """Smooth operators of a function that JAX cannot trace, to nearly double precision."""

    coefficients: np.ndarray  # an axis for each control, then the stacked operators
    terms: Terms
    hot_count: int

    def __call__(self, u: Any) -> Triple:
        x = jnp.ravel(2 * (u - self.terms.u_min) / (self.terms.u_max - self.terms.u_min) - 1)
        value = as_array(self.coefficients.copy())
        for each in x:
            polynomials = [jnp.ones_like(each), each]
            while len(polynomials) < len(value):
                polynomials.append(2 * each * polynomials[-1] - polynomials[-2])
            value = jnp.tensordot(
                jnp.stack(polynomials).astype(value.dtype), value, 1, precision="highest"
            )
        return value[0], value[1 : 1 + self.hot_count], value[1 + self.hot_count :]


def _interpolated(exact: Callable[[Any], tuple], terms: Terms, why: Exception) -> Chebyshev:
    k = terms.controls
    for count in (n for n in (6, 16, 32, 64, 128, 256) if n**k <= MOST_NODES):
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        controls = (terms.control(np.array(x)) for x in itertools.product(nodes, repeat=k))
        samples = [exact(u if np.ndim(u) else float(u)) for u in controls]
        if len({(len(hot), len(cold)) for _, hot, cold in samples}) > 1:
            break
        values = np.array([np.concatenate([h[None], hot, cold]) for h, hot, cold in samples])
        values = values.reshape(*[count] * k, *values.shape[1:])
        series = scipy.fft.dctn(values, axes=range(k)) / count**k
        for axis in range(k):
            np.moveaxis(series, axis, 0)[0] /= 2
        tails = [np.abs(np.moveaxis(series, axis, 0)[-2:]).max() for axis in range(k)]
        if max(tails) <= 1e-12 * np.abs(series).max():
            return Chebyshev(series, terms, len(samples[0][1]))
    raise InputError(
        "the operators can neither be traced by JAX nor interpolated smoothly; write them with "
        f"jax.numpy, or with qtmjax.thermal_jumps (tracing gave {type(why).__name__})"
    )


def prepare(hamiltonian: Any, jumps: Any, terms: Terms) -> Operators:
    """Check the operators at several controls, and return them in traceable form."""
    if not isinstance(jumps, Mapping):
        raise InputError(
            f"jumps must map 'hot' and 'cold' to operators, got {type(jumps).__name__}"
        )
    for bath in jumps:
        checks.one_of("bath in jumps", bath, COUPLED)
    for bath in set(COUPLED) - set(jumps):
        raise InputError(f"jumps has no entry for the {bath} bath")

    def operators(u: Any) -> Triple:
        h = _hamiltonian(hamiltonian, u)
        hot, cold = (_jumps(jumps[bath], u, bath, h.shape) for bath in COUPLED)
        return h, hot, cold

    def exact(u: Any) -> tuple[np.ndarray, ...]:
        try:
            found = operators(u)
        except AttributeError:  # the function expects an array, and not a plain number
            found = operators(jnp.asarray(u))
        return tuple(map(np.asarray, found))

    with precision.host_float64():
        for u in sample_controls(terms):
            h, *baths = exact(u)
            names = "hamiltonian", *(f"jumps[{bath!r}]" for bath in COUPLED)
            for name, array in zip(names, (h, *baths), strict=True):
                if not np.isfinite(array).all():
                    raise InputError(f"{name} is not finite at u = {u}; is a rate negative?")
            if np.abs(h - h.conj().T).max() > 1e-6 * np.abs(h).max():
                raise InputError(f"hamiltonian is not Hermitian at u = {u}")
        try:
            return Operators(operators, terms.control_shape)
        except (TypeError, ValueError, NotImplementedError) as why:
            return Operators(_interpolated(exact, terms, why), terms.control_shape)
