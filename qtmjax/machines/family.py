"""The machines that differ from one only in their parameters, for a grid."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.support import checks
from qtmjax.support.checks import InputError

Source = Machine | Noisy | Callable[..., Machine | Noisy]

MOST_MACHINES = 4096  # in a grid


@dataclasses.dataclass(frozen=True)
class Family:
    """`source` is a machine, or a function whose arguments are further parameters."""

    source: Source
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # parameters of all members
    noise: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    _made: dict[str, Noisy] = dataclasses.field(default_factory=dict)  # by the function's arguments

    def arguments(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of the parameters that go to the function."""
        if not callable(self.source):
            return {}
        taken = inspect.signature(self.source).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
        return {
            name: value
            for name, value in parameters.items()
            if takes_any or _spelled(name, taken) in taken
        }

    def member(self, parameters: Mapping[str, Any]) -> Noisy:
        parameters = {**self.fixed, **parameters}
        own = self.arguments(parameters)
        taken = inspect.signature(self.source).parameters if callable(self.source) else {}
        arguments = {_spelled(name, taken): value for name, value in own.items()}
        if repr(arguments) not in self._made:
            self._made[repr(arguments)] = as_noisy(self._make(arguments))
        noisy = self._made[repr(arguments)]
        replaceable = noisy.machine._replaceable()
        changes = {_spelled(n, replaceable): v for n, v in parameters.items() if n not in own}
        if isinstance(changes.get("mode"), str):
            changes["mode"] = changes["mode"].lower()
        if callable(self.source):
            known = *taken, *replaceable
            for name in changes:
                checks.one_of(f"{noisy.machine.name} parameter", name, known)
        machine = noisy.machine.replace(**changes) if changes else noisy.machine
        return dataclasses.replace(noisy, machine=machine, **self.noise)

    def _make(self, arguments: dict[str, Any]) -> Any:
        if not callable(self.source):
            return self.source
        signature = inspect.signature(self.source)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"the function that makes the machine takes {signature}, but is {error}"
            ) from None
        return self.source(**arguments)


def _spelled(name: str, known: Iterable[str]) -> str:
    """A name in another case stands for the only known one that it could mean."""
    alike = [each for each in known if each.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


@dataclasses.dataclass(frozen=True)
class Grid:
    """The members of a family at every combination of some values, the last changing fastest."""

    values: dict[str, list[float]]
    first: Noisy  # the machine before the grid changes it
    members: list[Noisy]
    remade: bool  # whether it varies arguments of a function, and so the operators

    @classmethod
    def of(cls, source: Source | Family, given: Mapping[str, Any]) -> Self:
        family = source if isinstance(source, Family) else Family(source)
        own = family.arguments(given)
        values = {name: _values(name, each, as_given=name in own) for name, each in given.items()}
        size = math.prod(map(len, values.values()))
        checks.whole_number("the number of machines in the grid", size, least=1, most=MOST_MACHINES)
        first = family.member({name: values[name][0] for name in own})
        return cls(values, first, [family.member(point) for point in points(values)], bool(own))

    @property
    def changes(self) -> list[dict[str, float]]:
        return points(self.values)

    def neighbour(self, index: int) -> int:
        """Return an earlier member that differs from this one by one value of one parameter."""
        shape = tuple(map(len, self.values.values()))
        place = np.array(np.unravel_index(index, shape))
        place[np.flatnonzero(place)[-1]] -= 1
        return int(np.ravel_multi_index(tuple(place), shape))


def points(values: Mapping[str, list[float]]) -> list[dict[str, float]]:
    """Return each point of a grid. Without a grid there is one, which changes nothing."""
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _values(name: str, values: Any, *, as_given: bool) -> list[float]:
    """A function may need a whole number `as_given`, such as a count of spins."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, got {values!r}")

    def number(value: Any) -> float:
        found = checks.number(name, value)
        return int(found) if as_given and isinstance(value, int | np.integer) else found

    values = list(itertools.islice(values, MOST_MACHINES + 1))
    if len(values) > MOST_MACHINES:
        raise InputError(
            f"give at most {MOST_MACHINES} machines in the grid; {name} alone has more"
        )
    return list(dict.fromkeys(map(number, values)))
