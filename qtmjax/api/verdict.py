"""What to tell the user about a result: which doubts remain, and what to try."""

from collections.abc import Iterator, Sequence

import numpy as np

from qtmjax.results.points import Point
from qtmjax.training.findings import Findings
from qtmjax.training.settings import Settings

# Each is a few times the threshold at which a sweep enlarges itself, so a good front gets none.
POOR_FILTER = 0.05  # error, in usual sizes of a reading
DISAGREEING = 0.03  # of the summed return
STILL_RISING = 0.01  # of it, in the last round
POOR_AGENT = 0.9  # of the refined return
SPANS = 10  # of a training; the running return of a single report swings with the stored heat
CRAMPED = 0.5  # of the cycles, at the longest period

TRY_HARDER = "use the preset standard, or raise budget in [training]"


def doubts(found: Findings, settings: Settings, harder: str = TRY_HARDER) -> Iterator[str]:
    """Yield what the black box's own checks hold against its cycles, the likeliest cause first."""
    if (error := found.filter_error.max()) > POOR_FILTER:
        yield (
            f"the filter misses unseen heat fluxes by {error:.0%} of their size; raise size and "
            "steps in [filter], or if a Learner's readings are noisy, give it noisy=True"
        )
    if (share := found.mismatch.max()) > DISAGREEING:
        yield (
            f"predictions and measurements of the reported cycles differ by {share:.0%} of the "
            "return, so better cycles may exist; raise size and steps in [filter], and "
            "run_length in [measuring]"
        )
    elif (share := found.unkept.max()) > DISAGREEING:
        yield (
            f"the filter promises {share:.0%} more than any cycle has measured, so the search may "
            "have been misled; raise rounds in [refinement], and size and steps in [filter]"
        )
    if (share := found.rise.max()) > STILL_RISING:
        yield (
            f"the return was still rising at the end, by {share:.1%} in the last "
            f"round; raise rounds in [refinement], or {harder}"
        )
    if found.cramped.max() > CRAMPED:
        yield (
            f"most cycles have about the longest period allowed, "
            f"{settings.measuring.longest_period}; raise longest_period or hold in [measuring]"
        )


def why_not_idle(
    found: Findings, settings: Settings, weight: int, harder: str = TRY_HARDER, *, noisy: bool
) -> str | None:
    """Say why one task's measurements do not support doing nothing at a weight, unless they do."""
    if found.measured[0, weight] > 0 and found.promising[0, weight]:
        return f"found no working cycle, though one measured as working; {harder}"
    if not settings.refinement.rounds:
        return "found no working cycle, and made no search for one; refine, or raise steps"
    if noisy:
        return "found no working cycle, and noise may hide one; raise exploration_runs"
    if found.promising[0, weight]:
        return f"found no working cycle, though the filter promises one; raise rounds, or {harder}"
    if doubt := next(doubts(found, settings, harder), None):
        return f"found no working cycle, perhaps because {doubt}"
    return None


def doubts_of_scores(
    points: Sequence[Point], measured: np.ndarray, best_wave: np.ndarray, *, noisy: bool
) -> Iterator[str]:
    """Yield what the exact scores of one task's points hold against them.

    `measured` and `best_wave` are the returns that the task and the survey saw at each weight.
    """
    gains: dict[str, list[float]] = {}
    for point in points:
        works = point.score is not None and point.status == "ok"
        gains.setdefault(point.method, []).append(point.score.weighted_return if works else 0)  # type: ignore[union-attr]
    (agent, own), (method, best) = (list(gains.items())[i] for i in (0, -1))
    if failed := [p for p in points if p.method == method and p.status == "failed"]:
        weights = ", ".join(f"{p.c:g}" + f" (b = {p.b:g})" * (p.b > 0) for p in failed)
        yield f"{method} failed at c = {weights}: {failed[0].note}"
    if not noisy and (excess := (measured - best).clip(0).sum()) > DISAGREEING * sum(best) > 0:
        yield (
            f"the cycles measured {excess / sum(best):.0%} above their exact scores, as the "
            "machine had not settled; raise run_length in [measuring]"
        )
    rival = max(sum(best), 0 if noisy else best_wave.clip(0).sum())
    if sum(own) < POOR_AGENT * rival and sum(best) > 0:
        than = "the refined cycles" if rival == sum(best) else "plain square waves"
        yield (
            f"{agent} reached only {sum(own) / rival:.0%} of the return of {than}; "
            f"raise steps in [training], or {TRY_HARDER}"
        )


def doubts_of_training(points: Sequence[Point], returns: np.ndarray) -> Iterator[str]:
    """Hold an agent's cycles against its own running `returns`, by report and weight."""
    spans = np.array_split(returns.sum(1), min(SPANS, len(returns)))
    earned = max(span.mean() for span in spans[len(spans) // 2 :])
    kept = sum(p.score.weighted_return for p in points if p.score and p.status == "ok")
    if 0 < kept < POOR_AGENT * earned:
        yield (
            f"the cycles earn only {kept / earned:.0%} of what the agent earned at its best in "
            "training; raise trials in [training] to keep the best policy"
        )
