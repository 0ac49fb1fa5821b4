"""Learning the Pareto front of one machine, or of a grid of them."""

import functools
import json
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qtmjax.api import common
from qtmjax.api.baseline import baseline_points
from qtmjax.api.front import Front, load
from qtmjax.api.harvest import Harvest
from qtmjax.api.preparation import Preparation, prepared
from qtmjax.api.request import Request
from qtmjax.api.scan import Scan, folder_name
from qtmjax.files.arrays import Arrays
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.machines.surveying import with_measured_scales
from qtmjax.results import store
from qtmjax.runtime import devices, estimates, migration
from qtmjax.runtime.checkpoints import Checkpoints, require_same
from qtmjax.runtime.driver import drive
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError
from qtmjax.terms import SCALES, action_space, scales_of
from qtmjax.training import sizing
from qtmjax.training.enlarging import Enlarger
from qtmjax.training.presets import Changes


def sweep(
    machine: Machine | Noisy,
    c: float | Iterable[float] | None = None,
    *,
    seeds: int = defaults.SEEDS,
    seed: int = defaults.SEED,
    preset: str = defaults.PRESET,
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
        seeds: how many times to learn afresh, with seeds counted up from `seed`.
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
    checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS,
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
        preparation = prepared(request)
        machines, noisy = preparation.machines, not request.noisy.is_clean
        trainer = Trainer(preparation.tasks, preparation.settings, used)
        trainer.layout.require_memory(
            estimates.bytes_per_task(trainer.shapes, trainer.settings, action_space(machines[0]))
        )

        checkpoints = Checkpoints(directory, record, interval) if directory else None
        if checkpoints and overwrite and devices.is_leader():
            checkpoints.remove()
        restore = functools.partial(_restore, trainer, machines)
        if checkpoints and resume and not checkpoints.restore(restore):
            finished = _finished(checkpoints.directory, record, folders)
            if finished:
                return finished
        _announce(request, preparation, trainer, used, progress)
        request.noisy.machine.warn_of_paper_scales()
        enlarger, shown = (
            Enlarger(request.settings, request.given),
            progress and devices.is_leader(),
        )
        drive(trainer, checkpoints, progress=shown, enlarger=enlarger, noisy=noisy)

        harvest, fronts, doubts = Harvest(trainer, preparation, noisy=noisy), [], []
        tasks_each = len(preparation.tasks) // len(machines)
        for i, (asked, change) in enumerate(
            zip(request.machines(), request.changes(), strict=True)
        ):
            rows = range(i * tasks_each, (i + 1) * tasks_each)
            machine = with_measured_scales(asked, harvest.scales[rows[0]])
            points, own_doubts = baseline_points(machine, request.weights), []
            for row in rows:
                points += (found := harvest.points(machine, row))
                label = f"seed {found[0].seed}: " * (len(request.seeds) > 1)
                own_doubts += [label + doubt for doubt in harvest.doubts(found, row)]
            doubts += [f"{folder_name(change)}: " * bool(change) + doubt for doubt in own_doubts]
            moments = {**trainer.first_times, "total": time.perf_counter()}
            seconds = {**trainer.seconds, **{name: at - start for name, at in moments.items()}}
            run = {"command": "sweep", **record, "asked": record["settings"], "seconds": seconds}
            run |= common.environment(used) | harvest.record(i, rows) | {"warnings": own_doubts}
            parts = {"curves": harvest.curves(machine, rows), "agent": harvest.agent(machine, rows)}
            fronts.append(common.front_of(machine, points, json.loads(json.dumps(run)), **parts))
        for front, folder in zip(fronts, folders, strict=True):
            common.written(front, folder)
        if checkpoints and devices.is_leader():
            checkpoints.remove()
        for doubt in doubts:  # last, since a user may have turned warnings into errors
            warnings.warn(doubt, stacklevel=3)
        return fronts


def _restore(
    trainer: Trainer, machines: list[Machine], notes: dict[str, Any], state: Arrays
) -> None:
    if migration.is_format_1(notes):
        by_task = [m for m in machines for _ in range(trainer.layout.tasks // len(machines))]
        migration.restore(trainer, notes, state, notes["request"]["settings"], by_task)
    else:
        trainer.restore(notes, state)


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
    return [load(folder) for folder in folders] if whole else []


def _announce(
    request: Request,
    preparation: Preparation,
    trainer: Trainer,
    used: list[jax.Device],
    shown: bool,
) -> None:
    machine = preparation.machines[0]
    counts = {
        "machines": len(request.changes()),
        "weights": len(request.weights),
        "seeds": len(request.seeds),
    }
    sizes = "".join(f"{count} {what}, " for what, count in counts.items() if count > 1)
    common.say(
        f"{machine.name}: {sizes}preset {request.preset}, on {devices.describe(used)}", shown
    )
    if np.isnan(scales_of(request.noisy.machine)).any():
        scales = ", ".join(f"{name} = {getattr(machine, name):g}" for name in SCALES)
        common.say(f"measured scales: {scales}", shown)
    if preparation.surveys:
        common.say(sizing.described(trainer.settings, preparation.surveys), shown)
    if trainer.position:
        common.say(f"resuming while {trainer.stages[trainer.position - 1].phase}", shown)
    if request.settings.agent.memory == "history" and shown:
        seconds = estimates.training_seconds(
            trainer.layout, request.settings, action_space(machine)
        )
        common.say(f"the whole training should take about {estimates.duration(seconds)}", shown)
