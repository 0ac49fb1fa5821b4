"""The names of earlier releases. They keep working, and files keep using them."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

# Released name: today's name.
TABLES = {"filter": "surrogate"}
SETTINGS = {
    "training.rehearse": "training.on_surrogate",
    "training.roaming": "training.exploring_share",
    "training.trials": "training.evaluations",
    "agent.memory": "agent.observation",
    "agent.rivals": "agent.sampled_actions",
    "agent.slope_weight": "agent.gradient_weight",
    "measuring.tries": "measuring.candidates",
    "measuring.plays": "measuring.repeats",
    "refinement.climb_steps": "refinement.ascent_steps",
    "refinement.newcomers": "refinement.immigrants",
}
CHOICES = {"filter": "latent", "lookahead": "model-based"}
ATTRIBUTES = {"terms": "problem", "doubts": "warnings", "wild": "outliers", "memory": "observer"}
TWO_BATHS = ("hot", "cold")  # what the shorthand `beta_hot`, `beta_cold` stands for
RETIRED = ("training.restarts", "agent.relabel", "agent.lean")


class ReleasedAttributes:
    """Lets a public object answer to the released names of its attributes."""

    if not TYPE_CHECKING:  # which would take it to allow any name

        def __getattr__(self, name: str) -> Any:
            return object.__getattribute__(self, ATTRIBUTES.get(name, name))


def current_name(entry: str) -> str:
    """Return today's name of a setting, given as "table.name"."""
    table, name = entry.split(".", 1)
    return SETTINGS.get(entry, f"{TABLES.get(table, table)}.{name}")


def released_name(entry: str) -> str:
    table, name = entry.split(".", 1)
    return _inverse(SETTINGS).get(entry, f"{_inverse(TABLES).get(table, table)}.{name}")


def current(tables: Mapping[str, Any], *, warn: bool = True) -> dict[str, Any]:
    """Return tables of settings under today's names, which win where both are given."""
    found: dict[str, Any] = {}
    for table, values in tables.items():
        if not isinstance(values, Mapping):  # whoever reads the tables refuses this
            found[TABLES.get(table, table)] = values
            continue
        own = found.setdefault(TABLES.get(table, table), {})
        for name, value in values.items():
            entry = f"{table}.{name}"
            if entry in RETIRED:
                if warn:
                    warnings.warn(f"{entry} is retired, and has no effect", stacklevel=2)
                continue
            today = current_name(entry)
            if today == entry or today.split(".")[1] not in own:
                own[today.split(".", 1)[1]] = _choice(table, value, CHOICES)
    return found


def released(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return tables of settings as files hold them."""
    found: dict[str, dict[str, Any]] = {}
    for table, values in tables.items():
        for name, value in values.items():
            old_table, old_name = released_name(f"{table}.{name}").split(".")
            found.setdefault(old_table, {})[old_name] = _choice(table, value, _inverse(CHOICES))
    return found


def _choice(table: str, value: Any, names: Mapping[str, str]) -> Any:
    return names.get(value.lower(), value) if table == "agent" and isinstance(value, str) else value


def _inverse(names: Mapping[str, str]) -> dict[str, str]:
    return {new: old for old, new in names.items()}
