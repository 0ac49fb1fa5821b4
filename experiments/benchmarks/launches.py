"""Compile the agent for an A100 without having one, and count what each program would do.

pip install ".[cuda]"
JAX_PLATFORMS=cpu python -m experiments.benchmarks.launches [--presets wide] [--seeds 1] [MACHINE]

The identification, the search and the choice of periods run on the host, so they launch nothing.
"""

import argparse
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from jax.experimental import topologies

from experiments import common
from experiments.benchmarks import programs
from qtmjax.api import bench
from qtmjax.machines import catalogue
from qtmjax.machines.base import Machine
from qtmjax.support import precision
from qtmjax.training.devices import Layout
from qtmjax.training.trainer import START, TRAIN, Trainer

# Assumed, not measured: the seconds of a small kernel and of a round trip to the host, and a third
# of an A100's rate in true float32.
LAUNCH, WAIT, FLOP_RATE = 5e-6, 20e-6, 6.5e12
COUNTED = "calls", "launches", "solvers", "waits"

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


def counted(trainer: Trainer, program: str) -> Counter:
    start = time.process_time()  # of all threads
    traced = trainer.traced(program)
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


def times_of(trainer: Trainer) -> dict[str, int]:
    """Return how often each program runs in one training."""
    return {START: 1, TRAIN: math.ceil(trainer.settings.training.steps / trainer.chunk)}


def rows(machine: Machine, preset: str, seeds: int) -> Iterator[list[str]]:
    host = [precision.host()]
    first = bench.first_agents(machine, preset, host).trainer
    trainer = Trainer([*first.tasks] * seeds, first.settings, host)
    trainer.layout = Layout.of([imagined_gpu()], len(trainer.tasks))
    totals: dict[str, Counter] = defaultdict(Counter)
    whole: Counter = Counter()
    with precision.float32():
        for name, times in times_of(trainer).items():
            one = counted(trainer, name)
            memory, compiling = one.pop("memory"), one.pop("compiling")
            for total in (totals[name], whole):
                total.update({what: times * count for what, count in one.items()}, calls=times)
                total.update(compiling=compiling)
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
        "Program",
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
