"""Learning the Pareto front of one machine, or of a grid of them."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from qtmjax import checks
from qtmjax.api import common
from qtmjax.api.baseline import baseline_points
from qtmjax.api.harvest import Harvest, warn_of_limits
from qtmjax.api.request import Request
from qtmjax.checks import InputError
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.results import store
from qtmjax.results.front import Front
from qtmjax.results.scan import Scan, folder_name
from qtmjax.training import devices, estimates
from qtmjax.training.black_box import action_space, with_scales
from qtmjax.training.checkpoints import Checkpoints, require_same
from qtmjax.training.driver import drive
from qtmjax.training.presets import Changes
from qtmjax.training.trainer import Trainer


def sweep(
    machine: Machine | Noisy,
    c: float | Iterable[float] | None = None,
    *,
    seeds: int = 1,
    seed: int = 0,
    preset: str = "quick",
    steps: int | None = None,
    refine: bool = True,
    settings: Changes | None = None,
    device: str | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Front:
    """Learn the best cycle at each weight, from actions and heat fluxes alone.

    Args:
        c: the weights of power against entropy production; by default 0.40, 0.45 ... 1.00.
        seeds: how many independent runs to make, with seeds counted up from `seed`.
        preset: "quick", "standard", "paper", or "state" for an agent that is shown the state.
        steps: the training steps of one environment, in place of the preset's.
        refine: whether to improve the agent's cycles afterwards, where the preset does.
        settings: changes to the preset, by table, such as `{"agent": {"batch": 128}}`.
        device: "cpu", "gpu" or "tpu". Every visible device of that kind is used.
        out: a directory for checkpoints and results. Without it nothing is written.
        resume: go on from the checkpoint in `out`.
        overwrite: replace what `out` holds.
    """
    request = Request.checked(machine, {}, c, seeds, seed, preset, steps, refine, settings)
    return carry_out(request, device, out, resume, overwrite, progress)[0]


def scan(
    machine: Machine | Noisy,
    grid: Mapping[str, Iterable[float]],
    c: float | Iterable[float] | None = None,
    *,
    device: str | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **learning: Any,
) -> Scan:
    """Sweep every combination of the parameters in `grid`, side by side and compiled once.

    The other arguments are those of `sweep`. Each machine's results get a folder in `out`.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            f"grid must map parameters to values, such as {{'dt': [0.1, 0.2]}}, got {grid!r}"
        )
    request = Request.checked(machine, grid, c, **learning)
    return Scan(request.grid, tuple(carry_out(request, device, out, resume, overwrite, progress)))


def carry_out(
    request: Request,
    device: str | None,
    out: str | Path | None,
    resume: bool,
    overwrite: bool,
    progress: bool,
    checkpoint_seconds: float = 30,
    started: float | None = None,
) -> list[Front]:
    """Train, score and write. Return a front for each machine of the request."""
    start = time.perf_counter() if started is None else started
    interval = checks.number("the time between checkpoints", checkpoint_seconds, least=0)
    if resume and (out is None or overwrite):
        raise InputError("resume needs out, and cannot go with overwrite")
    used, record = devices.visible(device), request.as_dict()
    with common.output(out, reuse=resume or overwrite) as directory:
        folders = [directory and directory / folder_name(change) for change in request.changes()]
        machines = [with_scales(machine) for machine in request.machines()]
        tasks = request.tasks(machines)
        trainer = Trainer(tasks, request.settings, used)
        space = action_space(machines[0])
        trainer.layout.require_memory(
            estimates.bytes_per_run(trainer.shapes, request.settings, space)
        )

        checkpoints = Checkpoints(directory, record, interval) if directory else None
        if checkpoints and overwrite and devices.is_leader():
            checkpoints.remove()
        if checkpoints and resume and not checkpoints.restore(trainer):
            finished = _finished(checkpoints.directory, record, folders)
            if finished:
                return finished
        _announce(request, machines[0], trainer, used, progress)
        drive(trainer, checkpoints, progress=progress and devices.is_leader())

        harvest, fronts = Harvest(trainer, tasks), []
        runs_each = len(tasks) // len(machines)
        for i, machine in enumerate(machines):
            rows = range(i * runs_each, (i + 1) * runs_each)
            points = harvest.points(machine, rows) + baseline_points(machine, request.weights)
            moments = {**trainer.first_times, "total": time.perf_counter()}
            seconds = {**trainer.seconds, **{name: at - start for name, at in moments.items()}}
            run = {"command": "sweep", **record, **common.environment(used), "seconds": seconds}
            parts = {"curves": harvest.curves(machine, rows), "agent": harvest.agent(machine, rows)}
            fronts.append(common.front_of(machine, points, run | harvest.record(rows), **parts))
        periods = [len(p.cycle) for f in fronts for p in f.select() if p.cycle and p.status == "ok"]
        warn_of_limits(trainer, periods, noisy=not request.device.is_clean)
        for front, folder in zip(fronts, folders, strict=True):
            common.written(front, folder)
        if checkpoints and devices.is_leader():
            checkpoints.remove()
        return fronts


def _finished(directory: Path, record: dict[str, Any], folders: list[Any]) -> list[Front]:
    """Return the results of this very sweep, if it has already ended. Refuse those of another."""
    for earlier in (*directory.glob("run.json"), *directory.glob("*=*/run.json")):
        require_same(store.read_json(earlier), record, directory)
    whole = all((folder / "run.json").exists() for folder in folders)
    if not whole and any((folder / "cycles.json").exists() for folder in folders):
        raise InputError(
            f"cannot resume {directory}: it holds cycles, but neither a checkpoint nor a record of "
            "their settings; `qtmjax report` shows them, and --overwrite starts again"
        )
    return [store.load(folder) for folder in folders] if whole else []


def _announce(
    request: Request, machine: Machine, trainer: Trainer, used: list[jax.Device], shown: bool
) -> None:
    counts = {
        "machines": len(request.changes()),
        "weights": len(request.weights),
        "seeds": len(request.seeds),
    }
    sizes = "".join(f"{count} {what}, " for what, count in counts.items() if count > 1)
    common.say(
        f"{machine.name}: {sizes}preset {request.preset}, on {devices.describe(used)}", shown
    )
    if None in (request.device.machine.p0, request.device.machine.sigma0):
        common.say(f"measured scales: p0 = {machine.p0:g}, sigma0 = {machine.sigma0:g}", shown)
    if trainer.position:
        common.say(f"resuming while {trainer.stages[trainer.position - 1].phase}", shown)
    if request.settings.agent.memory == "history" and shown:
        seconds = estimates.training_seconds(
            trainer.layout, request.settings, action_space(machine)
        )
        common.say(f"the whole training should take about {estimates.duration(seconds)}", shown)
