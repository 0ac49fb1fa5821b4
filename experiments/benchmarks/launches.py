"""Compile the agent for an A100 without having one, and count what each program would do.

pip install ".[cuda]"
JAX_PLATFORMS=cpu python -m experiments.benchmarks.launches [--presets wide] [--seeds 1] [MACHINE]

The identification and the search of a sweep run on the host, so they launch nothing.
"""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding

from experiments import common
from experiments.benchmarks import programs
from qtmjax.api import bench
from qtmjax.machines import catalogue
from qtmjax.machines.base import Machine
from qtmjax.simulator.agents import FIRST_EVALUATION
from qtmjax.support import precision, pytrees
from qtmjax.training.devices import Layout
from qtmjax.training.trainer import CUT, START, Call, Trainer, across_tasks

# Assumed, not measured: the seconds of a small kernel and of a round trip to the host, and a third
# of an A100's rate in true float32.
LAUNCH, WAIT, FLOP_RATE = 5e-6, 20e-6, 6.5e12
COUNTED = "programs", "calls", "launches", "solvers", "waits"

A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 1024**2,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 10**9,
}


def imagined_gpu() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "A100"'
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[
        0
    ]


def counted(trainer: Trainer, call: Call) -> Counter:
    """Compile from shapes alone, since an imagined device can hold no array."""
    (function, static, numbers), layout = call, trainer.layout

    def everywhere(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), leaf.dtype, sharding=NamedSharding(layout.mesh, jax.P()))

    settings = pytrees.with_floats(trainer.settings, np.float32)
    settings, numbers = jax.tree.map(everywhere, (settings, tuple(map(np.int32, numbers))))
    state = None if call is START else layout.shapes(trainer.shapes)
    start = time.process_time()  # of all threads
    program = across_tasks(function, static, layout.mesh, "loops")
    traced = program.trace(layout.shapes(trainer.tasks[0]), settings, state, numbers)
    compiled = traced.lower().compile()
    compiling = time.process_time() - start
    held = compiled.memory_analysis()
    memory = held.argument_size_in_bytes + held.temp_size_in_bytes + held.output_size_in_bytes
    found = programs.kernels(compiled.as_text())
    found.update(flops=programs.flops(traced.jaxpr.jaxpr), compiling=compiling)
    found.update(memory=memory - held.alias_size_in_bytes)
    return found


def seconds(n: Counter) -> float:
    return n["launches"] * LAUNCH + (n["waits"] + n["calls"]) * WAIT + n["flops"] / FLOP_RATE


def schedule(trainer: Trainer) -> list[Call]:
    """Return the calls of one training, with its evaluations last."""
    chunks, evaluations = trainer.chunks(), trainer.settings.training.evaluations
    evaluated = np.linspace(len(chunks) - 1, FIRST_EVALUATION * len(chunks), evaluations)
    cuts = [CUT] * len(set(evaluated.astype(int)))
    return [START, *(trainer.chunk(*each) for each in chunks), *cuts]


def name_of(call: Call) -> str:
    return call[0].__name__.strip("_")


def of_programs(trainer: Trainer) -> Iterator[tuple[str, int, Counter]]:
    """Yield the name of each compiled program, the times that it runs, and the counts of one."""
    times = Counter(call[:2] for call in schedule(trainer))
    for call in trainer.calls():
        yield name_of(call), times[call[:2]], counted(trainer, call)


def rows(machine: Machine, preset: str, seeds: int) -> Iterator[list[str]]:
    # A loop does the same work whether or not the compiler knows its length.
    changes, host = {"training": {"fixed_loops": True}}, [precision.host()]
    first = bench.first_agents(machine, preset, host, changes).trainer
    trainer = Trainer([*first.tasks] * seeds, first.settings, host)
    trainer.layout = Layout.of([imagined_gpu()], len(trainer.tasks))
    totals: dict[str, Counter] = defaultdict(Counter)
    whole: Counter = Counter()
    with precision.float32():
        for name, times, one in of_programs(trainer):
            memory, compiling = one.pop("memory"), one.pop("compiling")
            for total in (totals[name], whole):
                total.update({what: times * count for what, count in one.items()}, calls=times)
                total.update(programs=1, compiling=compiling)
                total["memory"] = max(total["memory"], memory)
    for name, n in (totals | {"all": whole}).items():
        counts = (f"{n[what]:,.0f}" for what in COUNTED)
        yield [
            name,
            *counts,
            f"{n['flops'] / 1e9:.0f}",
            f"{n['memory'] / 1e9:.2f}",
            f"{n['compiling']:.1f}",
            f"{seconds(n):.1f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("machine", nargs="?", default="qubit-fridge", choices=catalogue.BUILT_IN)
    parser.add_argument("--presets", nargs="+", default=["quick", "wide"])
    parser.add_argument("--seeds", type=int, default=1)
    asked = parser.parse_args()
    header = (
        "Function",
        "Programs",
        "Calls",
        "Launches",
        "Solvers",
        "Waits",
        "GFLOP",
        "GB",
        "Compiling, CPU seconds",
        "Running, estimated seconds",
    )
    for preset in asked.presets:
        print(f"\n{asked.machine}, {preset}\n")
        machine = catalogue.BUILT_IN[asked.machine]()
        common.print_table(header, rows(machine, preset, asked.seeds))
