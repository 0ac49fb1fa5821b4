"""The reservoirs of a machine, each with a name, a temperature and a chemical potential."""

import dataclasses
import pickle
import re
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.support import checks, defaults, pytrees
from qtmjax.support.checks import InputError

FEWEST, MOST = 2, 8
NONE = "none"  # the contact with no bath
SHORTHAND = tuple(f"beta_{name}" for name in defaults.TWO_BATHS)  # for two plain baths
NAME = re.compile(r"\w+([ .+-]\w+)*")  # what can stand in a cell of a table, and in its header


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bath:
    """A reservoir in equilibrium. The heat that leaves it is the change of ⟨H - mu N⟩ that it
    causes.

    Args:
        beta: the inverse temperature, in 1 / energy.
        mu: the chemical potential: an energy, or a function of the control `u` that gives one.

    Raises:
        InputError: if `beta` is not positive, or `mu` is neither a number nor a function.

    Example:
        >>> leads = {"left": qtmjax.Bath(beta=1), "right": qtmjax.Bath(beta=2, mu=lambda u: u[1])}
    """

    beta: Any
    mu: Any = pytrees.static(0.0)

    def __post_init__(self) -> None:
        if not pytrees.is_traced(self.beta):
            object.__setattr__(self, "beta", checks.number("beta", self.beta, above=0))
        if pytrees.is_traced(traced := self.mu):  # which a static field cannot hold
            object.__setattr__(self, "mu", lambda u: traced)
        elif not callable(self.mu):
            object.__setattr__(self, "mu", checks.number("mu, unless a function of u,", self.mu))

    @classmethod
    def unchecked(cls, beta: Any, mu: Any) -> "Bath":
        """Return one whose `beta` may be anything that JAX puts in a leaf."""
        bath = object.__new__(cls)
        vars(bath).update(beta=beta, mu=mu)
        return bath

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.beta, cloudpickle.dumps(self.mu))  # a lambda has no name


def _unpickled(beta: Any, mu: bytes) -> Bath:
    return Bath.unchecked(beta, pickle.loads(mu))


pytrees.register(Bath)


class Baths(Mapping[str, Bath]):
    """Baths by name, in the order of every array over them. JAX would sort a dict."""

    def __init__(self, baths: Mapping[str, Bath]) -> None:
        self._baths = dict(baths)

    def __getitem__(self, name: str) -> Bath:
        return self._baths[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._baths)

    def __len__(self) -> int:
        return len(self._baths)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._baths)

    @property
    def betas(self) -> Any:
        betas = [bath.beta for bath in self.values()]
        return jnp.stack(betas) if pytrees.is_traced(*betas) else np.array(betas, float)

    @property
    def potentials(self) -> dict[str, Any]:
        return {name: bath.mu for name, bath in self.items()}

    @property
    def exchange_particles(self) -> bool:
        """Whether any has a chemical potential."""
        return any(self.potentials.values())

    def parameters(self) -> dict[str, float]:
        """Return each `beta_NAME`, and each `mu_NAME` that is a number other than 0."""
        betas = {f"beta_{name}": float(bath.beta) for name, bath in self.items()}
        return betas | {f"mu_{n}": b.mu for n, b in self.items() if b.mu and not callable(b.mu)}

    def as_dict(self) -> dict[str, dict[str, Any]]:
        """Return them ready for JSON. A chemical potential that is a function is None."""
        return {
            name: {"beta": float(bath.beta), "mu": None if callable(bath.mu) else bath.mu}
            for name, bath in self.items()
        }


def _flattened(baths: Baths) -> tuple[list[tuple[Any, Bath]], tuple[str, ...]]:
    return [(jax.tree_util.DictKey(name), bath) for name, bath in baths.items()], tuple(baths)


jax.tree_util.register_pytree_with_keys(
    Baths, _flattened, lambda names, baths: Baths(dict(zip(names, baths, strict=True)))
)


def spelling(name: str) -> str:
    """Return a name as files are searched for it: without case and spacing."""
    return re.sub(r"[\s_]", "", name.lower())


def checked(baths: Any) -> Baths:
    """Return baths that were given as a mapping to `Bath`s, or to tables of their arguments."""
    if not isinstance(baths, Mapping):
        raise InputError(
            f"baths must map names to baths, as in {{'left': Bath(beta=1), …}}, got {baths!r:.60}"
        )
    checks.whole_number("the number of baths", len(baths), least=FEWEST, most=MOST)
    taken: dict[str, str] = {}
    for name in baths:
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise InputError(f"the name of a bath must be a word, such as 'left', got {name!r}")
        if spelling(name) == NONE:
            raise InputError(f"no bath can be named {name!r}, which is the contact with no bath")
        if (other := taken.setdefault(spelling(name), name)) != name:
            raise InputError(f"a file could not tell the baths {other!r} and {name!r} apart")
    return Baths({name: _bath(name, bath) for name, bath in baths.items()})


def _bath(name: str, given: Any) -> Bath:
    if isinstance(given, Bath):
        return given
    if isinstance(given, Mapping):
        given = {str(key).lower(): value for key, value in given.items()}
    if not (isinstance(given, Mapping) and "beta" in given):
        raise InputError(f"baths[{name!r}] must be a Bath(beta=…, mu=…), got {given!r:.60}")
    for key in given:
        checks.one_of(f"property of the bath {name}:", key, ("beta", "mu"))
    mu = given.get("mu", 0)
    return Bath(beta=_beta(name, given["beta"]), mu=_not_stored if mu is None else mu)


def _not_stored(u: Any) -> Any:
    raise InputError("this chemical potential was a function of u, which files do not hold")


def _beta(name: str, beta: Any) -> Any:
    return beta if pytrees.is_traced(beta) else checks.number(f"beta_{name}", beta, above=0)


def from_shorthand(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a problem, with every `beta_NAME` moved into `baths`.

    Those stand for the baths "hot" and "cold", or else change the baths of another machine.
    """
    rest = {name: value for name, value in arguments.items() if value is not None}
    baths = rest.get("baths")
    if baths is None:
        if not rest.keys() >= set(SHORTHAND):
            raise InputError(f"give baths={{name: Bath(beta=…), …}}, or {' and '.join(SHORTHAND)}")
        baths = Baths(dict.fromkeys(defaults.TWO_BATHS, Bath(beta=1)))
    elif not isinstance(baths, Baths) and rest.keys() & set(SHORTHAND):
        raise InputError(f"give either baths, or {' and '.join(SHORTHAND)}, but not both")
    baths = checked(baths)
    changed = {
        name: Bath(beta=_beta(name, rest.pop(f"beta_{name}")), mu=bath.mu)
        for name, bath in baths.items()
        if f"beta_{name}" in rest
    }
    baths = Baths({**baths, **changed})
    if changed and not baths.exchange_particles:
        require_hot_above_cold(baths)
    return rest | {"baths": baths}


def require_hot_above_cold(baths: Baths) -> None:
    """In the shorthand, the names say which bath is the hotter."""
    if tuple(baths) == defaults.TWO_BATHS and isinstance(betas := baths.betas, np.ndarray):
        checks.ordered(SHORTHAND[0], SHORTHAND[1], *betas)
