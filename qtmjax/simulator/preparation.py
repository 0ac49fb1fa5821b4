"""From a request to black boxes, and from what those showed to the agents' tasks."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from qtmjax.agent.observer import Observer
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.scoring import score_of
from qtmjax.identification import sizing
from qtmjax.machines.base import Machine
from qtmjax.machines.black_box import BlackBox
from qtmjax.machines.noisy import together_in_own_units
from qtmjax.machines.scales import with_scales, with_usable_scales
from qtmjax.preferences import Preference
from qtmjax.problem import MEANS, natural_units, scales_of
from qtmjax.settings.tables import Settings
from qtmjax.simulator.inquiry import Inquiry
from qtmjax.simulator.request import Request
from qtmjax.steps.exploration import exploration
from qtmjax.steps.outputs import output_rows
from qtmjax.support.checks import InputError, NoLimitCycleError
from qtmjax.training import calibration
from qtmjax.training.sizing import for_step_cost
from qtmjax.training.task import Task


class Assignment(NamedTuple):
    """The rows of a front that one agent learns, each at a weight of its own."""

    inquiry: Inquiry
    rows: list[Preference]
    weights: list[float]


def prepared(request: Request) -> tuple[list[Machine], list[Inquiry]]:
    """Return each machine with its scales, and an inquiry for each machine and seed.

    The scales belong to the machine itself, so neither noise nor a seed changes them.
    """
    settings, asked = request.settings, request.asked
    machines = [each.machine for each in request.members]
    _require_alike((type(m), m.mode, m.switchable, m.control_shape, m.bath_dwell) for m in machines)
    _require_alike((m.u_slew is None, m.target, *m.baths) for m in machines)
    whole_state = settings.agent.observation == "state"
    simulators = together_in_own_units(
        request.members, whole_state=whole_state, counted=asked.counted
    )
    boxes = list(map(BlackBox.of, simulators))
    _require_alike((jax.tree.structure(b), *map(np.shape, jax.tree.leaves(b))) for b in boxes)
    machines = [with_usable_scales(m) if asked.adaptive else m for m in machines]
    machines = [with_scales(m, counted=asked.counted) for m in machines]
    noisy = not request.noisy.is_clean
    return machines, [
        Inquiry(
            machine.problem(), box, seed, settings, request.given,
            objectives=MEANS + asked.counted, noisy=noisy,
            settled=None if noisy else functools.partial(_settled, machine, asked.counted),
        )
        for machine, box in zip(machines, boxes, strict=True)
        for seed in request.seeds
    ]  # fmt: skip


def _settled(machine: Machine, counted: bool, cycle: Cycle) -> np.ndarray:
    """Return the mean outputs that a cycle reads for ever, or NaN if they never settle."""
    rows = output_rows(machine, counted)
    with contextlib.suppress(NoLimitCycleError):
        score = score_of(machine, cycle)
        return rows @ np.array([*score.fluxes, *([score.power_variance] if counted else [])], float)
    return np.full(len(rows), np.nan)


def _require_alike(forms: Iterable[tuple]) -> None:
    if len(set(forms)) > 1:
        raise InputError(
            "the machines of this grid differ in more than numbers; sweep them one by one"
        )


def assignments(request: Request, inquiries: Sequence[Inquiry]) -> list[Assignment]:
    """Where weights adapt, an agent also learns those that are not reported."""
    found = []
    for inquiry in inquiries:
        rows = request.asked.listed()
        weights = [row.c for row in rows]
        if request.asked.adaptive and inquiry.refinement:
            rows, weights = inquiry.refinement.places.rows(), inquiry.refinement.agent_weights
        if request.settings.agent.shared:
            found.append(Assignment(inquiry, rows, weights))
        else:
            found += [Assignment(inquiry, [row], [row.c]) for row in rows]
    return found


def training_settings(request: Request, assigned: Sequence[Assignment]) -> Settings:
    """Return one set of sizes that suits every task."""
    known, given = [each.inquiry.identification for each in assigned], request.given
    settings = request.settings
    if known[0].steps:
        shortest = max(each.hold for each in known)  # that every table has
        hold = max(1, min(each.hold * each.ladder.longest_hold for each in known) // shortest)
        time = max(each.hold * each.ladder.relaxation_time for each in known)
        settings = sizing.for_relaxation(settings, given, time, hold * shortest)
        settings = dataclasses.replace(settings, surrogate=known[0].settings.surrogate)
    for each in known:
        settings = sizing.for_limits(settings, given, each.limits)
    if not known[0].steps:
        return settings
    return for_step_cost(settings, given, len(assigned[0].rows), assigned[0].inquiry.box.step_cost)


def tasks_of(assigned: Sequence[Assignment], settings: Settings, order: int) -> list[Task]:
    """Tables are padded to one `order`, so that the tasks can train side by side."""
    inquiries = dict.fromkeys(each.inquiry for each in assigned)
    observers = {inquiry: _observer(inquiry, settings, order) for inquiry in inquiries}
    tasks, hold = [], settings.measuring.hold
    for inquiry, rows, weights in assigned:
        b = [row.b for row in rows] if inquiry.identification.objectives > MEANS else None
        box = None if settings.training.on_surrogate else inquiry.box
        tasks.append(
            Task.of(inquiry.problem, weights, inquiry.seed, observers[inquiry], hold, b, box)
        )
    return tasks


def _observer(inquiry: Inquiry, settings: Settings, order: int) -> Observer:
    known, m, problem = inquiry.identification, settings.measuring, inquiry.problem
    scales = scales_of(problem, known.objectives) / natural_units(problem, known.objectives)
    runs = calibration.RUNS if known.steps else min(calibration.RUNS, m.exploration_runs)
    rng, limits = np.random.default_rng(inquiry.seed), known.limits.in_actions(m.hold)
    actions = exploration(rng, known.space, runs, m.run_length, limits)
    if known.steps:
        steps = known.steps.held(m.hold // known.hold).coarse(order)
        # The agent's periods are measured, so it need not keep to what a fit has seen.
        steps = dataclasses.replace(steps, largest=np.float32(np.inf), patience=0)
        return calibration.of_steps(steps, actions, scales)
    shows_state, player = settings.agent.observation == "state", inquiry.player(fresh=True)
    observer = calibration.of_a_machine(
        player, actions if runs else None, scales, shows_state=shows_state
    )
    inquiry.machine_steps["exploring"] = player.steps
    return observer
