"""All that we want to know of a GPU or a TPU, in about ten minutes.

    pip install ".[cuda]" && python -m experiments.benchmarks.accelerator

Each part runs in a process of its own, and the report is written again after each. So a part that
fails, or runs out of time, costs only itself.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from pathlib import Path

import qtmjax
from experiments import common
from experiments.benchmarks import launches
from qtmjax.api import bench
from qtmjax.api.front import Front
from qtmjax.cli import process
from qtmjax.files import atomic
from qtmjax.files.config import Config
from qtmjax.machines import catalogue
from qtmjax.support import defaults, precision
from qtmjax.training import devices
from qtmjax.training.trainer import START

Rows = Iterable[Sequence[object]]
SHOWN_OF_AN_ERROR = 2000  # characters, from its end


def programs(asked: argparse.Namespace) -> Rows:
    """Time the compiling and the running of the agent, beside the estimate from its launches."""
    device, tables = devices.visible(asked.device)[0], Config(asked.config).tables
    preset = defaults.PRESET if device.platform == "cpu" else defaults.PRESET_ON_AN_ACCELERATOR
    settings = {name: table for name, table in tables.items() if name != "sweep"}
    machine = catalogue.BUILT_IN[asked.machines[0]]()
    trainer = bench.first_agents(machine, preset, [device], settings).trainer
    columns = compiling, running, estimated = Counter(), Counter(), Counter()
    for name, times in launches.times_of(trainer).items():
        start = time.perf_counter()
        with precision.float32():
            one = launches.counted(trainer, name)
        compiling[name] = time.perf_counter() - start
        estimated[name] = times * launches.seconds(one + Counter(calls=1))
        start = time.perf_counter() - trainer.waited
        for i in range(times):
            trainer.start() if name == START else trainer.train(i * trainer.chunk)
        running[name] = time.perf_counter() - trainer.waited - start
    yield f"Program of `{preset}`", "Compiling, s", "Running, s", "Estimate for an A100, s"
    for name in running:
        yield name, *(f"{column[name]:.2f}" for column in columns)
    yield "all", *(f"{column.total():.2f}" for column in columns)


def paper_update(asked: argparse.Namespace) -> Rows:
    yield "Machine", "Updates a second", "Compiling, s", "Share of the matmul rate"
    row = bench.updates(qtmjax.QubitFridge(), "paper", devices.visible(asked.device))
    rate, share = bench.spread(row["updates_per_second"]), row["share_of_matmul_rate"]
    yield row["machine"], rate, f"{row['compile_seconds']:.1f}", f"{share:.0%}"


def propagators(asked: argparse.Namespace) -> Rows:
    yield "Machine", "Environments", "Steps a second"
    for name in asked.machines:
        for count in bench.ENVIRONMENTS[::2]:
            row = bench.machine_steps(
                catalogue.BUILT_IN[name](), count, devices.visible(asked.device)[0]
            )
            yield name, count, bench.spread(row["steps_per_second"])


IN_A_PROCESS: dict[str, Callable[[argparse.Namespace], Rows]] = {
    "programs": programs,
    "paper-update": paper_update,
    "propagators": propagators,
}
PARTS = ("sweeps", "seeds", *IN_A_PROCESS)


class Benchmark:
    def __init__(self, asked: argparse.Namespace, scratch: Path) -> None:
        self.asked, self.scratch = asked, scratch
        self.deadline = time.monotonic() + 60 * asked.minutes
        self.flags = [f"--config={asked.config}"] * bool(asked.config)
        self.pool = futures.ThreadPoolExecutor(1)
        self.on_cpu = {
            name: self.pool.submit(self.swept, name, "cpu")
            for name in asked.machines
            if {"sweeps", "seeds"} & set(asked.parts)
        }

    def python(self, *arguments: str, device: str | None) -> str:
        """Run a module with an empty compilation cache, and return what it prints."""
        environment = os.environ | {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=self.scratch)}
        if device == "cpu":  # or JAX would claim the accelerator's memory too
            environment["JAX_PLATFORMS"] = "cpu"
        command = [
            sys.executable,
            "-m",
            *arguments,
            *self.flags,
            *[f"--device={device}"] * bool(device),
        ]
        left = self.deadline - time.monotonic()
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=left
        )
        if done.returncode:
            raise RuntimeError(f"exit code {done.returncode}\n{done.stderr[-SHOWN_OF_AN_ERROR:]}")
        return done.stdout

    def swept(self, machine: str, device: str | None, seeds: int = 1) -> Front:
        out = tempfile.mkdtemp(dir=self.scratch)
        self.python("qtmjax", "sweep", machine, f"--seeds={seeds}", f"--out={out}", device=device)
        return qtmjax.load(out)

    def compared(self, machine: str, seeds: int) -> Sequence[object]:
        front, cpu = self.swept(machine, self.asked.device, seeds), self.on_cpu[machine].result()
        shares = (
            common.returns(front, m).sum(0) / common.summed(cpu, m) for m in ("sac", "refined")
        )
        seconds = front.run["seconds"]
        return (
            machine, seeds, front.run["preset"], front.run["devices"][0],
            *(f"{each.mean():.3f}, worst {each.min():.3f}" for each in shares),
            f"{seconds['total']:.0f}", f"{seconds['compiling']:.0f}",
            f"{seconds['identifying'] + seconds['searching']:.0f}",
            f"{cpu.run['seconds']['total']:.0f}", "; ".join(front.run["warnings"]) or "none",
        )  # fmt: skip

    def rows(self, part: str) -> Iterator[Sequence[object]]:
        if part in IN_A_PROCESS:
            inner = __spec__.name, f"--inside={part}", "--machines", *self.asked.machines
            yield from json.loads(self.python(*inner, device=self.asked.device))
            return
        yield (
            "Machine", "Seeds", "Preset", "Device", "`sac` / the CPU's", "`refined` / the CPU's",
            "Seconds", "Of which compiling", "Identifying and searching, on the host",
            "On the CPU, one seed", "Warnings",
        )  # fmt: skip
        if part == "seeds":
            yield self.compared(self.asked.machines[0], self.asked.seeds)
        else:
            yield from (self.compared(machine, 1) for machine in self.asked.machines)


def report(asked: argparse.Namespace) -> bool:
    """Write the report, row by row. Return whether every part ran."""
    lines, whole = [f"# qtmjax {qtmjax.__version__} on an accelerator"], True

    def add(*more: str) -> None:
        lines.extend(more)
        print(*more, sep="\n", flush=True)
        atomic.write_text(asked.out, "\n".join(lines) + "\n")

    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(asked, Path(scratch))
        with benchmark.pool:
            for part in asked.parts:
                add("", f"## {part}", "")
                try:
                    for i, row in enumerate(benchmark.rows(part)):
                        add(
                            common.table_row(row),
                            *[common.table_row(["---"] * len(row))] * (i == 0),
                        )
                except (RuntimeError, subprocess.TimeoutExpired) as error:
                    add("", "Failed:", "```", str(error), "```")
                    whole = False
    return whole


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("accelerator.md"))
    parser.add_argument(
        "--device", choices=("cpu", "gpu", "tpu"), help="default: the best there is"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--machines", nargs="+", default=[m.name for m in common.MACHINES])
    parser.add_argument("--seeds", type=int, default=64, help="of the sweep with many")
    parser.add_argument("--config", type=Path, help="settings for the sweeps, to make them small")
    parser.add_argument("--minutes", type=float, default=10, help="after which all parts stop")
    parser.add_argument("--inside", choices=IN_A_PROCESS, help=argparse.SUPPRESS)
    asked = parser.parse_args(arguments)
    if asked.inside:
        process.reuse_compilations()  # so that counting and timing share one compilation
        print(json.dumps(list(IN_A_PROCESS[asked.inside](asked))))
        return 0
    return 0 if report(asked) else 1


if __name__ == "__main__":
    sys.exit(main())
