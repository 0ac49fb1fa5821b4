"""The sizes of runs and of a fit, from what is known of a machine. What the user gave stands."""

import math
from typing import Any

from qtmjax.identification.fitting import SHORTEST_WINDOW
from qtmjax.problem import MEANS
from qtmjax.settings.tables import Given, Settings, entries
from qtmjax.steps.limits import Limits

RELAXATIONS_IN_A_RUN = 12  # a cycle is judged on the second half, by when its start has faded
WINDOWS_IN_A_RUN = 8  # of a first fit; each enlargement halves them
RELAXATIONS_IN_A_PERIOD = 1.5  # in a longer cycle, the machine only waits
# In actions. Past these a sweep takes many times as long, which is for the user to choose.
LONGEST_RUN, LONGEST_WINDOW, LONGEST_PERIOD = 4096, 512, 256
LARGEST_SIZE = 24  # of a fitted state
TAKE_STEPS = "measuring.hold", "measuring.run_length", "measuring.exploration_runs"  # if they grow
FEWEST_RUNS = 16  # in a batch of cycles that are measured, however few the weights
MOST_REPEATS, REPEATING_MICROSECONDS = 128, 50  # of a noisy run, and for those of each step
# A prior on the network's weights is a decay that goes as the noise over the number of readings.
READINGS_FOR_DECAY, LEAST_DECAY, MOST_DECAY = 15_000, 0.02, 0.2


def for_machine(
    settings: Settings,
    given: Given,
    objectives: int,
    *,
    noisy: bool,
    step_cost: float = math.inf,
) -> Settings:
    """A variance grows with the state's covariances, which a fitted state must hold too.

    Under noise one run of a cycle can err by a third of its return, and a fine fit is rough. So
    runs are repeated, as far as the microseconds of a step allow, or else there are more of them.
    """
    wanted: dict[str, Any] = {}
    if objectives > MEANS:
        wanted["surrogate.size"] = 2 * settings.surrogate.size
    if noisy:
        repeats = max(1, min(int(REPEATING_MICROSECONDS / step_cost), MOST_REPEATS))
        runs = settings.measuring.exploration_runs * (2 if exploring_repeats(repeats) >= 8 else 8)
        wanted |= {"measuring.exploration_runs": runs, "measuring.repeats": repeats}
    return settings.with_open(wanted, given)


def for_a_large_state(settings: Settings, given: Given) -> Settings:
    """Its best cycles use modes that random runs hardly show, and that only refits bring in."""
    size, rounds = settings.surrogate.size, settings.refinement.rounds
    wanted = {"surrogate.size": _doubled(size, size + 1, LARGEST_SIZE)}
    return settings.with_open(wanted | {"refinement.rounds": 2 * rounds}, given)


def exploring_repeats(repeats: int) -> int:
    """Return how often a random run is played, if a cycle's is played so often."""
    return max(repeats // 4, 1)


def for_limits(settings: Settings, given: Given, limits: Limits) -> Settings:
    """Lengthen the periods, and with them the runs, where the hardware makes cycles slow."""
    m = settings.measuring
    limits, period = limits.in_actions(m.hold), m.longest_period
    if limits and "measuring.longest_period" not in given:
        most = m.run_length // 4 if "measuring.run_length" in given else LONGEST_PERIOD
        period = limits.period_for(period, most)
    limits.require_room(period)
    run = _doubled(m.run_length, 4 * period, max(LONGEST_RUN, m.run_length))
    return settings.with_open(
        {"measuring.longest_period": period, "measuring.run_length": run}, given
    )


def for_relaxation(settings: Settings, given: Given, time: float, hold: int) -> Settings:
    """Take the relaxation time, and the longest hold that costs nothing, in the machine's steps."""
    m = settings.measuring
    # A period that the user limits is one of plain steps.
    hold = m.hold if {"measuring.hold", "measuring.longest_period"} & set(given) else hold
    time, run = time / hold, m.run_length
    if "measuring.run_length" not in given:
        run = _doubled(run, RELAXATIONS_IN_A_RUN * time, LONGEST_RUN)
    period = _doubled(
        m.longest_period, RELAXATIONS_IN_A_PERIOD * time, min(LONGEST_PERIOD, run // 4)
    )
    wanted = {
        "measuring.hold": hold,
        "measuring.run_length": run,
        "measuring.longest_period": period,
    }
    return settings.with_open(wanted, given)


def for_error(settings: Settings, given: Given) -> Settings:
    """Double the fitted state, the steps of the fit, and the exploration."""
    fit = settings.surrogate
    wanted = {
        "surrogate.size": _doubled(fit.size, 2 * fit.size, LARGEST_SIZE),
        "surrogate.steps": 2 * fit.steps,
        "measuring.exploration_runs": 2 * settings.measuring.exploration_runs,
    }
    return settings.with_open(wanted, given)


def window(settings: Settings, enlargements: int) -> int:
    """Return the actions through which a fit follows its gradient. Too few miss the slow modes."""
    run = settings.measuring.run_length
    wanted = run / WINDOWS_IN_A_RUN * 2**enlargements
    return math.gcd(_doubled(SHORTEST_WINDOW, wanted, min(LONGEST_WINDOW, run // 2)), run)


def sizes(settings: Settings, enlargements: int) -> dict[str, Any]:
    """Return all that an enlargement may change, by name."""
    return entries(settings.as_stored()) | {"the fit's window": window(settings, enlargements)}


def weight_decay(noise: float, readings: int) -> float:
    """A network that fits the noise predicts heat from nowhere, and the search goes for that."""
    return min(max(READINGS_FOR_DECAY * noise / max(readings, 1), LEAST_DECAY), MOST_DECAY)


def runs_in_a_row(settings: Settings, rows: int) -> int:
    """Return how many cycles of each row of a front are measured in a batch."""
    m = settings.measuring
    return min(max(m.candidates, -(-FEWEST_RUNS // rows)), m.longest_period)


def _doubled(size: int, wanted: float, most: int) -> int:
    """Double a size until it reaches what is wanted, or would pass the most."""
    while size < wanted and 2 * size <= most:
        size *= 2
    return size
