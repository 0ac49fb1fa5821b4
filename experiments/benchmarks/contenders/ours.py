"""What a sweep with no agent does: identify the machine, search its steps, measure the winners."""

import functools
from collections.abc import Sequence

from experiments.benchmarks.contenders import Attempts, returns_of
from qtmjax.cycles.cycle import from_candidate
from qtmjax.machines.base import Machine
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request


def attempts(machine: Machine, weights: Sequence[float], seed: int) -> Attempts:
    request = Request.checked(machine, {}, weights, seed=seed, agent=False)
    (inquiry,) = prepared(request)[1]
    inquiry.identify()
    refinement = inquiry.plan(request.asked)
    inquiry.refine(lambda search: None)
    cycles = [from_candidate(machine, c, inquiry.identification.hold) for c in refinement.best]
    yield inquiry.machine_steps.total(), functools.partial(returns_of, machine, cycles, weights)
