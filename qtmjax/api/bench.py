"""How fast this device steps machines and trains agents."""

import contextlib
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.api import output
from qtmjax.api.running import carry_out
from qtmjax.machines.base import Machine
from qtmjax.machines.builtin.oscillator import OscillatorEngine
from qtmjax.machines.builtin.qubit import QubitFridge
from qtmjax.problem import Action, action_space
from qtmjax.results.table import aligned
from qtmjax.settings import presets
from qtmjax.settings.presets import Changes
from qtmjax.simulator.agents import Agents
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.support import compiling, precision, pytrees
from qtmjax.training import devices, estimates
from qtmjax.training.trainer import Trainer

ENVIRONMENTS = (1, 10, 100, 1000, 10_000, 100_000)
PRESETS = ("quick", "wide", "paper")
SWEPT_PRESETS = ("quick", "wide")
REPEATS = 5


def rate(work: Callable[[], Any], count: float, repeats: int = REPEATS) -> dict[str, float]:
    """Warm up, then return the median, least and most of `count` a second."""
    rates = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        rates.append(count / (time.perf_counter() - start))
    return {"median": float(np.median(rates[1:])), "min": min(rates[1:]), "max": max(rates[1:])}


def stepper(machine: Machine, u: np.ndarray, bath: np.ndarray, device: jax.Device) -> Callable:
    """Return a function that plays steps × environments of controls, and gives the mean fluxes."""

    def play(machine: Machine, u: jax.Array, bath: jax.Array) -> jax.Array:
        def step(carry: tuple, action: Action) -> tuple[tuple, None]:
            states, flux = jax.vmap(machine.step, (1, 0), 1)(carry[0], action)
            return (states, carry[1] + flux), None

        states = jnp.tile(machine.initial_state()[:, None], u.shape[1])
        start = states, jnp.zeros((len(machine.baths), u.shape[1]), states.dtype)
        return jax.lax.scan(step, start, Action(u, bath))[0][1] / len(u)

    inputs = jax.device_put((pytrees.with_floats(machine, u.dtype.type), u, bath), device)
    compiled = compiling.jit(play, device.platform).lower(*inputs).compile()
    return lambda: compiled(*inputs)


def random_controls(machine: Machine, steps: int, environments: int) -> tuple[np.ndarray, ...]:
    rng, shape = np.random.default_rng(0), (steps, environments)
    u = rng.uniform(machine.u_min, machine.u_max, shape).astype(np.float32)
    return u, rng.integers(0, machine.contacts, shape, np.int32)


def machine_steps(machine: Machine, environments: int, device: jax.Device) -> dict[str, Any]:
    steps = min(20_000, 3_000_000 // environments)
    with precision.float32():
        play = stepper(machine, *random_controls(machine, steps, environments), device)  # type: ignore[call-arg]
        found = rate(play, steps * environments)
    return {"machine": machine.name, "environments": environments, "steps_per_second": found}


def first_agents(
    machine: Machine, preset: str, used: list[jax.Device], changes: Changes | None = None
) -> Agents:
    """Return the agents of a sweep, once its machine is identified and before they train."""
    request = Request.checked(machine, {}, preset=preset, settings=changes)
    if request.settings.agent.is_the_papers:
        request = Request.checked(machine, {}, c=1, preset=preset, settings=changes)
    inquiries = prepared(request)[1]
    for each in () if request.settings.agent.is_the_papers else inquiries:
        each.identify()
    return Agents(request, inquiries, used)


def updater(
    machine: Machine, preset: str, used: list[jax.Device], changes: Changes | None = None
) -> tuple[Trainer, Callable[[], Any], int]:
    """Return one agent's trainer, a function that trains it a chunk, and the updates in that."""
    if preset == "paper" and used[0].platform == "cpu":  # its updates are slow
        changes = presets.merged({"training": {"update_every": 4}}, changes or {})
    trainer = first_agents(machine, preset, used, changes).trainer
    trainer.start()
    firsts = itertools.count(0, trainer.chunk)
    return trainer, lambda: trainer.train(next(firsts)), trainer.chunk


def updates(machine: Machine, preset: str, visible: list[jax.Device]) -> dict[str, Any]:
    used = visible if preset == "paper" else visible[:1]  # only its batch is worth dividing
    trainer, train, count = updater(machine, preset, used)
    found, space = rate(train, count), action_space(machine)
    flops = found["median"] * estimates.update_flops(trainer.settings, space)
    return {
        "machine": machine.name,
        "preset": preset,
        "devices": len(used),
        "updates_per_second": found,
        "compile_seconds": trainer.waited,
        "share_of_matmul_rate": flops / estimates.matmul_rate(*used),
    }


def _sweep(machine: Machine, preset: str, kind: str | None) -> dict[str, Any]:
    """Time the parts of a sweep, with all that they compile."""
    request = Request.checked(machine, {}, preset=preset, settings={"training": {"budget": 1}})
    with warnings.catch_warnings(action="ignore"):
        (front,) = carry_out(request, kind, None, False, False, False)
    return {"preset": preset, "seconds": front.run["seconds"]}


def peak_memory(device: jax.Device) -> int | None:
    """Return the most bytes that the device, or on a CPU this process, has held."""
    if stats := device.memory_stats():
        return stats.get("peak_bytes_in_use")
    with contextlib.suppress(ImportError):  # Windows
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return None


def bench(kind: str | None = None) -> dict[str, Any]:
    """Measure this host. Sweeps are those of the qubit, and updates include its steps."""
    visible, qubit = devices.visible(kind), QubitFridge()
    device = visible[0]
    output.say(f"measuring on {devices.describe(visible)}, for a few minutes", True)
    machines = qubit, OscillatorEngine()
    return {
        **output.environment(visible),
        "matmul_flops": estimates.matmul_rate(device),
        "machine_steps": [machine_steps(m, n, device) for m in machines for n in ENVIRONMENTS],
        "updates": [updates(qubit, preset, visible) for preset in PRESETS],
        "sweeps": [_sweep(qubit, preset, kind) for preset in SWEPT_PRESETS],
        "peak_memory_bytes": peak_memory(device),
    }


def spread(found: dict[str, float]) -> str:
    return "{median:.3g} ({min:.3g} to {max:.3g})".format(**found)


def _sweep_table(sweeps: list[dict[str, Any]]) -> list[list[str]]:
    return [["seconds in a sweep", *(sweep["preset"] for sweep in sweeps)]] + [
        [name, *(f"{sweep['seconds'][name]:.2f}" for sweep in sweeps)]
        for name in sweeps[0]["seconds"]
    ]


def as_text(report: dict[str, Any]) -> str:
    steps = [["machine", "environments", "steps a second"]] + [
        [row["machine"], str(row["environments"]), spread(row["steps_per_second"])]
        for row in report["machine_steps"]
    ]
    updates = [["preset", "devices", "updates a second", "compiling", "share of matmul rate"]] + [
        [
            row["preset"],
            str(row["devices"]),
            spread(row["updates_per_second"]),
            f"{row['compile_seconds']:.1f} s",
            f"{row['share_of_matmul_rate']:.0%}",
        ]
        for row in report["updates"]
    ]
    memory = report["peak_memory_bytes"]
    head = f"{report['devices'][0]}: {report['matmul_flops'] / 1e9:.0f} GFLOP/s in a large matmul"
    foot = f"Rates are medians of {REPEATS}, with their range." + (
        f" Peak memory {memory / 1e9:.2f} GB." if memory else ""
    )
    tables = ("\n".join(aligned(rows)) for rows in (steps, updates, _sweep_table(report["sweeps"])))
    return "\n\n".join([head, *tables, foot])
