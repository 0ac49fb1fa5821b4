"""Pareto-optimal cycles for quantum heat engines and refrigerators.

The names load on first use, so importing the package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from qtmjax.api.baseline import baseline
    from qtmjax.api.learner import Learner
    from qtmjax.api.optimize import optimize
    from qtmjax.api.sweep import scan, sweep
    from qtmjax.checks import InputError, NoLimitCycleError
    from qtmjax.cycles.coherence import coherence
    from qtmjax.cycles.cycle import Cycle
    from qtmjax.cycles.scoring import evaluate
    from qtmjax.files.cycle_csv import read_cycle
    from qtmjax.machines.lindblad import Lindblad
    from qtmjax.machines.noisy import Noisy
    from qtmjax.machines.oscillator import OscillatorEngine
    from qtmjax.machines.qubit import QubitFridge
    from qtmjax.machines.thermal import thermal_jumps
    from qtmjax.machines.two_level import TwoLevelEngine
    from qtmjax.results.store import load
    from qtmjax.terms import Action

_HOMES = {
    "Action": "terms",
    "Cycle": "cycles.cycle",
    "InputError": "checks",
    "Learner": "api.learner",
    "Lindblad": "machines.lindblad",
    "NoLimitCycleError": "checks",
    "Noisy": "machines.noisy",
    "OscillatorEngine": "machines.oscillator",
    "QubitFridge": "machines.qubit",
    "TwoLevelEngine": "machines.two_level",
    "baseline": "api.baseline",
    "coherence": "cycles.coherence",
    "evaluate": "cycles.scoring",
    "load": "results.store",
    "optimize": "api.optimize",
    "read_cycle": "files.cycle_csv",
    "scan": "api.sweep",
    "sweep": "api.sweep",
    "thermal_jumps": "machines.thermal",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qtmjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qtmjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
