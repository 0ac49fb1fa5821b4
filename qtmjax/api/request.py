"""A sweep as it was asked for, checked before anything compiles."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from qtmjax import checks
from qtmjax.checks import InputError
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.training import presets
from qtmjax.training.run import Task
from qtmjax.training.settings import Settings

MOST_MACHINES = 4096  # in a grid


@dataclasses.dataclass(frozen=True)
class Request:
    device: Noisy
    grid: dict[str, list[float]]
    weights: tuple[float, ...]
    seeds: list[int]
    preset: str
    settings: Settings

    @classmethod
    def checked(
        cls,
        machine: Machine | Noisy,
        grid: Mapping[str, Iterable[float]],
        c: float | Iterable[float] | None = None,
        seeds: int = 1,
        seed: int = 0,
        preset: str = "quick",
        steps: int | None = None,
        refine: bool = True,
        settings: presets.Changes | None = None,
    ) -> Self:
        device = as_noisy(machine)
        flags: dict[str, dict[str, Any]] = {} if steps is None else {"training": {"steps": steps}}
        if not refine:
            flags["refinement"] = {"rounds": 0}
        for_noise = {} if device.is_clean or preset == "paper" else presets.WITH_NOISE
        first = checks.whole_number("seed", seed)
        count = checks.whole_number("seeds", seeds, least=1, most=checks.MOST_SEEDS)
        request = cls(
            device,
            {name: _values(name, values) for name, values in grid.items()},
            checks.weights(c),
            list(range(first, first + count)),
            preset,
            presets.settings_for(
                preset, device.machine.switchable, for_noise, settings or {}, flags
            ),
        )
        size = int(np.prod([len(values) for values in request.grid.values()], dtype=float))
        checks.whole_number("the number of machines in the grid", size, least=1, most=MOST_MACHINES)
        if len({jax.tree.structure(machine) for machine in request.machines()}) > 1:
            raise InputError(
                "the machines of this grid differ in more than numbers; sweep them one by one"
            )
        return request

    def changes(self) -> list[dict[str, float]]:
        """Return each point of the grid. Without a grid there is one, which changes nothing."""
        return [
            dict(zip(self.grid, point, strict=True))
            for point in itertools.product(*self.grid.values())
        ]

    def machines(self) -> list[Machine]:
        machine = self.device.machine
        return [machine.replace(**change) if change else machine for change in self.changes()]

    def tasks(self, machines: Sequence[Machine]) -> list[Task]:
        """Return a task for each machine, seed and agent, in that order."""
        shared = self.settings.agent.shared
        groups = [self.weights] if shared else [(c,) for c in self.weights]
        devices = [dataclasses.replace(self.device, machine=machine) for machine in machines]
        return [
            Task(device.machine.terms(), device, np.array(group), seed)
            for device in devices
            for seed in self.seeds
            for group in groups
        ]

    def as_dict(self) -> dict[str, Any]:
        """Return all that decides the results, as JSON would give it back."""
        machine = self.device.machine
        record = {
            "machine": machine.name,
            "parameters": machine.parameters(),
            "operators": machine.fingerprint(),
            "noise": {"flux": self.device.flux.tolist(), "control": self.device.control.tolist()},
            "grid": self.grid,
            "c": self.weights,
            "seeds": self.seeds,
            "preset": self.preset,
            "settings": dataclasses.asdict(self.settings),
        }
        return json.loads(json.dumps(record))


def _values(name: str, values: Any) -> list[float]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, got {values!r}")
    return list(dict.fromkeys(checks.number(name, value) for value in values))
