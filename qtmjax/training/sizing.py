"""Choosing the sizes that the user left open, from a survey of the machine."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

from qtmjax.periodic.limits import Limits
from qtmjax.probing.survey import Survey
from qtmjax.support.checks import InputError
from qtmjax.terms import ActionSpace, Terms
from qtmjax.training.programme import UPDATE_MICROSECONDS
from qtmjax.training.settings import Settings

Given = Collection[str]  # the settings that the user gave, each as "table.name"

MEMORIES_IN_A_RUN = 12  # a cycle is judged on the second half, by when its start has faded
MEMORIES_IN_A_WINDOW = 3  # a gradient that stops sooner misses the slow modes
MEMORIES_IN_A_PERIOD = 1.5  # in a longer cycle, the machine only waits
# In actions. Past these a sweep takes many times as long, which is for the user to choose.
LONGEST_RUN, LONGEST_WINDOW, LONGEST_PERIOD = 4096, 512, 256
WITH_BATHS = 4 / 3  # times the steps: a policy takes longer to learn when to switch
FIRST_TRY = 0.4  # of the steps, where the checks can ask for more; most machines need no more
FIRST_ROUNDS = 2  # of refinement, likewise: the second shows whether the return still rises
STEPS_IN_A_TRIAL = 1250  # of training; the policy's periods vary by percents from one to the next

# An agent that clean readings keep in check needs less caution: it trains a quarter faster with one
# critic, and ends closer to the lowest weights' cycles if it hardly leans.
BOLD = {"twins": 1, "lean": 0.01}
CLEAN_RATE = 0.015  # of learning; it pays even where a later agent is cautious otherwise


def with_open(settings: Settings, given: Given, wanted: dict[str, Any]) -> Settings:
    """Return the settings with those of `wanted` that the user did not give."""
    changes: dict[str, dict[str, Any]] = {}
    for entry, value in wanted.items():
        table, name = entry.split(".")
        if entry not in given:
            changes.setdefault(table, {})[name] = value
    return settings.updated(changes)


def differences(before: Settings, after: Settings) -> dict[str, Any]:
    old, new = dataclasses.asdict(before), dataclasses.asdict(after)
    return {f"{t}.{name}": v for t in new for name, v in new[t].items() if v != old[t][name]}


def described(settings: Settings, surveys: Collection[Survey]) -> str:
    """Return two lines on the sizes of a sweep."""
    m, f, t = settings.measuring, settings.filter, settings.training
    place = "rehearses on its filter" if t.rehearse else "acts on the machine"
    memory = round(max(survey.memory for survey in surveys))
    return (
        f"its past shows for {memory} step{'s' * (memory != 1)}: hold {m.hold}, "
        f"runs of {m.run_length} actions, periods up to {m.longest_period}\n"
        f"filter of size {f.size} and width {f.width}, {f.steps} steps; the agent {place}, "
        f"{t.environments} environments a weight; budget {t.budget:g} times the preset's work"
    )


def sized(
    settings: Settings,
    given: Given,
    surveys: Collection[Survey],
    space: ActionSpace,
    weights: int,
    step_cost: float,
) -> Settings:
    """Return settings that suit all the surveyed machines. A preset's sizes are the least."""
    m, f, t = settings.measuring, settings.filter, settings.training
    # A period that the user limits is one of plain steps.
    pinned = "measuring.hold" in given or "measuring.longest_period" in given
    hold = m.hold if pinned else min(survey.hold for survey in surveys)
    memory = max(survey.memory for survey in surveys) / hold

    run = m.run_length
    if "measuring.run_length" not in given:
        run = _doubled(run, MEMORIES_IN_A_RUN * memory, LONGEST_RUN)
    period = _doubled(
        m.longest_period, MEMORIES_IN_A_PERIOD * memory, min(LONGEST_PERIOD, run // 4)
    )
    window = _doubled(f.window, MEMORIES_IN_A_WINDOW * memory, min(LONGEST_WINDOW, run // 2))
    wanted: dict[str, Any] = {
        "measuring.hold": hold,
        "measuring.run_length": run,
        "measuring.longest_period": period,
        "filter.window": math.gcd(window, run),
        "training.steps": round(t.steps * (WITH_BATHS if space.baths > 1 else 1)),
        "filter.width": f.width * (1 + space.controls) // 2,
        "filter.steps": f.steps * (2 if window > f.window else 1),
    }

    agents_weights = weights if settings.agent.shared else 1
    environments = max(t.environments, math.ceil(settings.agent.batch / agents_weights))
    if "training.environments" in given:
        environments = t.environments
    update_cost = UPDATE_MICROSECONDS * max(settings.agent.batch / Settings().agent.batch, 1)
    dear = step_cost * hold * environments * agents_weights > update_cost
    asked_to_restart = "training.restarts" in given and t.restarts > 0
    if t.rehearse if "training.rehearse" in given else dear or asked_to_restart:
        wanted["measuring.plays"] = 1
    else:
        wanted |= {
            "training.rehearse": False,
            "training.restarts": 0,
            "training.trials": max(t.steps // STEPS_IN_A_TRIAL, t.trials),
            "measuring.tries": min(2 * m.tries, m.longest_period),
            "training.environments": environments,
            "training.replay": max(t.replay * t.environments // environments, 2 * run),
        }
        if m.plays == 1:
            wanted |= {f"agent.{name}": value for name, value in BOLD.items()}
            wanted["agent.learning_rate"] = CLEAN_RATE
        checked = m.plays == 1 and t.budget > 1 and settings.refinement.rounds
        if checked and not t.fixed_loops:  # fixed loops would compile again for further steps
            wanted["training.steps"] = round(FIRST_TRY * wanted["training.steps"])
            wanted["refinement.rounds"] = min(settings.refinement.rounds, FIRST_ROUNDS)
    return with_open(settings, given, wanted)


def period_for(limits: Limits, usual: int) -> int:
    """Return a longest period with room for four strokes, and for crossing the range and back."""
    return _doubled(usual, 4 * limits.dwell + 2 * limits.swing, LONGEST_PERIOD)


def require_room(limits: Limits, longest_period: int) -> None:
    if 2 * limits.dwell > longest_period:
        raise InputError(
            f"bath_dwell leaves no room for two strokes in a period of {longest_period} actions; "
            "raise longest_period or hold in [measuring]"
        )


def with_room_for_limits(settings: Settings, given: Given, terms: Terms) -> Settings:
    """Lengthen the periods, and with them the runs, where the hardware makes cycles slow."""
    m = settings.measuring
    limits, most = Limits.of(terms, m.hold), m.run_length // 4
    period = m.longest_period
    if limits and "measuring.longest_period" not in given:
        period = period_for(limits, period)
        period = min(period, most) if "measuring.run_length" in given else period
    require_room(limits, period)
    run = _doubled(m.run_length, 4 * period, max(LONGEST_RUN, m.run_length))
    return with_open(
        settings, given, {"measuring.longest_period": period, "measuring.run_length": run}
    )


def _doubled(size: int, wanted: float, most: int) -> int:
    """Double a size until it reaches what is wanted, or would pass the most."""
    while size < wanted and 2 * size <= most:
        size *= 2
    return size
