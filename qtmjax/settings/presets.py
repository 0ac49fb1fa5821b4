"""The presets, as changes to the default settings, and how the user's changes go on top."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qtmjax.settings.tables import Settings
from qtmjax.support import checks
from qtmjax.support.checks import InputError

Changes = Mapping[str, Mapping[str, Any]]


class ByBaths(NamedTuple):
    """A value for machines whose baths are always coupled, and one for those that switch them."""

    fixed: Any
    switched: Any


# A stroke on no bath earns nothing, so a value has further to travel, at a step for each time that
# the target critics catch up. If they are too slow for a weakly damped machine, the agent idles.
QUICK: Changes = {"agent": {"polyak": ByBaths(0.95, 0.85)}}

STANDARD: Changes = {
    **QUICK,
    "training": {"steps": 12_000, "goal": 0.985},
    "surrogate": {"steps": 8192},
    "refinement": {"rounds": 5, "population": 768},
}

# An accelerator takes microseconds to launch a kernel, however little that does. So this takes few
# steps, each of them wide, and leaves out whatever makes the device wait for the host.
WIDE: Changes = {
    "training": {
        "steps": ByBaths(2250, 3000),
        "first_update": 250,
        "chunk": 250,
        "replay": 512,
        "fixed_loops": True,
        "evaluations": 3,
        "goal": 0.985,  # a second agent costs an accelerator little
    },
    "agent": {
        "batch": 2048,
        "optimizer": "soap-matmul",
        "polyak": 0.8,
        "averaging": 0.98,
        "temperature_rate": 0.03,
    },
}

# The agent of the 2022 paper sees the state. Without a model it needs shaping and n-step
# returns. Those count the later actions as the policy's own, so no environment may act at random.
STATE: Changes = {
    "training": {"steps": 120_000, "exploring_share": 0},
    "schedule": {
        "control_entropy_start": 0.4,
        "control_entropy_end": -4.0,
        "control_entropy_decay": 0.6,
        "bath_entropy_decay": 0.5,
    },
    "agent": {
        "observation": "state",
        "critic": "joint",
        "twins": 1,
        "shaping": True,
        "n_step": 4,
        "learning_rate": 5e-3,
        "critic_layers": (64, 64),
        "bath_temperature_floor": 0.003,
    },
    "refinement": {"rounds": 0},
}

PAPER_STEPS = 500_000

# The paper has one table for the qubit, whose baths are always coupled, and one for the oscillator.
PAPER: Changes = {
    "training": {
        "steps": PAPER_STEPS,
        "environments": 1,
        "replay": ByBaths(280_000, 160_000),
        "random_steps": 5000,
        "exploring_share": 0,
        "first_update": 1000,
        "update_every": 50,
        "chunk": 50,
        "evaluations": 1,
    },
    "agent": {
        "observation": "history",
        "history": 128,
        "channels": (64, 64, 64, 128, 128, 128, 128),
        "policy_layers": (256,),
        "policy_activation": "relu",
        "critic": ByBaths("separate", "weighted"),
        "critic_layers": ByBaths((256, 256), (256, 128)),
        "critic_activation": "relu",
        "twins": 2,
        "shared": False,
        "batch": 512,
        "optimizer": "adam",
        "learning_rate": 3e-4,
        "final_rate": 1,
        "discount": ByBaths(0.997, 0.999),
        "centring": 0,
        "polyak": 0.995,
        "averaging": 0,
        "huber": False,
        "temperature_rule": "sgd",
        "temperature_start": 5,
        "temperature_rate": 1e-3,
        "temperature_floor": 1e-6,
        "bath_temperature_floor": 1e-6,
        "bath_penalty": ByBaths(0, 1.4),
        "bath_minimum": ByBaths(0, 25),
    },
    "schedule": {
        "entropy_of": "u",
        "control_entropy_start": ByBaths(0, -0.72),
        "control_entropy_end": -3.5,
        "control_entropy_decay": ByBaths(440_000 / PAPER_STEPS, 144_000 / PAPER_STEPS),
        "bath_entropy_start": math.log(3),
        "bath_entropy_end": 0.01,
        "bath_entropy_decay": 144_000 / PAPER_STEPS,
        "lower_c": ByBaths(True, False),
        "c_start": 1,
        "c_mean": 170_000 / PAPER_STEPS,
        "c_decay": 20_000 / PAPER_STEPS,
    },
    "measuring": {"exploration_runs": 0, "candidates": 16},
    "refinement": {"rounds": 0},
}

PRESETS: Mapping[str, Changes] = {
    "quick": QUICK,
    "wide": WIDE,
    "standard": STANDARD,
    "paper": PAPER,
    "state": STATE,
}


def settings_for(preset: str, switchable: bool, changes: Changes | None = None) -> Settings:
    """Return a preset with the user's `changes` on top."""
    tables = {
        table: {n: v[switchable] if isinstance(v, ByBaths) else v for n, v in values.items()}
        for table, values in PRESETS[checks.one_of("preset", preset, PRESETS)].items()
    }
    settings = Settings().updated(merged(tables, changes or {}))
    if settings.agent.bath_minimum and not switchable:
        raise InputError("bath_minimum needs a machine whose bath is an action")
    return settings


def merged(first: Changes, second: Changes) -> Changes:
    return {name: {**first.get(name, {}), **second.get(name, {})} for name in (*first, *second)}
