"""From what is known of a machine to the sizes that the user left open."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from qtmjax.pipeline.phases import UPDATE_MICROSECONDS
from qtmjax.pipeline.settings import Given, Settings
from qtmjax.pipeline.workspace import sizes
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support.checks import InputError

MEMORIES_IN_A_RUN = 12  # a cycle is judged on the second half, by when its start has faded
MEMORIES_IN_A_WINDOW = 3  # a gradient that stops sooner misses the slow modes
MEMORIES_IN_A_PERIOD = 1.5  # in a longer cycle, the machine only waits
# In actions. Past these a sweep takes many times as long, which is for the user to choose.
LONGEST_RUN, LONGEST_WINDOW, LONGEST_PERIOD = 4096, 512, 256
# A prior on the surrogate's weights is a decay that goes as the noise over the number of readings.
READINGS_FOR_DECAY, LEAST_DECAY, MOST_DECAY = 4500, 0.02, 0.2

Wanted = dict[str, Any]


class Traits(NamedTuple):
    """What was measured of the machines, or said of them."""

    space: ActionSpace
    weights: int
    objectives: int = MEANS
    limits: Collection[Limits] = (NO_LIMITS,)  # of each machine, in plain steps
    memory: float = 0  # the steps in which a disturbance falls to 1 / e
    hold: int = 1  # the steps for which an action can be held at next to no cost
    step_cost: float = 0  # in microseconds
    noisy: bool = False  # as the user said
    noise: float = 0  # as measured: that of an action's reading, over the spread of the flux
    spare_runs: int | None = None  # only on an apparatus: those allowed beyond the fewest


def sized(settings: Settings, given: Given, traits: Traits) -> Settings:
    """Return settings that suit the traits. Each rule sees the outcome of those before it."""
    rules = _for_memory, _for_model, _for_noise, _for_step_cost, _for_apparatus
    for rule in rules if settings.agent.observation == "latent" else ():
        settings = settings.with_open(rule(settings, given, traits), given)
    settings = settings.with_open(_for_limits(settings, given, traits), given)
    return settings.with_open(prior(settings, traits.noise, noisy=traits.noisy), given)


def _for_memory(settings: Settings, given: Given, traits: Traits) -> Wanted:
    m, f = settings.measuring, settings.surrogate
    # A period that the user limits is one of plain steps.
    pinned = "measuring.hold" in given or "measuring.longest_period" in given
    hold = m.hold if pinned else traits.hold
    memory, run = traits.memory / hold, m.run_length
    if "measuring.run_length" not in given:
        run = _doubled(run, MEMORIES_IN_A_RUN * memory, LONGEST_RUN)
    longest = min(LONGEST_PERIOD, run // 4)
    period = _doubled(m.longest_period, MEMORIES_IN_A_PERIOD * memory, longest)
    window = _doubled(f.window, MEMORIES_IN_A_WINDOW * memory, min(LONGEST_WINDOW, run // 2))
    return {
        "measuring.hold": hold,
        "measuring.run_length": run,
        "measuring.longest_period": period,
        "surrogate.window": math.gcd(window, run),
        "surrogate.steps": f.steps * (2 if window > f.window else 1),
    }


def _for_model(settings: Settings, given: Given, traits: Traits) -> Wanted:
    """A variance grows with the state's covariances, which the latent state must hold too."""
    f, counted = settings.surrogate, traits.objectives > MEANS
    return {
        "surrogate.size": f.size * (1 + counted),
        "surrogate.width": f.width * (1 + traits.space.controls) * traits.objectives // 4,
    }


def _for_noise(settings: Settings, given: Given, traits: Traits) -> Wanted:
    """One run of a cycle can err by a third of its return, so the luckiest would be reported."""
    if not traits.noisy:
        return {}
    return {
        "measuring.exploration_runs": 8 * settings.measuring.exploration_runs,
        "measuring.repeats": 128,
        "surrogate.tiled": False,
    }


def _for_step_cost(settings: Settings, given: Given, traits: Traits) -> Wanted:
    """Act in as many copies of the machine as a batch has samples, unless that is too dear."""
    t, batch = settings.training, settings.agent.batch
    weights = traits.weights if settings.agent.shared else 1
    environments = max(t.environments, math.ceil(batch / weights))
    if "training.environments" in given:
        environments = t.environments
    acting = traits.step_cost * settings.measuring.hold * environments * weights
    dear = acting > UPDATE_MICROSECONDS * max(batch / Settings().agent.batch, 1)
    if t.on_surrogate if "training.on_surrogate" in given else dear:
        return {
            "training.on_surrogate": True,
            "training.evaluations": 1,
            "measuring.candidates": settings.measuring.candidates // 2,
            "measuring.repeats": 1,
        }
    replay = max(t.replay * t.environments // environments, 2 * settings.measuring.run_length)
    return {"training.environments": environments, "training.replay": replay}


def _for_apparatus(settings: Settings, given: Given, traits: Traits) -> Wanted:
    """Explore less than on a simulator, by as much as the steps are scarce."""
    if traits.spare_runs is None:
        return {}
    m, r, size = settings.measuring, settings.refinement, sizes(settings, traits.weights)
    fewest = m.exploration_runs * (3 if traits.noisy else 2) // 8
    runs = min(m.exploration_runs, fewest + traits.spare_runs // 2 // size.batch * size.batch)
    wanted = {
        "measuring.exploration_runs": runs,
        "surrogate.tiled": settings.surrogate.tiled and runs == m.exploration_runs,
        "training.goal": 0,  # the agent's cycles only start the search
    }
    movable = not {"measuring.exploration_runs", "refinement.rounds"} & set(given)
    if traits.noise and not traits.noisy and movable and r.rounds > 1:
        # One run tells little of a cycle, so the runs of all rounds but one go to exploring.
        wanted["measuring.exploration_runs"] += (r.rounds - 1) * size.batch
        wanted |= {"refinement.rounds": 1, "refinement.generations": r.rounds * r.generations}
    return wanted


def prior(settings: Settings, noise: float, *, noisy: bool) -> Wanted:
    """A surrogate that fits the noise predicts heat from nowhere, and the search goes for that."""
    if not (noisy or noise) or not settings.measuring.exploration_runs:
        return {}
    m = settings.measuring
    decay = READINGS_FOR_DECAY * noise / (m.exploration_runs * m.run_length)
    return {"surrogate.weight_decay": min(max(decay, LEAST_DECAY), MOST_DECAY)}


def _for_limits(settings: Settings, given: Given, traits: Traits) -> Wanted:
    """Lengthen the periods, and with them the runs, where the hardware makes cycles slow."""
    m = settings.measuring
    period = m.longest_period
    for limits in (each.in_actions(m.hold) for each in traits.limits):
        if limits and "measuring.longest_period" not in given:
            period = period_for(limits, period)
            period = min(period, m.run_length // 4) if "measuring.run_length" in given else period
        require_room(limits, period)
    run = _doubled(m.run_length, 4 * period, max(LONGEST_RUN, m.run_length))
    return {"measuring.longest_period": period, "measuring.run_length": run}


def period_for(limits: Limits, usual: int) -> int:
    """Return a longest period with room for four strokes, and for crossing the range and back."""
    return _doubled(usual, 4 * limits.dwell + 2 * limits.swing, LONGEST_PERIOD)


def require_room(limits: Limits, longest_period: int) -> None:
    if 2 * limits.dwell > longest_period:
        raise InputError(
            f"bath_dwell leaves no room for two strokes in a period of {longest_period} actions; "
            "raise longest_period or hold in [measuring]"
        )


def _doubled(size: int, wanted: float, most: int) -> int:
    """Double a size until it reaches what is wanted, or would pass the most."""
    while size < wanted and 2 * size <= most:
        size *= 2
    return size
