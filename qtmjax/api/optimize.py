"""The best cycles that a search with the true model can find."""

import itertools
import time
from collections.abc import Iterable
from pathlib import Path

from qtmjax.cycles import gradient
from qtmjax.cycles.baselines import best_steady_states
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.machines.surveying import with_scales
from qtmjax.periodic.limits import Limits
from qtmjax.pipeline import sizing
from qtmjax.reports import output
from qtmjax.reports.front import Front
from qtmjax.results.points import baseline_points, scored, steady_unless_beaten
from qtmjax.runtime import devices
from qtmjax.runtime.driver import progress_bar
from qtmjax.support import checks, defaults
from qtmjax.surrogate.settings import MOST_PERIOD

GENERATIONS, DEAR_GENERATIONS = 200, 40  # either takes about a minute, on a qubit or a larger state
QUBIT_STATE = 3  # numbers


def optimize(
    machine: Machine | Noisy,
    c: float | Iterable[float] | None = None,
    *,
    b: float | Iterable[float] | None = None,
    seed: int = defaults.SEED,
    generations: int | None = None,
    longest_period: int | None = None,
    device: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Front:
    """Search by gradients through the limit cycle, over periods and sequences of baths.

    It finds a cycle for every pair of a weight `c` and a price `b` of fluctuations.
    This uses the model, so it is no black box: its cycles are labelled `gradient`. By default it
    runs 200 generations or, where a price b or a state larger than a qubit's makes each dearer, 40.
    Its `longest_period` is 64 steps, or more where the machine's limits make cycles slow.
    """
    start, machine, weights = time.perf_counter(), as_noisy(machine).machine, checks.weights(c)
    prices = checks.fluctuation_prices(b)
    pairs, counted = checks.pairs(weights, prices), any(prices)
    if generations is None:
        cheap = machine.state_size <= QUBIT_STATE and not counted
        generations = GENERATIONS if cheap else DEAR_GENERATIONS
    limits = Limits.of(machine)
    if longest_period is None:
        longest_period = sizing.period_for(limits, defaults.LONGEST_PERIOD)
    settings = {
        "seed": checks.whole_number("seed", seed),
        "generations": checks.whole_number("generations", generations, least=1),
        "longest_period": checks.whole_number(
            "longest_period", longest_period, least=4, most=MOST_PERIOD
        ),
    }
    sizing.require_room(limits, settings["longest_period"])
    machine.warn_of_paper_scales()
    gradient.require_small(machine, settings["longest_period"], counted)
    used = [d for d in devices.visible(device) if d.process_index == devices.host_index()][:1]
    with output.claimed_directory(out, reuse=overwrite) as directory:
        output.say(f"{machine.name}: gradient search on {devices.describe(used)}", progress)
        machine = with_scales(machine, counted=counted)
        search = gradient.search_model(
            machine, pairs, settings["longest_period"], settings["seed"], used[0]
        )
        with progress_bar(settings["generations"], progress) as bar:
            bar.set_description_str("searching")
            for cycles in itertools.islice(search, settings["generations"]):  # noqa: B007
                bar.update()
        points = scored(machine, "gradient", settings["seed"], zip(pairs, cycles, strict=True))
        steady = baseline_points(machine, weights, best_steady_states(machine, pairs), prices)
        points = (list(map(steady_unless_beaten, points, steady)) or points) + steady
        run = {
            "command": "optimize",
            "c": list(weights),
            **({"b": list(prices)} if counted else {}),
            "settings": settings,
            **output.environment(used),
        }
        run["seconds"] = {"total": time.perf_counter() - start}
        return output.written(output.front_of(machine, points, run), directory)
