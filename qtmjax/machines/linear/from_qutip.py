"""What QuTiP's objects mean beyond their numbers. It is imported only for a formula in text."""

import contextlib
import contextvars
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from qtmjax.support.checks import InputError

Dims = dict[
    int, tuple[list[int], str]
]  # for each dimension: its tensor factors, and whose they are

_dims: contextvars.ContextVar[Dims] = contextvars.ContextVar("dims")


@contextlib.contextmanager
def agreeing_dims(seen: Dims) -> Iterator[None]:
    """Hold the tensor factors of all that is read in this block against one another."""
    token = _dims.set(_dims.get(seen))
    try:
        yield
    finally:
        _dims.reset(token)


def dense(name: str, qobj: Any) -> Any:
    if getattr(qobj, "superrep", None) not in (None, "super"):
        raise InputError(f"{name} is in QuTiP's {qobj.superrep} form; give its to_super")
    if name == "hamiltonian" and getattr(qobj, "issuper", False):
        raise InputError(
            "hamiltonian is a Liouvillian, which does not tell the energy or each bath's heat; "
            "give H, and each bath's dissipator in jumps"
        )
    for side in getattr(qobj, "dims", ()):
        factors = [n for n in (side[0] if isinstance(side[0], list) else side) if n > 1]
        if len(factors) > 1:  # a plain matrix makes no claim
            first, owner = _dims.get({}).setdefault(math.prod(factors), (factors, name))
            if first != factors:
                raise InputError(
                    f"{name} has dims {factors}, and {owner} has dims {first}; the tensor factors "
                    "must be in the same order"
                )
    return qobj.full()


def parameters(function: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # one that is compiled may have no signature
        return {}


def wants_args(function: Any) -> bool:
    """Whether it is a coefficient f(t, args), in QuTiP's older style."""
    rest = list(parameters(function).values())[1:]
    return [(p.name, p.default) for p in rest] == [("args", inspect.Parameter.empty)]


@functools.cache
def formula(name: str, text: str, *, of_frequency: bool = False) -> Callable[..., complex]:
    """Return a coefficient that is written as text in t or, for a spectrum, in t and w."""
    arguments = {"w": 1.0} if of_frequency else {}
    try:
        import qutip

        with warnings.catch_warnings(action="ignore"):  # that it evaluates, and does not compile
            options = qutip.CompilationOptions(use_cython=False)
            coefficient = qutip.coefficient(text, args=arguments, compile_opt=options)
        with contextlib.suppress(ArithmeticError):
            coefficient(1.0)
    except Exception as error:
        variables = "t and w alone" if of_frequency else "t alone, which stands for the control"
        advice = "" if of_frequency else ". A spectrum in w goes to thermal_jumps"
        raise InputError(
            f"{name} holds the text {text!r:.60}, which QuTiP must read as a formula of "
            f"{variables}: {error}. Write any other number into the text{advice}"
        ) from None
    return coefficient


def spectrum(name: str, given: Any) -> Callable[[Any, Any], Any]:
    """Return a function of the control and ω, for each form of spectrum that `brmesolve` takes."""
    given = formula(name, given, of_frequency=True) if isinstance(given, str) else given
    kinds = {kind.__name__ for kind in type(given).__mro__}
    if "FermionicEnvironment" in kinds:
        raise InputError(f"{name} is a FermionicEnvironment; give lead_jumps its rate, beta and mu")
    if hasattr(given, "power_spectrum"):
        return lambda u, w: given.power_spectrum(w)
    if "InterCoefficient" in kinds:  # its times are the frequencies
        return lambda u, w: given(w)
    if "Coefficient" in kinds:
        return lambda u, w: given(_as_time(u), w=w)
    if wants_args(given):
        return lambda u, w: given(u, {"w": w})
    if "w" in list(parameters(given))[1:]:
        return lambda u, w: given(u, w=w)
    return lambda u, w: given(w)


def _as_time(u: Any) -> Any:
    """A spectrum that ignores the time works with any controls; any other then is not finite."""
    return math.nan if getattr(u, "ndim", 0) else u
