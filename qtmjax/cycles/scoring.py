"""What a cycle delivers when it is repeated for ever."""

import dataclasses
import functools
from typing import Any

from qtmjax import checks
from qtmjax.checks import InputError
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.limit_cycle import limit_cycle
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.terms import Terms
from qtmjax.training.black_box import with_scales

ROUNDING = 1e-13  # of p0: any less power is an artefact


@dataclasses.dataclass(frozen=True, repr=False)
class Score:
    """Averages over the limit cycle, in physical units. Heat counts as it leaves a bath."""

    j_hot: float
    j_cold: float
    c: float
    machine: Terms = dataclasses.field(compare=False)

    @property
    def power(self) -> float:
        return float(self.machine.power(self.j_hot, self.j_cold))

    @property
    def entropy_production(self) -> float:
        return float(self.machine.entropy_production(self.j_hot, self.j_cold))

    @property
    def efficiency(self) -> float | None:
        """The COP for a refrigerator. None where the machine does not work as what it is."""
        supplied = self.j_hot if self.machine.mode == "engine" else -self.j_hot - self.j_cold
        least = ROUNDING * (self.machine.p0 or 1.0)
        return self.power / supplied if min(self.power, supplied) > least else None

    @functools.cached_property
    def weighted_return(self) -> float:
        """c P / p0 - (1 - c) Σ / sigma0. Scales that were not given are measured on first use."""
        m: Any = with_scales(self.machine) if isinstance(self.machine, Machine) else self.machine
        return float(self.c * self.power / m.p0 - (1 - self.c) * self.entropy_production / m.sigma0)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, "weighted_return" if name == "return" else name)

    def as_dict(self) -> dict[str, Any]:
        names = "return", "power", "entropy_production", "efficiency", "j_hot", "j_cold"
        return {name: self[name] for name in names}

    def __repr__(self) -> str:
        shown = (f"{k}={'None' if v is None else f'{v:.6g}'}" for k, v in self.as_dict().items())
        return f"Score(c={self.c:g}, {', '.join(shown)})"


def evaluate(machine: Machine | Noisy, cycle: Cycle, c: float = 1.0) -> Score:
    """Score a cycle in its limit cycle, in float64 and without noise.

    Raises `NoLimitCycleError` if repeating it does not settle the machine.
    """
    machine = as_noisy(machine).machine
    if not isinstance(cycle, Cycle):
        raise InputError(f"expected a qtmjax.Cycle, got {type(cycle).__name__}")
    c = checks.number("the weight c", c, least=0, most=1)
    cycle.require_fit(machine)
    heat_flux = limit_cycle(machine, cycle.u, cycle.bath_indices(), cycle.durations(machine))[1]
    return Score(float(heat_flux[0]), float(heat_flux[1]), c, machine)
