"""The machines that differ from one only in their parameters, for a grid."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.support import checks
from qtmjax.support.checks import InputError

Source = Machine | Noisy | Callable[..., Machine | Noisy]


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
        return {name: value for name, value in parameters.items() if takes_any or name in taken}

    def member(self, parameters: Mapping[str, Any]) -> Noisy:
        parameters = {**self.fixed, **parameters}
        arguments = self.arguments(parameters)
        if repr(arguments) not in self._made:
            self._made[repr(arguments)] = as_noisy(self._make(arguments))
        noisy = self._made[repr(arguments)]
        changes = {name: value for name, value in parameters.items() if name not in arguments}
        if callable(self.source):
            known = *inspect.signature(self.source).parameters, *noisy.machine._replaceable()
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
