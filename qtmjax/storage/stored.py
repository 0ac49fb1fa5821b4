"""Nested records as JSON and named arrays, with no pickle.

The names of these kinds and of their fields belong to the file format. Changing one needs a new
format and a step in `migration.py`; the samples in tests/stored hold the released ones.
"""

import dataclasses
from typing import Any

import numpy as np
import optax

from qtmjax.agent.networks import Policy
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import ReplayBuffer
from qtmjax.agent.sac import Learned, Networks
from qtmjax.files.arrays import Arrays, DamagedFileError
from qtmjax.identification.fitting import Fit
from qtmjax.identification.measurement import Runs
from qtmjax.identification.network import Network
from qtmjax.nn import soap
from qtmjax.preferences import Preferences
from qtmjax.problem import ActionSpace
from qtmjax.search.finalists import Finalist
from qtmjax.search.places import Places
from qtmjax.settings.tables import Settings
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.steps.steps import Steps
from qtmjax.steps.table import Table
from qtmjax.training.acting import Environments
from qtmjax.training.periods import Best, Cut
from qtmjax.training.training import Report, State

KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Actions, ActionSpace, Best, Candidate, Cut, Environments, Finalist, Fit, Learned, Network,
        Networks, Observer, optax.ScaleByAdamState, Places, Policy, Preferences, ReplayBuffer,
        Report, Runs, soap.Moments, State, Steps, Table,
    )
}  # fmt: skip


def encoded(tree: Any) -> tuple[Any, Arrays]:
    arrays: Arrays = {}

    def encode(node: Any, path: str) -> Any:
        if isinstance(node, np.ndarray | np.generic):
            arrays[path] = np.asarray(node)
            return {"array": path}
        if isinstance(node, Settings):
            return {"settings": node.as_stored()}
        if type(node) in (list, tuple):
            return {type(node).__name__: [encode(v, f"{path}/{i}") for i, v in enumerate(node)]}
        if type(node) in KINDS.values():
            parts = {name: getattr(node, name) for name in _fields(node)}
            return {type(node).__name__: encode(parts, path)["dict"]}
        if isinstance(node, dict):
            return {"dict": {key: encode(value, f"{path}/{key}") for key, value in node.items()}}
        return node

    return encode(tree, "state"), arrays


def _fields(record: Any) -> list[str]:
    """Flax adds a `parent` to those of a network."""
    if isinstance(record, tuple):
        return list(record._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(record) if field.name != "parent"]


def decoded(notes: Any, arrays: Arrays) -> Any:
    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, parts),) = node.items()
        if kind == "array":
            return arrays[parts][()]
        if kind == "settings":
            return Settings.from_stored(parts)
        if kind in ("list", "tuple"):
            return {"list": list, "tuple": tuple}[kind](map(decode, parts))
        return (KINDS | {"dict": dict})[kind](**{key: decode(v) for key, v in parts.items()})

    try:
        return decode(notes)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(f"the stored state is not as qtmjax wrote it ({error!r})") from None


def state_of(holder: Any) -> dict[str, Any]:
    """Return the attributes that an object lists as `STORED`."""
    return {name: getattr(holder, name) for name in holder.STORED}
