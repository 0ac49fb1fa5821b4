"""The tolerance of each diagnostic, its remedies, and what the user is told if it stays high."""

from collections.abc import Iterator
from typing import NamedTuple

from qtmjax.pipeline.diagnostics import Diagnostics
from qtmjax.pipeline.settings import Settings

WARN_FROM = 2  # tolerances, so that a good front gets no warning where nothing may be enlarged


class Remedy(NamedTuple):
    phases: tuple[str, ...]  # to go through again
    sizes: tuple[str, ...]  # to double first


class Criterion(NamedTuple):
    diagnostic: str
    tolerance: float
    judged_after: str  # this phase
    symptom: str  # with a place for the diagnostic
    remedies: tuple[Remedy, ...]

    def value(self, found: Diagnostics) -> float:
        """Return the diagnostic of the worst task."""
        return float(getattr(found, self.diagnostic).max())


LONGER_RUNS = Remedy(
    ("exploring", "fitting"), ("measuring.run_length", "measuring.exploration_runs")
)
LARGER_SURROGATE = Remedy(("fitting",), ("surrogate.size", "surrogate.steps", "surrogate.window"))
MORE_DATA = Remedy(("exploring", "fitting"), ("measuring.exploration_runs",))
LONGER_TRAINING = Remedy(("training",), ("training.steps",))
LONGER_PERIODS = Remedy(("refining",), ("measuring.longest_period",))
MORE_ROUNDS = Remedy(("refining",), ("refinement.rounds",))


def criteria(settings: Settings) -> tuple[Criterion, ...]:
    """Return them with the likeliest cause of the others first."""
    return (
        Criterion(
            "surrogate_error", 0.025, "fitting",
            "the surrogate misses unseen heat fluxes by {:.0%} of their size",
            (LARGER_SURROGATE, MORE_DATA),
        ),
        Criterion(
            "memory", 0.25, "fitting",
            "the machine remembers for {:.0%} of a run, too long for a cycle to settle",
            (LONGER_RUNS,),
        ),
        Criterion(
            "regret", 1 - settings.training.goal, "refining",
            settings.method + " is {:.0%} short of the best return that was measured",
            (LONGER_TRAINING,),
        ),
        Criterion(
            "at_period_limit", 0.25, "refining",
            "{:.0%} of the cycles have about the longest period allowed",
            (LONGER_PERIODS,),
        ),
        Criterion(
            "prediction_error", 0.015, "refining",
            "predictions and measurements of the best cycles differ by {:.1%} of the return",
            (MORE_ROUNDS,),
        ),
        Criterion(
            "last_gain", 0.005, "refining",
            "the return was still rising at the end, by {:.1%} in the last round",
            (MORE_ROUNDS,),
        ),
    )  # fmt: skip


def warnings(found: Diagnostics, settings: Settings, more_effort: str) -> Iterator[str]:
    """Yield what the diagnostics hold against the cycles. `more_effort` is advice for any."""
    if found.diverged.any():
        yield (
            "the training diverged, and was ended: the agent's networks are no longer finite; "
            "more steps will not help, but a lower learning_rate in [agent] may"
        )
    for criterion in criteria(settings):
        if (value := criterion.value(found)) > WARN_FROM * criterion.tolerance:
            sizes = ", ".join(size for remedy in criterion.remedies for size in remedy.sizes)
            yield f"{criterion.symptom.format(value)}; raise {sizes}, or {more_effort}"


def why_not_idle(
    found: Diagnostics, settings: Settings, weight: int, more_effort: str, *, noisy: bool
) -> str | None:
    """Say why one task's measurements do not support doing nothing at a weight, unless they do."""
    if found.diverged[0] and not settings.refinement.rounds:
        return "diverged"
    if found.measured[0, weight] > 0 and found.predicts_gain[0, weight]:
        return f"found no working cycle, though one measured as working; {more_effort}"
    if not settings.refinement.rounds:
        return "found no working cycle, and made no search for one; refine, or raise steps"
    if noisy:
        return "found no working cycle, and noise may hide one; raise exploration_runs"
    if found.predicts_gain[0, weight]:
        return f"found no working cycle, though the surrogate predicts one; {more_effort}"
    if warning := next(warnings(found, settings, more_effort), None):
        return f"found no working cycle, perhaps because {warning}"
    return None
