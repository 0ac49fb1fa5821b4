"""The sizes of a training that the user left open."""

import math

from qtmjax.settings.tables import Given, Settings

UPDATE_MICROSECONDS = 1000  # of the quick agent, on a CPU core


def for_step_cost(settings: Settings, given: Given, weights: int, step_cost: float) -> Settings:
    """Act in as many copies of the machine as a batch has samples, unless that is too dear."""
    t, batch = settings.training, settings.agent.batch
    environments = max(t.environments, math.ceil(batch / weights))
    environments = t.environments if "training.environments" in given else environments
    acting = step_cost * settings.measuring.hold * environments * weights
    dear = acting > UPDATE_MICROSECONDS * max(batch / Settings().agent.batch, 1)
    replay = max(t.replay * t.environments // environments, 2 * settings.measuring.run_length)
    wanted = {"training.environments": environments, "training.replay": replay}
    if t.on_surrogate if "training.on_surrogate" in given else dear:
        wanted |= {"training.on_surrogate": True, "training.evaluations": 3}
    return settings.with_open(wanted, given)
