"""Carrying out a request: from the checks of its size, through training, to the written fronts."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from qtmjax.cycles.baselines import Tuned, tuned_baseline
from qtmjax.files import arrays, paths
from qtmjax.files.directory import CHECKPOINTS
from qtmjax.machines.base import Machine
from qtmjax.pipeline.phases import UPDATE_MICROSECONDS
from qtmjax.pipeline.settings import Settings
from qtmjax.problem import MEANS, SCALES, action_space
from qtmjax.reports import output
from qtmjax.reports.front import Front, load
from qtmjax.reports.scan import folder_name
from qtmjax.results import store
from qtmjax.runtime import devices, estimates, host_memory, migration
from qtmjax.runtime.checkpoints import Checkpoints, require_same
from qtmjax.runtime.devices import Layout
from qtmjax.runtime.driver import drive
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator import unfinished
from qtmjax.simulator.preparation import Preparation, prepared
from qtmjax.simulator.request import Request
from qtmjax.simulator.results import Results, scouted
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError

SIZES = "the seeds, the weights, replay, environments or batch, or the machine's levels"
WORTH_AN_ESTIMATE = 60  # seconds; compiling, which the estimate leaves out, is much of any less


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
    used = devices.visible(device)
    if not request.names_preset:
        request = request.by_default(_default_preset(used, out if resume else None))
    flops = estimates.update_flops(request.settings, action_space(request.noisy.machine))
    used = devices.helpful(used, _tasks(request), flops)
    record, noisy = request.as_dict(), not request.noisy.is_clean
    shown = progress and devices.is_leader()
    _refuse_if_too_large(request, used)
    with output.claimed_directory(out, reuse=resume or overwrite, sizes=SIZES) as directory:
        folders = [directory and directory / folder_name(change) for change in request.changes()]
        checkpoints = Checkpoints(directory, record, interval) if directory else None
        ended = directory and resume and not any((directory / n).exists() for n in CHECKPOINTS)
        if directory and ended and (finished := _finished(directory, record, folders)):
            return finished

        output.say(_headline(request, used), shown)
        preparation = prepared(request, devices.first_local(used))
        reweigh = preparation.reweigh if request.asked.adaptive else None
        trainer = Trainer(
            preparation.tasks,
            preparation.settings,
            used,
            request.given,
            noisy=noisy,
            reweigh=reweigh,
        )
        trainer.layout.require_memory(
            estimates.bytes_per_task(trainer.shapes, trainer.settings, preparation.tasks[0])
        )
        if checkpoints and overwrite and devices.is_leader():
            checkpoints.remove()
        restore = functools.partial(_restore, trainer, preparation.machines)
        damaged = checkpoints and resume and not ended and not checkpoints.restore(restore)
        if directory and damaged and (finished := _finished(directory, record, folders)):
            return finished
        for line in _details(request, preparation, trainer) if shown else ():
            output.say(line, shown)
        tuning = [
            functools.partial(_baseline, trainer, preparation, index)
            for index in range(len(request.members))
        ]
        notes = {"command": "sweep", **record, "asked": record["settings"]}
        notes |= output.environment(used)
        best = unfinished.best_so_far(preparation)
        try:
            baselines = drive(trainer, checkpoints, progress=shown, meanwhile=tuning, best=best)
        except KeyboardInterrupt:
            if directory and jax.process_count() == 1:  # other hosts may not have come here
                _leave_unfinished(unfinished.fronts(trainer, preparation, notes), folders)
            raise

        results = Results(trainer, preparation)
        fronts = [results.front(request, i, each, notes, start) for i, each in enumerate(baselines)]
        for front, change in zip(fronts, request.changes(), strict=True):
            output.written(front, directory, change, request.changes())
        if checkpoints and devices.is_leader():
            checkpoints.remove()
        output.warn_of(fronts, request.changes())
        return fronts


def _leave_unfinished(fronts: list[Front], folders: list[Any]) -> None:
    """Finished results that were to be overwritten stay until new ones are whole."""
    for front, folder in zip(fronts, folders, strict=True):
        if not _is_finished(folder):
            folder.mkdir(exist_ok=True)
            store.write(front, folder)


def _is_finished(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        return not store.read_json(folder / "run.json").get("unfinished")
    return False


def _baseline(trainer: Trainer, preparation: Preparation, index: int) -> Tuned:
    asked = scouted(trainer, preparation)[index].reported
    machine = preparation.machines[index]
    return tuned_baseline(machine, asked.weights, asked.prices) if asked.weights else None


def _default_preset(used: list[jax.Device], resumed: str | Path | None) -> str:
    """A sweep goes on with the default that it began with, on whichever device."""
    by_platform = defaults.PRESET, defaults.PRESET_ON_AN_ACCELERATOR
    begun = _preset_in(paths.expanded(resumed)) if resumed else None
    return begun if begun and begun in by_platform else by_platform[used[0].platform != "cpu"]


def _preset_in(directory: Path) -> str | None:
    """What is missing or damaged here is reported once the sweep resumes."""
    for name in CHECKPOINTS:
        with contextlib.suppress(InputError):
            return arrays.load(directory / name)[0].get("request", {}).get("preset")
    for path in _records(directory):
        with contextlib.suppress(InputError):
            return store.read_json(path).get("preset")
    return None


def _records(directory: Path) -> list[Path]:
    return [*directory.glob("run.json"), *directory.glob("*=*/run.json")]


def _refuse_if_too_large(request: Request, used: list[jax.Device]) -> None:
    """Check what is known before any table is built or any code compiled."""
    needed, limit = max(m.machine.bytes_to_prepare for m in request.members), host_memory.limit()
    if needed > limit:
        raise InputError(
            f"{request.noisy.machine.name} needs about {needed / 1e9:.1f} GB to prepare its steps, "
            f"and this host has {limit / 1e9:.1f} GB; give it fewer levels"
        )
    weights = len(request.asked.listed()) if request.settings.agent.shared else 1
    layout = Layout.of(used, _tasks(request))
    layout.require_memory(estimates.replay_bytes(request.settings, weights))


def _tasks(request: Request) -> int:
    agents = 1 if request.settings.agent.shared else len(request.asked.listed())
    return len(request.members) * len(request.seeds) * agents


def _restore(
    trainer: Trainer, machines: list[Machine], notes: dict[str, Any], state: arrays.Arrays
) -> None:
    by_task = [m for m in machines for _ in range(trainer.layout.tasks // len(machines))]
    migration.restore(trainer, notes, state, by_task)


def _finished(directory: Path, record: dict[str, Any], folders: list[Any]) -> list[Front]:
    """Return the results of this very sweep, if it has already ended. Refuse those of another."""
    for earlier in _records(directory):
        require_same(store.read_json(earlier), record, directory)
    whole = all(map(_is_finished, folders))
    if any((f / "cycles.json").exists() and not (f / "run.json").exists() for f in folders):
        raise InputError(
            f"cannot resume {directory}: it holds cycles, but neither a checkpoint nor a record of "
            "their settings; `qtmjax report` shows them, and --overwrite starts again"
        )
    return [load(folder) for folder in folders] if whole else []


def _headline(request: Request, used: list[jax.Device]) -> str:
    counts = {"machines": request.members, "weights": request.asked.weights}
    counts |= {"efficiencies": request.asked.efficiencies}
    counts |= {"prices": request.asked.prices, "seeds": request.seeds}
    sizes = "".join(f"{len(each)} {what}, " for what, each in counts.items() if len(each) > 1)
    name, preset = request.noisy.machine.name, request.preset
    if preset == defaults.PRESET_ON_AN_ACCELERATOR and not request.names_preset:
        preset += " (the default on an accelerator)"
    return f"{name}: {sizes}preset {preset}, on {devices.describe(used)}"


def _details(request: Request, preparation: Preparation, trainer: Trainer) -> Iterator[str]:
    machine = preparation.machines[0]
    names = SCALES[: MEANS + request.asked.counted]
    if any(getattr(request.noisy.machine, name) is None for name in names):
        yield "measured scales: " + ", ".join(f"{n} = {getattr(machine, n):g}" for n in names)
    if preparation.surveys:
        yield from _sizes(trainer.settings, preparation)
    if trainer.position:
        yield f"resuming while {trainer.stages[trainer.position - 1].activity}"
    if request.settings.agent.observation == "history":
        space = action_space(machine)
        seconds = estimates.training_seconds(trainer.layout, request.settings, space)
        yield f"the whole training should take about {estimates.duration(seconds)}"
    elif (seconds := _seconds_left(trainer)) > WORTH_AN_ESTIMATE:
        yield f"on a CPU this should take about {estimates.duration(seconds)}, unless it enlarges"


def _seconds_left(trainer: Trainer) -> float:
    updates = sum(map(trainer.time_of, trainer.stages[trainer.position :]))
    return updates * trainer.layout.tasks_per_device * UPDATE_MICROSECONDS / 1e6


def _sizes(settings: Settings, preparation: Preparation) -> Iterator[str]:
    m, f, t = settings.measuring, settings.surrogate, settings.training
    memory = round(max(survey.memory for survey in preparation.surveys))
    yield (
        f"its past shows for {memory} step{'s' * (memory != 1)}: hold {m.hold}, "
        f"runs of {m.run_length} actions, periods up to {m.longest_period}"
    )
    place = "trains on the surrogate" if t.on_surrogate else "acts on the machine"
    yield (
        f"surrogate of size {f.size} and width {f.width}, {f.steps} steps; the agent {place}, "
        f"{t.environments} environments a weight; budget {t.budget:g} times the first pass"
    )
