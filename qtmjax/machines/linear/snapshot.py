"""A copy of a function together with the variables that it reads, as they are now."""

import contextlib
import dis
import io
import os
import pickle
import site
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    f"{Path(__file__).parents[1]}{os.sep}",
)


def snapshot(value: Any) -> Any:
    """Copy a value, and the closures, defaults and globals of every function in it.

    Modules, classes and whatever cannot be pickled are shared with the original.
    """
    return _Copier().copy(value)


class _Copier:
    def __init__(self) -> None:
        self.copies: dict[
            int, tuple[Any, Any]
        ] = {}  # the original is held, so its id stays its own

    def copy(self, value: Any) -> Any:
        if id(value) not in self.copies:
            self.copies[id(value)] = value, value  # what a circle of references finds
            self.copies[id(value)] = value, self._new(value)
        return self.copies[id(value)][1]

    def _new(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if _is_shared(value):
            return value
        with contextlib.suppress(Exception):
            return self._through_pickle(value)
        return value

    def _through_pickle(self, value: Any) -> Any:
        """Unlike `copy.deepcopy`, a pickler lets us treat the functions inside a value."""
        aside: list[Any] = []

        def set_aside(part: Any) -> int | None:
            if not (isinstance(part, types.FunctionType | types.MethodType) or _is_shared(part)):
                return None
            aside.append(self.copy(part))
            return len(aside) - 1

        class Writer(pickle.Pickler):
            persistent_id = staticmethod(set_aside)

        class Reader(pickle.Unpickler):
            persistent_load = staticmethod(aside.__getitem__)

        buffer = io.BytesIO()
        Writer(buffer).dump(value)
        return Reader(io.BytesIO(buffer.getvalue())).load()

    def _function(self, function: Any) -> Any:
        code = function.__code__
        in_library = code.co_filename.startswith(_LIBRARIES)
        if in_library and "<locals>" not in code.co_qualname:
            return function
        scope = dict(function.__globals__)
        cells = tuple(types.CellType() for _ in code.co_freevars)
        new = types.FunctionType(code, scope, function.__name__, None, cells)
        self.copies[id(function)] = function, new  # it may call itself
        for name in () if in_library else scope.keys() & set(_globals_read(code)):
            scope[name] = self.copy(scope[name])
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = self.copy(old.cell_contents)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(new, name, self.copy(getattr(function, name)))
        return new


def _is_shared(value: Any) -> bool:
    from_jax = str(type(value).__module__).partition(".")[0] in ("jax", "jaxlib")  # never changes
    return from_jax or isinstance(value, type | types.ModuleType)


def _globals_read(code: types.CodeType) -> Iterator[str]:
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals_read(constant)
