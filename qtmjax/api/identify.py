"""A model of a machine, from its heat fluxes alone."""

import warnings

from qtmjax.machines.base import Machine
from qtmjax.machines.black_box import BlackBox
from qtmjax.machines.identified import Identified
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.settings import presets
from qtmjax.settings.tables import checked_changes, entries
from qtmjax.simulator.inquiry import Inquiry
from qtmjax.support import checks, defaults, memory


def identify(
    machine: Machine | Noisy, seed: int = defaults.SEED, *, settings: presets.Changes | None = None
) -> Identified:
    """Make a model of a machine from actions and heat fluxes alone.

    Clean readings give its steps exactly, by linear algebra. With noise, limits of the hardware,
    more than three controls or a state of over 40 numbers, the steps are fitted to random runs.

    Args:
        machine: with or without noise.
        seed: of the random runs.
        settings: changes to `[measuring]` and `[surrogate]`, as for `sweep`.

    Returns:
        A model that `evaluate` and `optimize` take like any machine. Its `order` counts the numbers
        in its state.

    Raises:
        InputError: if an argument cannot be used.

    Example:
        >>> model = qtmjax.identify(qtmjax.TwoLevelEngine())
        >>> cycle = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])
        >>> model.order, round(qtmjax.evaluate(model, cycle).power, 6)
        (1, 0.0091)
    """
    noisy, seed = as_noisy(machine), checks.whole_number("seed", seed)
    problem, changes = noisy.machine.problem(), checked_changes(settings)
    chosen = presets.settings_for(defaults.PRESET, problem.switchable, changes)
    with memory.explained("exploration_runs or run_length, or the machine's levels"):
        box = BlackBox.of(noisy.in_own_units())
        inquiry = Inquiry(
            problem, box, seed, chosen, set(entries(changes)), noisy=not noisy.is_clean
        )
        inquiry.identify()
    known = inquiry.identification
    for warning in known.warnings("raise training.budget"):
        warnings.warn(warning, stacklevel=2)
    return Identified.of(problem, known, f"identified {noisy.machine.name}")
