"""From a request to tasks: the machines lose their units, and a survey sizes the sweep."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from qtmjax.api.request import Request
from qtmjax.machines import surveying
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import together_in_own_units
from qtmjax.periodic.limits import Limits
from qtmjax.probing.survey import Survey
from qtmjax.support.checks import InputError
from qtmjax.terms import action_space
from qtmjax.training import sizing
from qtmjax.training.settings import Settings
from qtmjax.training.task import Task


class Preparation(NamedTuple):
    machines: list[Machine]  # with their scales
    tasks: list[Task]  # for each machine, seed and agent, in that order
    best_waves: list[np.ndarray]  # for each task, the survey's best return at each weight
    settings: Settings
    chosen: dict[str, Any]  # the settings that the surveys changed
    surveys: list[Survey]  # of each machine, where the preset sizes itself
    survey_steps: list[int]


def prepared(request: Request) -> Preparation:
    settings, machines = request.settings, [each.machine for each in request.members]
    _require_alike((type(m), m.mode, m.switchable, m.control_shape, m.bath_dwell) for m in machines)
    _require_alike((m.u_slew is None,) for m in machines)
    whole_state = settings.agent.memory == "state"
    simulators = together_in_own_units(
        request.members, whole_state=whole_state, counted=request.counted
    )
    _require_alike((jax.tree.structure(s), *map(np.shape, jax.tree.leaves(s))) for s in simulators)
    limited = zip(simulators, map(Limits.of, machines), strict=True)
    looks = [surveying.surveyed(*each) for each in limited if settings.agent.memory == "filter"]
    surveys, steps = [survey for survey, _ in looks], [steps for _, steps in looks]
    if surveys:
        space, cost = action_space(machines[0]), simulators[0].machine.step_cost
        settings = sizing.sized(settings, request.given, surveys, space, len(request.pairs), cost)
    for machine in machines:
        settings = sizing.with_room_for_limits(settings, request.given, machine)

    groups = [request.pairs] if settings.agent.shared else [[pair] for pair in request.pairs]
    m, tasks, best_waves = settings.measuring, [], []
    for i, simulator in enumerate(simulators):
        # The scales belong to the machine itself, so noise must not change them.
        clean = surveys[i] if surveys and request.noisy.is_clean else None
        machines[i] = surveying.with_scales(machines[i], clean, counted=request.counted)
        for seed, pairs in itertools.product(request.seeds, groups):
            c, b = np.transpose(pairs)
            b = b if request.counted else None
            task = Task.of(machines[i], c, seed, m.hold, b, machine=simulator)
            worth = np.zeros(len(c))
            if surveys:
                waves, worth = surveys[i].best_waves(
                    task.prices, task.scales, m.hold, m.longest_period
                )
                task = dataclasses.replace(task, waves=waves)
            tasks.append(task)
            best_waves.append(worth)
    chosen = sizing.differences(request.settings, settings)
    return Preparation(machines, tasks, best_waves, settings, chosen, surveys, steps)


def _require_alike(forms: Iterable[tuple]) -> None:
    if len(set(forms)) > 1:
        raise InputError(
            "the machines of this grid differ in more than numbers; sweep them one by one"
        )
