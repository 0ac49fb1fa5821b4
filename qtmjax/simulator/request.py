"""A sweep as it was asked for, checked before anything compiles."""

import contextlib
import dataclasses
import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from qtmjax.machines.family import Family, Source
from qtmjax.machines.noisy import Noisy
from qtmjax.pipeline import presets
from qtmjax.pipeline.settings import Settings, checked_changes, entries
from qtmjax.support import aliases, checks, defaults
from qtmjax.support.checks import InputError

MOST_MACHINES = 4096  # in a grid


@dataclasses.dataclass(frozen=True)
class Request:
    noisy: Noisy  # the machine before the grid changes it
    members: list[Noisy]  # at each point of the grid
    grid: dict[str, list[float]]
    weights: tuple[float, ...]
    seeds: list[int]
    preset: str
    settings: Settings  # before the sweep sizes itself
    remade: bool  # whether the grid varies arguments of a function, and so the operators
    choices: presets.Changes  # the settings that the user gave
    names_preset: bool
    b: tuple[float, ...] = (0.0,)  # the prices of fluctuations

    @classmethod
    def checked(
        cls,
        machine: Source | Family,
        grid: Mapping[str, Any],
        c: float | Iterable[float] | None = None,
        seeds: int = defaults.SEEDS,
        seed: int = defaults.SEED,
        preset: str | None = None,
        steps: int | None = None,
        refine: bool = True,
        settings: presets.Changes | None = None,
        b: float | Iterable[float] | None = None,
    ) -> Self:
        family = machine if isinstance(machine, Family) else Family(machine)
        own = family.arguments(grid)
        grid = {name: _values(name, values, as_given=name in own) for name, values in grid.items()}
        size = int(np.prod([len(values) for values in grid.values()], dtype=float))
        checks.whole_number("the number of machines in the grid", size, least=1, most=MOST_MACHINES)
        noisy = family.member({name: grid[name][0] for name in own})
        flags: dict[str, dict[str, Any]] = {} if steps is None else {"training": {"steps": steps}}
        if not refine:
            flags["refinement"] = {"rounds": 0}
        first = checks.whole_number("seed", seed)
        count = checks.whole_number("seeds", seeds, least=1, most=checks.MOST_SEEDS)
        choices = presets.merged(checked_changes(settings), flags)
        name = defaults.PRESET if preset is None else preset
        prices = checks.fluctuation_prices(b)
        return cls(
            noisy,
            [family.member(point) for point in _points(grid)],
            grid,
            checks.weights(c),
            list(range(first, first + count)),
            name,
            presets.settings_for(name, noisy.machine.switchable, choices),
            bool(own),
            choices,
            preset is not None,
            prices,
        )

    @property
    def counted(self) -> bool:
        """Whether fluctuations are in play."""
        return any(self.b)

    @property
    def pairs(self) -> list[tuple[float, float]]:
        """Each weight c with each price b."""
        return checks.pairs(self.weights, self.b)

    @property
    def given(self) -> frozenset[str]:
        """The settings that the user chose, each as "table.name"."""
        return frozenset(entries(self.choices))

    def by_default(self, preset: str) -> Self:
        """Return the request with this preset, unless the user's own choices rule it out."""
        if not self.names_preset:
            with contextlib.suppress(InputError):
                settings = presets.settings_for(preset, self.noisy.machine.switchable, self.choices)
                return dataclasses.replace(self, preset=preset, settings=settings)
        return self

    def changes(self) -> list[dict[str, float]]:
        return _points(self.grid)

    def as_dict(self) -> dict[str, Any]:
        """Return all that decides the results, as JSON would give it back."""
        machine = self.noisy.machine
        others = (each.machine for each in self.members if self.remade)
        digests = [each.fingerprint() for each in (machine, *others)]
        record = {
            "machine": machine.name,
            "problem": [machine.mode, machine.target, machine.switchable, *machine.baths],
            "parameters": machine.parameters(),
            "operators": " ".join(filter(None, dict.fromkeys(digests))) or None,
            "noise": {"flux": self.noisy.flux.tolist(), "control": self.noisy.control.tolist()},
            "grid": self.grid,
            "c": self.weights,
            "b": self.b if self.counted else None,
            "seeds": self.seeds,
            "preset": self.preset,
            "settings": self.settings.as_stored(),
            "given": sorted(map(aliases.released_name, self.given)),
        }
        return json.loads(json.dumps(record))


def _points(grid: Mapping[str, list[float]]) -> list[dict[str, float]]:
    """Return each point of the grid. Without a grid there is one, which changes nothing."""
    return [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]


def _values(name: str, values: Any, *, as_given: bool) -> list[float]:
    """A function may need a whole number `as_given`, such as a count of spins."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, got {values!r}")

    def number(value: Any) -> float:
        found = checks.number(name, value)
        return int(found) if as_given and isinstance(value, int | np.integer) else found

    return list(dict.fromkeys(map(number, values)))
