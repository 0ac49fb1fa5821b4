"""The presets, as changes to the default settings, and how the user's changes go on top."""

import math
from collections.abc import Mapping
from typing import Any

from qtmjax.support import checks
from qtmjax.support.checks import InputError
from qtmjax.training.settings import Settings

Changes = Mapping[str, Mapping[str, Any]]

# It starts much as `quick` does, and spends its larger budget only where the checks ask for more.
STANDARD: Changes = {
    "training": {"goal": 0.985, "budget": 6},
    "filter": {"steps": 8192},
    "refinement": {"generations": 20},
}

# An accelerator takes microseconds to launch a kernel, however little that does. So this takes few
# steps, each of them wide, and leaves out whatever makes the device wait for the host.
WIDE: Changes = {
    "training": {
        "steps": 2250,
        "first_update": 250,
        "chunk": 250,
        "replay": 512,
        "fixed_loops": True,
        "trials": 3,
    },
    "agent": {
        "batch": 2048,
        "optimizer": "soap-matmul",
        "learning_rate": 0.015,
        "polyak": 0.8,
        "averaging": 0.98,
        "temperature_rate": 0.03,
    },
    "filter": {
        "optimizer": "soap-matmul",
        "batch": 4096,
        "parallel": True,
        "steps": 1536,
        "refit": 64,
    },
    "refinement": {"generations": 3, "population": 512},
}

# The agent of the 2022 paper sees the state. Without a filter it needs shaping and n-step returns.
# Those count the later actions as the policy's own, so no environment may act at random.
STATE: Changes = {
    "training": {"steps": 120_000, "rehearse": False, "roaming": 0, "restarts": 0, "trials": 12},
    "schedule": {
        "control_entropy_start": 0.4,
        "control_entropy_end": -4.0,
        "control_entropy_decay": 0.6,
        "bath_entropy_decay": 0.5,
    },
    "agent": {
        "memory": "state",
        "critic": "joint",
        "twins": 1,
        "shaping": True,
        "n_step": 4,
        "learning_rate": 5e-3,
        "bath_temperature_floor": 0.003,
    },
    "refinement": {"rounds": 0},
}

PAPER_STEPS = 500_000

PAPER: Changes = {
    "training": {
        "steps": PAPER_STEPS,
        "environments": 1,
        "rehearse": False,
        "random_steps": 5000,
        "roaming": 0,
        "restarts": 0,
        "first_update": 1000,
        "update_every": 50,
        "chunk": 50,
    },
    "agent": {
        "memory": "history",
        "history": 128,
        "channels": (64, 64, 64, 128, 128, 128, 128),
        "policy_layers": (256,),
        "policy_activation": "relu",
        "critic": "weighted",
        "critic_activation": "relu",
        "twins": 2,
        "shared": False,
        "relabel": 0,
        "lean": 0,
        "batch": 512,
        "optimizer": "adam",
        "learning_rate": 3e-4,
        "final_rate": 1,
        "centring": 0,
        "polyak": 0.995,
        "averaging": 0,
        "huber": False,
        "temperature_rule": "sgd",
        "temperature_start": 5,
        "temperature_rate": 1e-3,
        "temperature_floor": 1e-6,
        "bath_temperature_floor": 1e-6,
    },
    "schedule": {"entropy_of": "u", "control_entropy_end": -3.5},
    "measuring": {"exploration_runs": 0, "tries": 16},
    "refinement": {"rounds": 0},
}

# The paper has one table for the qubit, whose baths are always coupled, and one for the oscillator.
PAPER_FIXED_BATHS: Changes = {
    "training": {"replay": 280_000},
    "agent": {"critic": "separate", "critic_layers": (256, 256), "discount": 0.997},
    "schedule": {
        "control_entropy_start": 0,
        "control_entropy_decay": 440_000 / PAPER_STEPS,
        "lower_c": True,
        "c_start": 1,
        "c_mean": 170_000 / PAPER_STEPS,
        "c_decay": 20_000 / PAPER_STEPS,
    },
}

PAPER_SWITCHED_BATHS: Changes = {
    "training": {"replay": 160_000},
    "agent": {
        "critic_layers": (256, 128),
        "discount": 0.999,
        "bath_penalty": 1.4,
        "bath_minimum": 25,
    },
    "schedule": {
        "control_entropy_start": -0.72,
        "control_entropy_decay": 144_000 / PAPER_STEPS,
        "bath_entropy_start": math.log(3),
        "bath_entropy_end": 0.01,
        "bath_entropy_decay": 144_000 / PAPER_STEPS,
    },
}

# A filter that fits the noise promises heat from nowhere, which the agent goes for. And one run of
# a cycle can err by a third of its return, so the luckiest would be reported.
WITH_NOISE: Changes = {
    "measuring": {"exploration_runs": 2048, "plays": 128},
    "filter": {"weight_decay": 0.02, "tiled": False},
    "agent": {"lean": 0.1},
}

# The variance grows with the state's covariances and its products in pairs, so the filter has more
# to keep in mind. That doubles the work, of which the budget is a multiple.
WITH_FLUCTUATIONS: Changes = {"filter": {"size": 12, "width": 48}}
QUICK_WITH_FLUCTUATIONS: Changes = {**WITH_FLUCTUATIONS, "training": {"budget": 1.5}}

# Steps on an apparatus are dear, and too few to fix a tiled filter. With noise, they stay within
# the paper's 500,000 at one weight.
ON_AN_APPARATUS: Changes = {"measuring": {"exploration_runs": 64}, "filter": {"tiled": False}}
ON_A_NOISY_APPARATUS: Changes = {**WITH_NOISE, "measuring": {"exploration_runs": 768}}

# A learner's steps are fixed in advance, so it cannot try harder only where that is needed.
STANDARD_ON_AN_APPARATUS: Changes = {"training": {"steps": 36_000}, "refinement": {"rounds": 5}}

PRESETS: Mapping[str, Changes] = {
    "quick": {},
    "wide": WIDE,
    "standard": STANDARD,
    "paper": PAPER,
    "state": STATE,
}


def settings_for(preset: str, switchable: bool, *changes: Changes) -> Settings:
    """Return a preset with each of `changes` on top, the last winning."""
    layers = [PRESETS[checks.one_of("preset", preset, PRESETS)]]
    if preset == "paper":
        layers.append(PAPER_SWITCHED_BATHS if switchable else PAPER_FIXED_BATHS)
    merged: dict[str, Any] = {}
    for layer in (*layers, *changes):
        if not isinstance(layer, Mapping):
            raise InputError(f"settings must be a mapping of tables, got {layer!r}")
        for name, table in layer.items():
            merged[name] = (
                {**merged.get(name, {}), **table} if isinstance(table, Mapping) else table
            )
    settings = Settings().updated(merged)
    if settings.agent.bath_minimum and not switchable:
        raise InputError("bath_minimum needs a machine whose bath is an action")
    return settings
