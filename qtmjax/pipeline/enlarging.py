"""The one rule for going on.

After the fit and at the end, each diagnostic above its tolerance doubles the sizes of its remedy,
and the phases that use them run again. That repeats until all pass or the budget is spent.
"""

from collections.abc import Callable, Sequence

from qtmjax.pipeline import sizing
from qtmjax.pipeline.criteria import criteria
from qtmjax.pipeline.diagnostics import Diagnostics
from qtmjax.pipeline.phases import PHASES, WITH_SCOUTING, Phase, stages_of
from qtmjax.pipeline.settings import Given, Settings

LARGEST_SURROGATE = 24  # numbers in its latent state; the search costs the cube of this


def further_phases(
    done: Sequence[Phase],
    pending: Sequence[Phase],
    found: Diagnostics,
    given: Given,
    has_steps_for: Callable[[list[Phase]], bool] = lambda phases: True,
    has_targets: bool = False,
) -> list[Phase]:
    """Return the phases to follow in the place of those `pending`, or none if those stand."""
    settings, weights = done[-1].settings, found.measured.shape[1]
    if settings.agent.observation != "latent":  # there is nothing to judge the agent by
        return []

    def cost(phases: Sequence[Phase]) -> float:
        return sum(stage.cost for stage in stages_of(phases, weights, has_targets=has_targets))

    judged_after = done[-1].name if pending else PHASES[-1]
    if pending and judged_after != "fitting":
        return []
    budget = settings.training.budget * cost([Phase(name, done[0].settings) for name in PHASES])
    names, symptoms, coming = {phase.name for phase in pending}, [], []
    sizes: set[str] = set()
    for criterion in criteria(settings):
        value = criterion.value(found)
        if criterion.judged_after != judged_after or value <= criterion.tolerance:
            continue
        for remedy in criterion.remedies:
            more = {
                size for size in remedy.sizes if size not in given and _may_double(settings, size)
            }
            larger = settings.with_open({size: 2 * settings[size] for size in sizes | more}, given)
            again = {*names, *remedy.phases}
            plan = [Phase(name, larger) for name in WITH_SCOUTING if name in again]
            if more and cost([*done, *plan]) <= budget and has_steps_for([*done, *plan]):
                names, sizes, coming = names | set(remedy.phases), sizes | more, plan
                symptoms.append(criterion.symptom.format(value))
    if not coming:
        return []
    reason = f"doubled {', '.join(sorted(sizes))}: {'; '.join(dict.fromkeys(symptoms))}"
    return [coming[0]._replace(reason=reason), *coming[1:]]


def _may_double(settings: Settings, size: str) -> bool:
    run, doubled = settings.measuring.run_length, 2 * settings[size]
    if size == "surrogate.window" and run % doubled:
        return False
    largest = {
        "measuring.run_length": sizing.LONGEST_RUN,
        "measuring.longest_period": min(sizing.LONGEST_PERIOD, run // 4),
        "surrogate.window": min(sizing.LONGEST_WINDOW, run // 2),
        "surrogate.size": LARGEST_SURROGATE,
    }
    return doubled <= largest.get(size, doubled)
