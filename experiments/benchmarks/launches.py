"""Compile a sweep for an A100 without having one, and count what each stage would do.

pip install ".[cuda]"
JAX_PLATFORMS=cpu python -m experiments.benchmarks.launches [--presets wide] [--seeds 1] [MACHINE]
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
from qtmjax.machines import black_box, catalogue, surveying
from qtmjax.runtime.compiled import START, across_tasks
from qtmjax.runtime.devices import Layout
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.support import precision
from qtmjax.steps.actions import neutral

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


def counted(function: Any, arguments: tuple, layout: Layout, rounds: float = 1) -> Counter:
    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        spec = getattr(getattr(leaf, "sharding", None), "spec", jax.P())
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=NamedSharding(layout.mesh, spec)
        )

    start = time.process_time()  # of all threads
    traced = function.trace(*jax.tree.map(placed, arguments))
    compiled = traced.lower().compile()
    compiling = time.process_time() - start
    held = compiled.memory_analysis()
    memory = held.argument_size_in_bytes + held.temp_size_in_bytes + held.output_size_in_bytes
    found = programs.kernels(compiled.as_text(), rounds)
    found.update(flops=programs.flops(traced.jaxpr.jaxpr, rounds), compiling=compiling)
    found.update(memory=memory - held.alias_size_in_bytes)
    return found


def seconds(n: Counter) -> float:
    return n["launches"] * LAUNCH + (n["waits"] + n["calls"]) * WAIT + n["flops"] / FLOP_RATE


def calls(request: Request, gpu: Any) -> Iterator[tuple[str, int, Counter]]:
    """Yield the name of each compiled program, the times that it runs, and the counts of one."""
    preparation = prepared(request)
    task, layout = preparation.tasks[0], Layout.of([gpu], len(preparation.tasks))
    simulator, (steps, runs) = task.in_float32().machine, surveying.BLOCK
    block = simulator, black_box.start(simulator, runs), neutral(task.space, steps, runs)
    one = counted(surveying.block_player("gpu"), (*block, np.int32(0), np.True_), layout)
    yield "survey", preparation.survey_steps[0] // (steps * runs), one

    # A loop does the same work whether or not the compiler knows its length.
    settings = preparation.settings.updated({"training": {"fixed_loops": True}})
    yield from of_stages(Trainer(preparation.tasks, settings, jax.devices()[:1]), layout)


def of_stages(trainer: Trainer, layout: Layout) -> Iterator[tuple[str, int, Counter]]:
    stages, settings = [START, *trainer.stages], trainer.settings
    for key, times in Counter(stage.key for stage in stages).items():
        alike, rounds = [stage for stage in stages if stage.key == key], 1.0
        arguments = trainer.compiled.abstract_arguments(alike[0])
        name = alike[0].function.__name__
        if name == "fit_surrogate":  # it is told its steps as it runs, and takes a run in a round
            windows = settings.measuring.run_length / settings.surrogate.window
            rounds = np.mean([stage.traced[-1] for stage in alike]) / windows
        yield name, times, counted(across_tasks(*key, layout.mesh), arguments, layout, rounds)


def rows(request: Request) -> Iterator[list[str]]:
    totals: dict[str, Counter] = defaultdict(Counter)
    whole: Counter = Counter()
    with precision.float32():
        for name, times, one in calls(request, imagined_gpu()):
            memory, compiling = one.pop("memory"), one.pop("compiling")
            for total in (totals[name], whole):
                total.update({what: times * count for what, count in one.items()}, calls=times)
                total.update(programs=1, compiling=compiling)
                total["memory"] = max(total["memory"], memory)
    for name, n in (totals | {"all": whole}).items():
        counts = (f"{n[what]:,.0f}" for what in COUNTED)
        yield [
            name.strip("_"),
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
        "Stage",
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
        common.print_table(
            header, rows(Request.checked(machine, {}, seeds=asked.seeds, preset=preset))
        )
