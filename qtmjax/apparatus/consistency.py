"""Holding readings against the second law, and against all that was measured before them."""

import warnings
from collections.abc import Iterator

import numpy as np

from qtmjax import second_law
from qtmjax.apparatus.batch import Batch
from qtmjax.apparatus.scores import MeasuredScore
from qtmjax.identification.identification import Identification
from qtmjax.identification.measurement import Runs
from qtmjax.problem import Problem
from qtmjax.steps.playing import Player
from qtmjax.support import precision

SURE = 5  # standard errors
FEWEST_RUNS = 4  # from whose scatter an error can be told
OF_ITS_SIZE = 0.6  # of the predicted readings, by which a run must miss them to stand out
USUAL_ERRORS = 5  # and so many times what the model missed unseen runs by
SURE_ERROR = 0.01  # of the spread of the readings: less than this is never held against a run
PUMPED = 3  # spreads, beyond which a prediction is an extrapolation
MOST_NAMED = 6  # runs, in one warning


def against_second_law(problem: Problem, bodies: Batch) -> Iterator[str]:
    """One run may give up entropy that the machine had stored, but not the mean of many."""
    with warnings.catch_warnings(action="ignore"):  # of a run that was lost
        means = np.nanmean(bodies.heat_flux[:, bodies.bath.shape[1] // 2 :], 1)
    means = means[np.isfinite(means).all(1)]
    if len(means) >= FEWEST_RUNS:
        error = (means @ problem.baths.betas).std(ddof=1) / len(means) ** 0.5
        if second_law.is_broken(problem, means.mean(0), SURE * error):
            what = f"the readings of runs {bodies.number_of(0)} to {bodies.end}"
            yield second_law.of_readings(problem, what, means.mean(0))


def of_a_score(problem: Problem, c: float, score: MeasuredScore) -> Iterator[str]:
    fluxes = np.array([*score.heat.values()])
    if second_law.is_broken(problem, fluxes, SURE * score.entropy_production_error):
        yield second_law.of_readings(problem, f"the scores at c = {c:g}", fluxes)


def against_model(known: Identification, runs: Runs, earlier: int) -> Iterator[str]:
    """The model stands for every reading that it was fitted to. `earlier` runs precede these."""
    if known.steps is None or known.fit is None:
        return
    usual, late = np.fmax(known.fit.typical_error, known.error), slice(len(runs.outputs) // 2, None)
    predicted = Player(known.steps)(runs.actions)[late] / known.steps.units
    measured = runs.outputs[late] / known.steps.units
    with warnings.catch_warnings(action="ignore"):
        error, size, found = (
            np.nanmean(np.abs(each), (0, 2)) for each in (measured - predicted, predicted, measured)
        )
    judged = np.isfinite(error) & (size < PUMPED)
    odd = judged & (error > OF_ITS_SIZE * size + USUAL_ERRORS * usual + SURE_ERROR)
    if not odd.any():
        return
    numbers = [str(earlier + 1 + row) for row in np.flatnonzero(odd).tolist()]
    which = f"run{'s' * (len(numbers) > 1)} {', '.join(numbers[:MOST_NAMED])}"
    which += f" and {len(numbers) - MOST_NAMED} more" * (len(numbers) > MOST_NAMED)
    if odd.sum() == judged.sum() > 1:
        which = f"runs {earlier + 1} to {earlier + runs.count}, a whole batch,"
    ratio = np.median(found[odd] / size[odd].clip(precision.TINY))
    how = f"are {ratio:.2g} times the size that the other runs predict: check their unit and gain"
    if 1 / PUMPED < ratio < PUMPED:
        how = "disagree with the other runs: check their signs, their columns and their waveforms"
    yield f"the readings of {which} {how}"
