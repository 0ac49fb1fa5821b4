"""An equation's terms as functions that JAX can trace, even where the user's own are not."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.custom_derivatives import SymbolicZero

from qtmjax.support.checks import InputError

Terms = Any  # a pytree of the arrays that make up an equation
Function = Callable[[Any], Terms]  # of one control

MOST_NODES = 5000  # of a Chebyshev series
MOST_BYTES = 100e6  # of its coefficients
CONVERGED = 1e-12  # its last coefficients, against the largest of each term
AGREES = 1e-9  # its values, against the function's own
CHECKS = 200  # controls at which they are compared, besides the corners of the range
DIFFERENCE = 1e-6  # of the range: the step of a slope by central differences in float64
IN_SINGLE_PRECISION = 4e-3  # and of a function that keeps only seven digits
ROUGH, PROBES = 1e-9, 9  # a second difference above it, at most of so many controls, is round-off
FACTORISATIONS = re.compile(r"= (eigh?|svd|lu|qr|cholesky|schur|hessenberg|triangular_solve)\b")
ROOTS = re.compile(r"= (sqrt|pow)\b")
NUDGE = 16  # roundings of the control, by which it leaves a point where a slope is infinite


class Trace:
    """A function traced once in each precision. That fixes the variables that it reads.

    Each precision keeps its own copy of the constants, without which JAX 0.10 hands a NumPy array
    of one precision to a trace of the other.
    """

    def __init__(self, function: Function, shape: tuple[int, ...]) -> None:
        def as_arrays(u: Any) -> list[Any]:
            parts, self._structure = jax.tree.flatten(function(u))
            return [jnp.asarray(_like(u, part)) for part in parts]

        self._shape, self._traces = shape, {}
        for wide in (True, False):
            with (
                jax.enable_x64(wide),
                jax.default_matmul_precision("highest"),
                np.errstate(over="ignore"),
            ):
                u = jax.ShapeDtypeStruct(shape, np.float64 if wide else np.float32)
                closed = jax.make_jaxpr(lambda u: as_arrays(u))(u)
                self._traces[wide] = closed.jaxpr, [np.array(value) for value in closed.consts]
                del closed
        self.factorises = bool(FACTORISATIONS.search(str(self._traces[False][0])))

    def __call__(self, u: Any) -> Terms:
        u = jnp.asarray(u, jax.dtypes.canonicalize_dtype(float)).reshape(self._shape)
        return jax.tree.unflatten(self._structure, self._parts(u))

    def _parts(self, u: Any) -> list[Any]:
        return jax.core.eval_jaxpr(*self._traces[u.dtype == np.float64], u)


class TraceInRange(Trace):
    """The user's own functions, with slopes that hold where a rate is zero.

    A jump is the root of its rate. Where that vanishes, the rate's slope is 0 times ∞, so both are
    taken a few roundings further into the range. A jump that is zero there too has no slope.
    """

    def __init__(self, function: Function, low: np.ndarray, high: np.ndarray) -> None:
        super().__init__(function, low.shape)
        self._centre, self._size = (low + high) / 2, np.maximum(abs(low), abs(high))
        self._has_roots = bool(ROOTS.search(str(self._traces[False][0])))

    def _parts(self, u: Any) -> list[Any]:
        plain = super()._parts
        if not self._has_roots:
            return plain(u)

        def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[list[Any], list[Any]]:
            (u,), slopes_at = primals, jax.jacfwd(lambda flat: plain(flat.reshape(self._shape)))
            finite = jnp.array([jnp.isfinite(each).all() for each in slopes_at(u.ravel())]).all()
            nudge = np.array(NUDGE * np.finfo(u.dtype).eps * self._size, u.dtype)
            u += jnp.where(finite, 0, jnp.where(u > np.array(self._centre, u.dtype), -nudge, nudge))
            parts, changes = plain(u), []
            for part, slopes in zip(parts, slopes_at(u.ravel()), strict=True):
                slopes = jnp.where(jnp.isfinite(slopes) | (part != 0)[..., None], slopes, 0)
                along = tangents[0].reshape(*[1] * part.ndim, -1).astype(slopes.dtype)
                changes.append((slopes * along).sum(-1))
            return parts, changes

        parts = jax.custom_jvp(plain)
        parts.defjvp(rule)
        return parts(u)


def differentiated_as(function: Callable, choose: Callable[[list[int]], Callable]) -> Callable:
    """Return `function` with the derivatives of another, chosen by the arguments that vary."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        varying = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def of_varying(values: dict[int, Any]) -> Any:
            return choose(varying)(*(dict(enumerate(primals)) | values).values())

        at, along = ({i: each[i] for i in varying} for each in (primals, tangents))
        return jax.jvp(of_varying, (at,), (along,))

    custom = jax.custom_jvp(function)
    custom.defjvp(rule, symbolic_zeros=True)
    return custom


def _like(u: Any, part: Any) -> Any:
    """Return a copy of an array in the precision of the control."""
    return part.astype(jnp.result_type(u, 1j) if jnp.iscomplexobj(part) else u.dtype)


def _largest(array: np.ndarray) -> float:
    return np.abs(array).max(initial=0)


def agree(found: Terms, expected: Terms, tolerance: float) -> bool:
    """Return whether each term is the expected one, to a share of its size."""
    return all(
        a.shape == b.shape and _largest(a - b) <= tolerance * _largest(b)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    )


def interpolated(exact: Function, low: np.ndarray, high: np.ndarray) -> Trace | None:
    """Return a Chebyshev series for a function, if one meets it over the whole range."""
    controls, (first, structure) = low.size, jax.tree.flatten(exact(low))
    most = min(MOST_NODES, MOST_BYTES / sum(part.nbytes for part in first))

    def at(x: Any) -> list[np.ndarray]:
        u = low + (high - low) * (np.reshape(x, low.shape) + 1) / 2
        return jax.tree.leaves(exact(u.clip(low, high)))

    for count in (n for n in (6, 16, 32, 64, 128, 256) if n**controls <= most):
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        samples = [at(x) for x in itertools.product(nodes, repeat=controls)]
        if len({tuple(map(len, sample)) for sample in samples}) > 1:
            return None
        series = [
            _chebyshev_series(np.array(part), count, controls)
            for part in zip(*samples, strict=True)
        ]
        if all(_converged(each, controls) for each in series):
            break
    else:
        return None

    corners = itertools.product((-1.0, 1.0), repeat=controls)
    inside = np.random.default_rng(0).uniform(-1, 1, (min(CHECKS, int(most)), controls))
    sizes = list(map(_largest, series))
    for x in map(np.array, (*corners, *inside)):
        for each, size, true in zip(series, sizes, at(x), strict=True):
            guess = _chebyshev_sum(np, each, x)
            if guess.shape != true.shape or _largest(guess - true) > AGREES * size:
                return None

    def function(u: Any) -> Any:
        centre, half = (np.array(each / 2, u.dtype) for each in (high + low, high - low))
        x = jnp.ravel((u - centre) / half)
        return jax.tree.unflatten(structure, (_chebyshev_sum(jnp, _like(u, s), x) for s in series))

    return Trace(function, low.shape)


def _chebyshev_series(values: np.ndarray, count: int, controls: int) -> np.ndarray:
    values = values.reshape(*[count] * controls, *values.shape[1:])
    if not values.size:
        return values
    series = scipy.fft.dctn(values, axes=range(controls)) / count**controls
    for axis in range(controls):
        np.moveaxis(series, axis, 0)[0] /= 2
    return series


def _converged(series: np.ndarray, controls: int) -> bool:
    tails = [_largest(np.moveaxis(series, axis, 0)[-2:]) for axis in range(controls)]
    return max(tails) <= CONVERGED * _largest(series)


def _chebyshev_sum(xp: Any, series: Any, x: Any) -> Any:
    for each in x:
        polynomials = [xp.ones_like(each), each]
        while len(polynomials) < len(series):
            polynomials.append(2 * each * polynomials[-1] - polynomials[-2])
        series = xp.tensordot(xp.stack(polynomials).astype(series.dtype), series, 1)
    return series


class CallBack:
    """Compiled code that asks Python for the terms at every step: exact, and slow."""

    def __init__(self, exact: Function, low: np.ndarray, high: np.ndarray) -> None:
        self._exact, self._low, self._high = exact, low, high
        self._first, self._structure = jax.tree.flatten(exact(low))

    def __call__(self, u: Any) -> Terms:
        u = jnp.asarray(u, jax.dtypes.canonicalize_dtype(float)).reshape(self._low.shape)
        ends = np.cumsum([part.size for part in self._first])
        shape = (int(ends[-1]),)

        @jax.custom_jvp
        def stacked(u: Any) -> Any:
            return _on_the_host(self._stacked, shape, u)

        @stacked.defjvp
        def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
            slopes = _on_the_host(self._slopes, (u.size, *shape), _only_once(*primals))
            return stacked(*primals), (tangents[0].reshape(-1, 1) * slopes).sum(0)

        parts = zip(jnp.split(stacked(u), ends[:-1]), self._first, strict=True)
        return jax.tree.unflatten(
            self._structure,
            (
                (part if np.iscomplexobj(like) else part.real).reshape(like.shape)
                for part, like in parts
            ),
        )

    def _stacked(self, u: np.ndarray) -> np.ndarray:
        parts = jax.tree.leaves(self._exact(u.clip(self._low, self._high)))
        return np.concatenate([part.ravel() for part in parts])

    def _slopes(self, u: np.ndarray) -> np.ndarray:
        """Take the parabola through three points, which move inwards at an end of the range."""
        slopes, sizes = [], self._difference * (self._high - self._low)
        for along in np.eye(u.size).reshape(-1, *u.shape):
            step, size = along * sizes, np.sum(along * sizes)
            centre = np.where(along, u.clip(self._low + sizes, self._high - sizes), u)
            below, middle, above = (self._stacked(centre + k * step) for k in (-1, 0, 1))
            curving = (above - 2 * middle + below) * np.sum(u - centre) / size
            slopes.append(((above - below) / 2 + curving) / size)
        return np.array(slopes)

    @functools.cached_property
    def _difference(self) -> float:
        return difference(self._exact, self._low, self._high)


def difference(exact: Function, low: np.ndarray, high: np.ndarray) -> float:
    """Return the share of the range over which to difference a function, given its round-off."""
    roughness = []
    for share in np.random.default_rng(0).uniform(0.1, 0.9, PROBES):
        near = (exact(low + (high - low) * (share + k * DIFFERENCE)) for k in (-1, 0, 1))
        parts = zip(*map(jax.tree.leaves, near), strict=True)
        alike = ((a, b, c) for a, b, c in parts if a.shape == b.shape == c.shape)
        roughness.append(
            max((_largest(a - 2 * b + c) / (_largest(b) or 1) for a, b, c in alike), default=0)
        )
    return IN_SINGLE_PRECISION if np.median(roughness) > ROUGH else DIFFERENCE


@jax.custom_jvp
def _only_once(u: Any) -> Any:
    return u


@_only_once.defjvp
def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    raise InputError(
        "the machine's functions are neither smooth nor written with jax.numpy, so they have a "
        "first derivative by differences, and no second"
    )


def _on_the_host(
    function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], u: Any
) -> Any:
    """Numbers travel as bits: the thread that calls back would round float64 to its own setting."""
    real, words = u.dtype, u.dtype.itemsize // 4
    as_words = functools.partial(jax.lax.bitcast_convert_type, new_dtype=jnp.uint32)

    def call(bits: Any) -> np.ndarray:
        controls = np.ascontiguousarray(bits).view(real).astype(float)
        found = np.array([function(each) for each in controls.reshape(-1, *control_shape)])
        parts = np.stack([found.real, found.imag], -1).astype(real)
        return parts.view(np.uint32).reshape(*bits.shape[:-1], *shape, 2, words)

    control_shape, result = u.shape, jax.ShapeDtypeStruct((*shape, 2, words), jnp.uint32)
    bits = jax.pure_callback(call, result, as_words(u).ravel(), vmap_method="expand_dims")
    parts = jax.lax.bitcast_convert_type(bits, real).reshape(*shape, 2)
    return jax.lax.complex(parts[..., 0], parts[..., 1])
