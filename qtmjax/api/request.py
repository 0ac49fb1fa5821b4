"""A sweep as it was asked for, checked before anything compiles."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError
from qtmjax.training import presets
from qtmjax.training.settings import Settings

MOST_MACHINES = 4096  # in a grid


@dataclasses.dataclass(frozen=True)
class Request:
    noisy: Noisy
    grid: dict[str, list[float]]
    weights: tuple[float, ...]
    seeds: list[int]
    preset: str
    settings: Settings  # before the sweep sizes itself
    given: frozenset[str]  # those that the user chose, each as "table.name"

    @classmethod
    def checked(
        cls,
        machine: Machine | Noisy,
        grid: Mapping[str, Iterable[float]],
        c: float | Iterable[float] | None = None,
        seeds: int = defaults.SEEDS,
        seed: int = defaults.SEED,
        preset: str = defaults.PRESET,
        steps: int | None = None,
        refine: bool = True,
        settings: presets.Changes | None = None,
    ) -> Self:
        noisy = as_noisy(machine)
        flags: dict[str, dict[str, Any]] = {} if steps is None else {"training": {"steps": steps}}
        if not refine:
            flags["refinement"] = {"rounds": 0}
        for_noise = {} if noisy.is_clean or preset == "paper" else presets.WITH_NOISE
        first = checks.whole_number("seed", seed)
        count = checks.whole_number("seeds", seeds, least=1, most=checks.MOST_SEEDS)
        changes = settings or {}, flags
        request = cls(
            noisy,
            {name: _values(name, values) for name, values in grid.items()},
            checks.weights(c),
            list(range(first, first + count)),
            preset,
            presets.settings_for(preset, noisy.machine.switchable, for_noise, *changes),
            frozenset(f"{t}.{name}" for tables in changes for t in tables for name in tables[t]),
        )
        size = int(np.prod([len(values) for values in request.grid.values()], dtype=float))
        checks.whole_number("the number of machines in the grid", size, least=1, most=MOST_MACHINES)
        request.machines()  # which checks their parameters
        return request

    def changes(self) -> list[dict[str, float]]:
        """Return each point of the grid. Without a grid there is one, which changes nothing."""
        return [
            dict(zip(self.grid, point, strict=True))
            for point in itertools.product(*self.grid.values())
        ]

    def machines(self) -> list[Machine]:
        machine = self.noisy.machine
        return [machine.replace(**change) if change else machine for change in self.changes()]

    def as_dict(self) -> dict[str, Any]:
        """Return all that decides the results, as JSON would give it back."""
        machine = self.noisy.machine
        record = {
            "machine": machine.name,
            "parameters": machine.parameters(),
            "operators": machine.fingerprint(),
            "noise": {"flux": self.noisy.flux.tolist(), "control": self.noisy.control.tolist()},
            "grid": self.grid,
            "c": self.weights,
            "seeds": self.seeds,
            "preset": self.preset,
            "settings": dataclasses.asdict(self.settings),
            "given": sorted(self.given),
        }
        return json.loads(json.dumps(record))


def _values(name: str, values: Any) -> list[float]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, got {values!r}")
    return list(dict.fromkeys(checks.number(name, value) for value in values))
