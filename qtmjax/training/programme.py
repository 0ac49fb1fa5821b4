"""The order of a run: explore, fit the filter, train, extract cycles, refine them.

A programme is a plain list of short stages. The position in it and the `Run` are all there is to
a checkpoint, and `Learner` follows the same list with a real device in the place of `measure`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qtmjax.agent.settings import FIT_WINDOW
from qtmjax.training import loop, stages
from qtmjax.training.run import sizes
from qtmjax.training.settings import Settings

FIT_CHUNK = 256  # steps of the filter's fit in one stage
REFIT_RATE = 0.1  # of the filter's learning rate


class Stage(NamedTuple):
    phase: str
    function: Callable[..., Any]
    traced: tuple[Any, ...] = ()
    static: tuple[tuple[str, Any], ...] = ()
    cost: float = 0  # in updates of the quick agent, roughly; only the progress bar uses it
    machine_steps: int = 0

    @property
    def key(self) -> tuple[Any, ...]:
        """What decides its compiled code."""
        return self.function, self.static


def programme(
    settings: Settings, weights: int, division: loop.Division | None = None
) -> list[Stage]:
    """Return the stages of a run."""
    size, m = sizes(settings, weights), settings.measuring
    windows = m.run_length // FIT_WINDOW
    fit_chunk = windows * max(1, FIT_CHUNK // windows)
    batches = iter(range(2**31))
    fitted = 0

    def measure(phase: str) -> Stage:
        steps = size.batch * m.run_length
        return Stage(
            phase, stages.measure, (np.int32(next(batches)),), cost=10, machine_steps=steps
        )

    def fit(phase: str, steps: int, peak: float) -> Iterator[Stage]:
        nonlocal fitted
        start, fitted = fitted, fitted + -(-steps // fit_chunk) * fit_chunk
        span = np.array([start, fitted, peak], np.float32)
        for first in range(start, fitted, fit_chunk):
            static = (("steps", fit_chunk),)
            yield Stage(phase, stages.fit_filter, (np.int32(first), span), static, fit_chunk / 2)

    plan: list[Stage] = []
    for batch in np.arange(size.exploration_batches, dtype=np.int32):
        plan += [Stage("exploring", stages.propose_exploration, (batch,)), measure("exploring")]
        plan += [Stage("exploring", stages.record, (batch,))]
    if settings.agent.memory == "filter":
        plan += fit("fitting", settings.filter.steps, 1.0)
        unseen = (np.int32(size.exploration_batches),)
        plan += [Stage("fitting", stages.propose_exploration, unseen), measure("fitting")]
        plan += [Stage("fitting", stages.check_filter)]
    if size.exploration_batches:
        used = min(128, size.exploration_batches * size.batch) * m.run_length
        plan += [
            Stage(
                "fitting", stages.calibrate, machine_steps=used * (settings.agent.memory == "state")
            )
        ]

    plan += _training(settings, size.environments, division or loop.Division())

    rolled = weights * loop.rollout_steps(settings) * (settings.agent.memory == "state")
    plan += [Stage("extracting", stages.propose_periods, cost=100, machine_steps=rolled)]
    plan += [measure("extracting"), Stage("extracting", stages.choose_periods)]

    r = settings.refinement
    for round_ in range(r.rounds):
        slot = np.int32(stages.recent_slot(settings, weights, round_))
        plan += [Stage("refining", stages.record, (slot,))]
        plan += fit("refining", settings.filter.steps // 8, REFIT_RATE)
        plan += [Stage("refining", stages.review_archive, cost=100)]
        for generation in range(round_ * r.generations, (round_ + 1) * r.generations):
            cost = r.population * r.climb_steps / 80
            plan += [Stage("refining", stages.search_filter, (np.int32(generation),), cost=cost)]
        plan += [Stage("refining", stages.propose_challengers), measure("refining")]
        plan += [Stage("refining", stages.choose_challengers)]
    return plan


def _training(settings: Settings, environments: int, division: loop.Division) -> Iterator[Stage]:
    t = settings.training
    spans = [(0, t.first_update)]
    # Whole chunks, then whole blocks, then what is left: each length compiles once.
    for length in (
        t.chunk,
        (t.steps - t.first_update) % t.chunk // t.update_every * t.update_every,
    ):
        if length:
            spans += [
                (first, length) for first in range(sum(spans[-1]), t.steps - length + 1, length)
            ]
    if left := t.steps - sum(spans[-1]):
        spans.append((t.steps - left, left))
    for first, steps in spans:
        static = (("steps", steps), ("learn", first > 0), ("division", division))
        used = 0 if t.rehearse else steps * environments
        yield Stage("training", loop.train, (np.int32(first),), static, steps * (first > 0), used)
