"""From a request to tasks: the machines lose their units, and a survey sizes the sweep."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from qtmjax.machines import black_box, surveying
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import together_in_own_units
from qtmjax.pipeline import sizing
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.problem import MEANS, action_space
from qtmjax.simulator.request import Request
from qtmjax.simulator.scouting import Scouting, with_usable_scales
from qtmjax.steps.limits import Limits
from qtmjax.support.checks import InputError
from qtmjax.surrogate.survey import Survey


class Preparation(NamedTuple):
    machines: list[Machine]  # with their scales
    tasks: list[Task]  # for each machine, seed and agent, in that order
    settings: Settings
    surveys: list[Survey]  # of each machine, where the preset sizes itself
    survey_steps: list[int]
    scouting: list[Scouting]  # of each machine

    def moved(self, measured: np.ndarray) -> list[tuple[Scouting, np.ndarray]]:
        """Take measurements by round and task. The seeds of a machine share their weights."""
        each = len(self.tasks) // len(self.machines)
        return [
            scouting.moved(self.tasks[i * each], measured[:, i * each : (i + 1) * each])
            for i, scouting in enumerate(self.scouting)
        ]

    def reweigh(self, measured: np.ndarray) -> np.ndarray:
        """Return the weights of each task, and their least efficiencies."""
        found = [(c, np.transpose(scouting.rows())[-1]) for scouting, c in self.moved(measured)]
        return np.repeat(found, len(self.tasks) // len(self.machines), 0).swapaxes(0, 1)


def prepared(request: Request, device: jax.Device | None = None) -> Preparation:
    settings, asked, members = request.settings, request.asked, request.members
    if asked.adaptive:
        members = [dataclasses.replace(m, machine=with_usable_scales(m.machine)) for m in members]
    machines = [each.machine for each in members]
    scouting = [Scouting.of(asked, machine) for machine in machines]
    _require_alike((type(m), m.mode, m.switchable, m.control_shape, m.bath_dwell) for m in machines)
    _require_alike((m.u_slew is None, m.target, *m.baths) for m in machines)
    whole_state = settings.agent.observation == "state"
    simulators = together_in_own_units(members, whole_state=whole_state, counted=asked.counted)
    _require_alike((jax.tree.structure(s), *map(np.shape, jax.tree.leaves(s))) for s in simulators)
    limited = zip(simulators, map(Limits.of, machines), strict=True)
    looks = [
        surveying.surveyed(*each, device)
        for each in limited
        if settings.agent.observation == "latent"
    ]
    surveys, steps = [survey for survey, _ in looks], [steps for _, steps in looks]
    traits = sizing.Traits(
        action_space(machines[0]),
        len(scouting[0].rows()),
        MEANS + asked.counted,
        [Limits.of(machine) for machine in machines],
        memory=max((survey.memory for survey in surveys), default=0),
        hold=min((survey.hold for survey in surveys), default=1),
        step_cost=simulators[0].machine.step_cost,
        noisy=not request.noisy.is_clean,
    )
    settings = sizing.sized(settings, request.given, traits)

    m, tasks = settings.measuring, []
    for i, simulator in enumerate(simulators):
        # The scales belong to the machine itself, so noise must not change them.
        clean = surveys[i] if surveys and request.noisy.is_clean else None
        machines[i] = surveying.with_scales(machines[i], clean, counted=asked.counted)
        rows = scouting[i].rows()
        groups = [rows] if settings.agent.shared else [[row] for row in rows]
        for seed, group in itertools.product(request.seeds, groups):
            c, b, least = np.transpose(group)
            b = b if asked.counted else None
            task = Task.of(machines[i], c, seed, m.hold, b, machine=simulator)
            if surveys:
                waves, returns = surveys[i].best_waves(
                    task.prices, task.scales, m.hold, m.longest_period
                )
                returns = returns.clip(0) * (request.noisy.is_clean and not asked.adaptive)
                task = dataclasses.replace(task, waves=waves, wave_returns=returns)
            tasks.append(_adaptive(task, least) if asked.adaptive else task)
    return Preparation(machines, tasks, settings, surveys, steps, scouting)


def _adaptive(task: Task, least: np.ndarray) -> Task:
    assert task.machine is not None
    machine, constraint = black_box.for_efficiency(task.machine, least)
    adaptive = dataclasses.replace(task, machine=machine, constraint=constraint)
    return adaptive.with_outputs(len(constraint.power))


def _require_alike(forms: Iterable[tuple]) -> None:
    if len(set(forms)) > 1:
        raise InputError(
            "the machines of this grid differ in more than numbers; sweep them one by one"
        )
