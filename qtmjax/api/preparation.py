"""From a request to tasks: the machines lose their units, and a survey sizes the sweep."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from qtmjax.agent.survey import Survey
from qtmjax.api.request import Request
from qtmjax.checks import InputError
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import together_in_own_units
from qtmjax.training import black_box, sizing
from qtmjax.training.run import Task
from qtmjax.training.settings import Settings


class Preparation(NamedTuple):
    machines: list[Machine]  # with their p0 and sigma0
    tasks: list[Task]  # for each machine, seed and agent, in that order
    best_waves: list[np.ndarray]  # for each task, the survey's best return at each weight
    settings: Settings
    chosen: dict[str, Any]  # the settings that the surveys changed
    surveys: list[Survey]  # of each machine, where the preset sizes itself
    survey_steps: list[int]


def prepared(request: Request) -> Preparation:
    settings, machines = request.settings, request.machines()
    devices = together_in_own_units(
        [dataclasses.replace(request.device, machine=machine) for machine in machines],
        whole_state=settings.agent.memory == "state",
    )
    if len({jax.tree.structure(device) for device in devices}) > 1:
        raise InputError(
            "the machines of this grid differ in more than numbers; sweep them one by one"
        )
    looks = [black_box.surveyed(each) for each in devices if settings.agent.memory == "filter"]
    surveys, steps = [survey for survey, _ in looks], [steps for _, steps in looks]
    if surveys:
        space, cost = black_box.action_space(machines[0]), devices[0].machine.step_cost
        settings = sizing.sized(settings, request.given, surveys, space, len(request.weights), cost)

    groups = [request.weights] if settings.agent.shared else [(c,) for c in request.weights]
    m, tasks, best_waves = settings.measuring, [], []
    for i, device in enumerate(devices):
        # The scales belong to the machine itself, so noise must not change them.
        clean = surveys[i] if surveys and request.device.is_clean else None
        machines[i] = black_box.with_scales(machines[i], clean)
        for seed, c in itertools.product(request.seeds, groups):
            task, worth = Task.of(machines[i], c, seed, device=device), np.zeros(len(c))
            if surveys:
                waves, worth = surveys[i].best_waves(task.c, task.scales, m.hold, m.longest_period)
                task = dataclasses.replace(task, waves=waves)
            tasks.append(task)
            best_waves.append(worth)
    chosen = sizing.differences(request.settings, settings)
    return Preparation(machines, tasks, best_waves, settings, chosen, surveys, steps)
