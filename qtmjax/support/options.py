"""Tables of settings that check themselves. Imports no JAX, so bad input is refused at once."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any, Literal, Self

from qtmjax.support import checks
from qtmjax.support.checks import InputError


def option(default: Any, **bounds: float) -> Any:
    """Declare a number, or a tuple of whole numbers, with bounds as in `checks.number`."""
    return dataclasses.field(default=default, metadata=bounds)


@dataclasses.dataclass(frozen=True)
class Table:
    """Settings whose annotations and bounds are enforced, and which may hold further tables."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _checked(field.name, getattr(self, field.name), field.type, field.metadata)
            object.__setattr__(self, field.name, value)

    @classmethod
    def require_known(cls, changes: Mapping[str, Any], where: str = "") -> None:
        """Refuse a name that is not a setting, and say which one was meant."""
        kinds = {field.name: field.type for field in dataclasses.fields(cls)}
        for name, value in changes.items():
            kind = kinds[checks.one_of(f"setting in [{where}]:" if where else "table", name, kinds)]
            if isinstance(kind, type) and issubclass(kind, Table):
                if not isinstance(value, Mapping):
                    raise InputError(f"[{name}] must be a table of settings, got {value!r}")
                for stray in value.keys() - kind.__annotations__.keys():
                    for home in (h for h in kinds if stray in kinds[h].__annotations__):
                        raise InputError(f"{stray!r} belongs in [{home}], and not in [{name}]")
                kind.require_known(value, name)

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """Return the table with `changes`, which nest as the tables do."""
        self.require_known(changes)
        values = {
            name: old.updated(value) if isinstance(old := getattr(self, name), Table) else value
            for name, value in changes.items()
        }
        return dataclasses.replace(self, **values)


def _checked(name: str, value: Any, kind: Any, bounds: Mapping[str, float]) -> Any:
    if kind is float:
        return checks.number(name, value, **bounds)
    if kind is int:
        return checks.whole_number(name, value, **bounds)
    if kind is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    if typing.get_origin(kind) is Literal:
        word = value.lower() if isinstance(value, str) else value
        return checks.one_of(name, word, typing.get_args(kind))
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list of whole numbers, got {value!r}")
        return tuple(checks.whole_number(name, each, **bounds) for each in value)
    return value
