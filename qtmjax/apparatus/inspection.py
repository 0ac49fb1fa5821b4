"""Finding the whole wiring from an exploration, where one fault can pass for another."""

import dataclasses

import numpy as np

from qtmjax.apparatus import line
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.frame import Frame
from qtmjax.apparatus.wiring import Wiring
from qtmjax.identification.identification import Identification
from qtmjax.identification.measurement import Runs
from qtmjax.problem import Problem
from qtmjax.steps.actions import Actions
from qtmjax.steps.outputs import output_rows

MOST_FITS = 6
# A line that keeps less of its last value is left alone. Under noise a brief fit leans on the line
# for some of the machine's own memory, so the second bound holds there.
PROMPT, PROMPT_UNDER_NOISE = 0.05, 0.25
STEADY = 0.02  # of what a line takes from its control: a fit that moves it less is the last


def inspected(batch: Batch, problem: Problem, frame: Frame, known: Identification) -> Wiring:
    """Find the control line and the faults of the readings in turn, each given the other."""
    hold, kept = known.hold, np.zeros(problem.controls)
    wiring = Wiring.found(batch, problem, frame, hold)
    if wiring.delay is None:
        return wiring
    for _ in range(MOST_FITS):
        runs = as_runs(problem, wiring.bodies(batch, frame), hold)
        guess, kept = kept, line.kept(runs, kept, known)
        kept[kept < (PROMPT_UNDER_NOISE if wiring.noise else PROMPT)] = 0
        if (np.abs(kept - guess) <= STEADY * (1 - kept)).all():
            return dataclasses.replace(wiring, line=_times(kept, hold))
        wiring = Wiring.found(batch, problem, frame, hold, _times(kept, hold))
    return wiring


def as_runs(problem: Problem, bodies: Batch, hold: int, kept: np.ndarray | None = None) -> Runs:
    """Return runs as they are behind the wall, and behind a slow line, as the machine felt them."""
    outputs = bodies.heat_flux @ output_rows(problem).T
    held = outputs.reshape(len(bodies), -1, hold, outputs.shape[-1]).mean(2)
    x, bath = bodies.scaled(problem)[:, ::hold], bodies.bath[:, ::hold]
    x, bath, held = (
        a.swapaxes(0, 1) for a in (x if kept is None else line.felt(x, kept), bath, held)
    )
    return Runs(Actions(x, bath), held)


def _times(kept: np.ndarray, hold: int) -> tuple[float, ...]:
    return tuple(float(-hold / np.log(k)) if k else 0.0 for k in kept) if kept.any() else ()
