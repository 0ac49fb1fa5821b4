"""A sweep: identify each machine, search its steps, train the agents, and report."""

import contextlib
import dataclasses
import functools
import operator
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import jax

from qtmjax.cycles.baselines import Tuned, tuned_baseline
from qtmjax.files.arrays import Arrays
from qtmjax.machines.base import Machine
from qtmjax.problem import action_space
from qtmjax.reports import output
from qtmjax.reports.front import Front
from qtmjax.runtime import devices, estimates, host_memory, migration, stored
from qtmjax.runtime.checkpoints import Checkpoints
from qtmjax.runtime.devices import Layout
from qtmjax.runtime.progress import Interrupted, Progress
from qtmjax.simulator import announcing, preparation, results, resuming
from qtmjax.simulator.agents import Agents
from qtmjax.simulator.inquiry import Inquiry
from qtmjax.simulator.request import Request
from qtmjax.support import checks, defaults, signals
from qtmjax.support.checks import InputError

SIZES = "the seeds, the weights, replay, environments or batch, or the machine's levels"


class Sweep:
    """All that a sweep has found so far, which is also all that a checkpoint holds."""

    def __init__(self, request: Request, used: list[jax.Device], progress: Progress) -> None:
        self.request, self.used, self.progress = request, used, progress
        self.machines, self.inquiries = preparation.prepared(request)
        self.agents: Agents | None = None
        self._agents_state: dict[str, Any] | None = None

    def run(self, checkpoint: Callable[[], None]) -> list[Tuned]:
        """Carry out what is left to do, and return each machine's baseline."""
        request, progress = self.request, self.progress
        if request.settings.agent.observation == "latent":
            with progress.part("identifying"):
                progress.each(lambda each: each.identify(progress.tick), self.inquiries)
            for each in self.inquiries:
                each.plan(request.asked)
            for line in announcing.of_the_machine(self.inquiries):
                progress.say(line)
            checkpoint()

        with contextlib.ExitStack() as stack:
            if request.agent:
                self.agents = Agents(request, self.inquiries, self.used)
                if self._agents_state:
                    self.agents.state = self._agents_state
                stack.enter_context(self.agents.compiling_ahead())
                for line in announcing.of_the_training(self.agents):
                    progress.say(line)

            # The baselines take the core that is spare: in the training, or else in the search.
            spare = futures.ThreadPoolExecutor(1, "qtmjax-baseline")
            stack.callback(spare.shutdown, wait=False, cancel_futures=True)
            tune = functools.partial(spare.map, self._baseline, self.machines, self.by_machine())
            early = None if request.agent or request.asked.adaptive else tune()

            if request.searches:
                with progress.part("searching"):
                    self._search()
                checkpoint()

            baselines = early or tune()
            if self.agents:
                self.agents.train(progress, checkpoint)
            return list(baselines)

    def _search(self) -> None:
        """The first seed of a machine chooses any weights that adapt, and the others keep them."""
        progress, groups = self.progress, self.by_machine()
        refine = operator.methodcaller("refine", progress.tick)
        progress.each(refine, [group[0] for group in groups])
        if self.request.asked.adaptive:
            for first, *others in groups:
                for each in others:
                    each.follow(first)
        progress.each(refine, [each for group in groups for each in group[1:]])

    def _baseline(self, machine: Machine, inquiries: Sequence[Inquiry]) -> Tuned:
        asked = results.reported(self.request, inquiries[0])
        return tuned_baseline(machine, asked.weights, asked.prices) if asked.weights else None

    def by_machine(self) -> list[list[Inquiry]]:
        seeds = len(self.request.seeds)
        return [self.inquiries[i : i + seeds] for i in range(0, len(self.inquiries), seeds)]

    @property
    def state(self) -> dict[str, Any]:
        agents = self.agents.state if self.agents else self._agents_state
        inquiries = [each.state for each in self.inquiries]
        return {"inquiries": inquiries, "agents": agents, "seconds": self.progress.seconds}

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        if "state" not in notes:
            known = [(each.problem, each.identification) for each in self.inquiries]
            migration.take_measurements(notes, arrays, known)
            return
        state = stored.decoded(notes["state"], arrays)
        for each, own in zip(self.inquiries, state["inquiries"], strict=True):
            each.state = own
        self._agents_state, self.progress.seconds = state["agents"], state["seconds"]

    def fronts(self, run: dict[str, Any], baselines: Sequence[Tuned] | None) -> list[Front]:
        """Without `baselines` it is unfinished, and these are the best cycles so far."""
        fronts, changes = [], self.request.changes()
        for i, inquiries in enumerate(self.by_machine()):
            found = self.request, self.machines[i], inquiries, self.agents, run
            front = results.front(*found, baselines[i]) if baselines else results.unfinished(*found)
            fronts.append(dataclasses.replace(front, parameters=changes[i] | front.parameters))
        return fronts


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
    """Claim the directory, run or resume the sweep, and write a front for each machine."""
    start = time.perf_counter() if started is None else started
    interval = checks.number("the time between checkpoints", checkpoint_seconds, least=0)
    if resume and (out is None or overwrite):
        raise InputError("resume needs out, and cannot go with overwrite")
    used = devices.visible(device)
    if not request.names_preset:
        request = request.by_default(resuming.default_preset(used, out if resume else None))
    flops = estimates.update_flops(request.settings, action_space(request.noisy.machine))
    used, record = devices.helpful(used, request.tasks, flops), request.as_dict()
    _refuse_if_too_large(request, used)
    with (
        output.claimed_directory(out, reuse=resume or overwrite, sizes=SIZES) as directory,
        signals.collected(directory is not None) as received,
    ):
        checkpoints = Checkpoints(directory, record, interval) if directory else None
        saved = checkpoints.load() if checkpoints and resume else None
        if directory and resume and not saved and (ended := resuming.finished(directory, request)):
            return ended
        # One host cannot stop by itself, so several do so only at a checkpoint.
        alone = jax.process_count() == 1
        shown = Progress(progress and devices.is_leader(), lambda: alone and bool(received))
        shown.say(announcing.headline(request, used))
        sweep = Sweep(request, used, shown)
        for line in announcing.of_the_scales(request, sweep.machines[0]):
            shown.say(line)
        if saved:
            shown.say("resuming from the checkpoint")
            sweep.restore(*saved)
        run = {"command": "sweep", **record, "asked": record["settings"]} | output.environment(used)

        def checkpoint() -> None:
            if checkpoints:
                stop, due = devices.any_host(bool(received), checkpoints.due)
                if stop:
                    received.append(signal.SIGTERM)  # for a host that had no signal itself
                    raise KeyboardInterrupt
                if due:
                    checkpoints.save(sweep.state)

        with _leaving_what_was_found(sweep, checkpoints, received, run):
            baselines = sweep.run(checkpoint)
        if checkpoints:  # so that nothing is lost if the results cannot be written
            checkpoints.save(sweep.state)
        fronts = sweep.fronts(run | {"seconds": _seconds(sweep, start)}, baselines)
        for front, change in zip(fronts, request.changes(), strict=True):
            output.written(front, directory, change, request.changes())
        if checkpoints:
            checkpoints.remove()
        output.warn_of(fronts, request.changes())
        return fronts


@contextlib.contextmanager
def _leaving_what_was_found(
    sweep: Sweep, checkpoints: Checkpoints | None, received: list[int], run: dict[str, Any]
) -> Iterator[None]:
    """A first signal is taken up where the state is whole. A second Ctrl-C comes anywhere."""
    try:
        yield
    except KeyboardInterrupt:
        if not checkpoints or received.count(signal.SIGINT) > 1:
            raise
        state = "with a checkpoint" if checkpoints.save(sweep.state) else "without a new checkpoint"
        if devices.is_leader():
            resuming.leave_unfinished(checkpoints.directory, sweep.request, sweep.fronts(run, None))
        message = f"stopped {state}; the same command with --resume goes on"
        raise Interrupted(message, received[0] if received else signal.SIGINT) from None


def _seconds(sweep: Sweep, start: float) -> dict[str, float]:
    seconds = sweep.progress.seconds | {"total": time.perf_counter() - start}
    if (agents := sweep.agents) and agents.first_update:
        seconds |= {"compiling": agents.trainer.waited}
        seconds |= {"until_first_update": agents.first_update - start}
    return seconds


def _refuse_if_too_large(request: Request, used: list[jax.Device]) -> None:
    """Check what is known before any table is built or any code compiled."""
    needed, limit = max(m.machine.bytes_to_prepare for m in request.members), host_memory.limit()
    if needed > limit:
        raise InputError(
            f"{request.noisy.machine.name} needs about {needed / 1e9:.1f} GB to prepare its steps, "
            f"and this host has {limit / 1e9:.1f} GB; give it fewer levels"
        )
    if request.agent:
        weights = len(request.asked.listed()) if request.settings.agent.shared else 1
        layout = Layout.of(used, request.tasks)
        layout.require_memory(estimates.replay_bytes(request.settings, weights))
