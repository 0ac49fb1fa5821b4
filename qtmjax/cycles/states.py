"""The states of a limit cycle, within its steps too, in float64 on the host."""

from typing import NamedTuple

import numpy as np

from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.limit_cycle import settled
from qtmjax.machines.base import Machine
from qtmjax.machines.properties import Properties
from qtmjax.support import checks
from qtmjax.support.checks import InputError


class Sampled(NamedTuple):
    """Each step has its samples, and then its end. Steps that take no time are left out."""

    u: np.ndarray
    bath: np.ndarray
    dt: np.ndarray
    states: np.ndarray  # steps × (samples + 1) × n
    heats: np.ndarray  # steps × samples × baths: out of each, until the next sample

    def properties(self, machine: Machine) -> Properties:
        """Return those of every state, at the control of its step."""
        found = [machine.properties(*step) for step in zip(self.states, self.u, strict=True)]

        def stacked(parts: list[np.ndarray]) -> np.ndarray:
            """An oscillator has as many levels as are populated."""
            most = max(part.shape[-1] for part in parts)
            padding = [(0, 0)] * (parts[0].ndim - 1)
            return np.stack([np.pad(p, [*padding, (0, most - p.shape[-1])]) for p in parts])

        return {name: stacked([step[name] for step in found]) for name in found[0]}


def sampled(machine: Machine, cycle: Cycle, samples: int) -> Sampled:
    if not isinstance(cycle, Cycle):
        raise InputError(f"expected a qtmjax.Cycle, got {type(cycle).__name__}")
    cycle.require_fit(machine)
    checks.whole_number(
        "the samples of a period", samples * len(cycle), most=checks.MOST_CYCLE_STEPS
    )
    lasting = cycle.durations(machine) > 0
    u = cycle.u.reshape(len(cycle), *machine.control_shape)[lasting]
    bath, dt = cycle.bath_indices(machine)[lasting], cycle.durations(machine)[lasting]
    twice = np.concatenate([u, u]), np.tile(bath, 2)
    steps = machine.exact_steps(*twice, np.append(dt, dt / samples), whole_state=True)

    state = settled(steps.period(dt)).state
    n = len(state)
    states, heats = np.ones((len(u), samples + 1, n + 1)), []
    for inside, part in zip(states, steps.maps[len(u) :], strict=True):
        inside[0, :n] = state
        for i in range(samples):
            inside[i + 1, :n] = state = part[:n] @ inside[i]
        heats.append(inside[:-1] @ part[n:].T)
    return Sampled(u, bath, dt, states @ steps.to_state.T, heats * (dt / samples)[:, None, None])
