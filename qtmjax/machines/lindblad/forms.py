"""Reading operators in the forms that people write: NumPy, SciPy, JAX, and QuTiP with its lists.

The results are NumPy arrays in double precision, or JAX arrays where the control is traced.
"""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.support import checks
from qtmjax.support.checks import InputError

OPERATOR = "a matrix, a function of u that gives one, or a sum [H0, [H1, f]] with a function f(u)"
JUMPS = (
    "None, a list such as [A, [B, f], g] with a number f(u) and a matrix g(u), "
    "or a function of u that gives such a list"
)
DENSE_COPIES = 8  # of a d² × d² complex matrix, held while the generator is made and exponentiated


@dataclasses.dataclass(frozen=True)
class _Term:
    """QuTiP's pair of an operator and its coefficient, multiplied out."""

    matrix: Any


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def library(*values: Any) -> Any:
    return jnp if is_traced(*values) else np


def called(name: str, function: Any, value: Any, variable: str = "u") -> Any:
    """Call a function of the user's. If it fails on a number, say which one did, and where."""
    code = function.__code__ if inspect.isfunction(function) else None
    takes_args = code and code.co_varnames[1 : code.co_argcount] == ("args",)  # as in QuTiP
    rest: tuple[Any, ...] = ({},) if takes_args and not function.__defaults__ else ()
    if is_traced(value):
        return function(value, *rest)
    try:
        return function(value, *rest)
    except InputError:
        raise
    except Exception as error:
        try:  # it may be written for JAX arrays, which have methods and divide by zero
            return function(jnp.asarray(value), *rest)
        except Exception:
            raise InputError(
                f"{name} must be a function of {variable} alone that works over the whole range; "
                f"at {variable} = {value} it raised {type(error).__name__}: {error}"
            ) from error


def _read(name: str, form: str, given: Any, u: Any) -> Any:
    """Return an array, a `_Term`, or a list of these, with every function evaluated."""
    if hasattr(given, "full"):  # before functions, since a QuTiP operator can be called
        given = given.full()
    elif hasattr(given, "toarray"):
        given = given.toarray()
    elif callable(given):
        return _read(name, form, called(name, given, u), u)
    elif isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()

    if is_traced(given):
        return given + 0j
    if given is None:
        return []
    if not isinstance(given, list | tuple):
        try:
            return np.asarray(given).astype(complex, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{name} must be {form}; it holds {given!r:.60}") from None

    parts = [_read(name, form, part, u) for part in given]
    shapes = [getattr(part, "shape", None) for part in parts]
    if len(set(shapes)) == 1 and shapes[0] is not None and len(shapes[0]) < 2:
        return library(*parts).stack(parts)  # numbers make a row, and rows a matrix
    if len(parts) == 2 and len(shapes[0] or ()) == 2 and shapes[1] == ():
        return _Term(parts[1] * parts[0])
    return parts


def _summed(name: str, form: str, found: Any) -> Any:
    if not isinstance(found, list):
        return found.matrix if isinstance(found, _Term) else found
    terms = [_summed(name, form, part) for part in found]
    shapes = [term.shape for term in terms]
    if len(set(shapes)) != 1:
        raise InputError(f"{name} must be {form}; its terms have shapes {shapes}")
    return sum(terms[1:], terms[0])


def operator(name: str, given: Any, u: Any) -> Any:
    """Return one Hermitian matrix at the control `u`."""
    matrix = _summed(name, OPERATOR, _read(name, OPERATOR, given, u))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(
            f"{name} must give a square matrix, got shape {matrix.shape}; write {OPERATOR}"
        )
    if len(matrix) > checks.MOST_LEVELS:
        raise InputError(
            f"the dimension of {name} must be at most {checks.MOST_LEVELS}, got {len(matrix)}: "
            f"a step would need about {DENSE_COPIES * 16 * len(matrix) ** 4 / 1e9:.3g} GB"
        )
    if not is_traced(matrix):
        if not np.isfinite(matrix).all():
            raise InputError(f"{name} is not finite at u = {u}")
        # Matrices made in single precision are Hermitian only to about 1e-7.
        if np.abs(matrix - matrix.conj().T).max() > 1e-6 * np.abs(matrix).max():
            raise InputError(
                f"{name} is not Hermitian at u = {u}: give a + a†, say, and not a alone"
            )
    return matrix


def jump_operators(name: str, given: Any, u: Any, levels: int) -> Any:
    """Return a stack of matrices at the control `u`. A missing bath has one, which is zero."""

    def separate(found: Any) -> list[Any]:
        # As in QuTiP, an entry that is a list with coefficients is one operator: their sum.
        if isinstance(found, list) and not any(isinstance(part, _Term) for part in found):
            return [each for part in found for each in separate(part)]
        return [_summed(name, JUMPS, found)]

    found = _read(name, JUMPS, given, u)
    entries = found if isinstance(found, list) else [found]
    parts = [each for entry in entries for each in separate(entry)] or [
        np.zeros((levels,) * 2, complex)
    ]
    for i, part in enumerate(parts):
        if part.shape[-2:] != (levels, levels) or part.ndim > 3:
            raise InputError(
                f"{name}[{i}] has shape {part.shape}, and hamiltonian {levels, levels}; "
                f"write {JUMPS}"
            )
    stack = library(*parts).concatenate([part.reshape(-1, levels, levels) for part in parts])
    if not is_traced(stack) and not np.isfinite(stack).all():
        raise InputError(f"{name} is not finite at u = {u}; is a rate negative?")
    return stack


def density_matrix(name: str, given: Any, levels: int) -> np.ndarray:
    """Return a state that was given as a ket or as a density matrix."""
    form = f"a ket of {levels} numbers or a {levels} × {levels} density matrix"
    found: Any = (
        [] if callable(given) and not hasattr(given, "full") else _read(name, form, given, None)
    )
    shape = getattr(found, "shape", None)
    if shape not in ((levels,), (levels, 1), (levels, levels)) or not np.isfinite(found).all():
        raise InputError(f"{name} must be {form}, got {given!r:.60}")
    rho = found if shape == (levels, levels) else np.outer(found, np.conj(found))
    trace, skew = np.trace(rho).real, np.abs(rho - rho.conj().T).max()
    if max(abs(trace - 1), skew, -np.linalg.eigvalsh(rho)[0]) > 1e-6:  # single precision passes
        raise InputError(
            f"{name} must be Hermitian, positive and of trace 1; its trace is {trace:g}"
        )
    return rho / trace
