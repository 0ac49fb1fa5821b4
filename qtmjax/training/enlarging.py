"""Going on with more of whatever the checks find short, within the budget."""

import dataclasses
import math
from collections.abc import Iterator

from qtmjax.training import sizing
from qtmjax.training.findings import Findings
from qtmjax.training.programme import PARTS, Leg, programme
from qtmjax.training.settings import Settings

ROUGH_FILTER = 0.02  # error, in usual sizes of a reading: a net gain can be as small as that
STILL_RISING = 0.002  # of the return, in one round; a tenth of what the refinement may miss
DISAGREEING = 0.01  # of the return; half of what the refinement may miss
CRAMPED = 0.25  # of the cycles at the longest period; a few land there by chance
LARGEST_FILTER = 24  # numbers in its state; the search costs the cube of this
RIVALS, MORE_STEPS = 2, 1.25  # for a new agent, since the last most likely missed a narrow peak
MORE_REFITTING = 4  # or it went for errors of the filter, faster than the refits removed them
PRACTICE, MOST_PRACTICE = 0.3, 2  # of an agent's steps so far; and how often it may go on so
NEARLY = 0.4  # of the shortfall that the goal allows: practice is cheap, so it starts sooner
FAR = 3  # times the shortfall that the goal allows; further off, it is on a wrong peak
AT_ONE_WEIGHT = 2.25  # times the shortfall of the sum: a low weight's return is a small difference
FURTHER_ROUNDS = 2  # one to refit the filter, and one to see that the return has stopped rising
MOST_REFINEMENTS = 3  # in a row; if they have not helped, the filter is at fault


@dataclasses.dataclass(frozen=True)
class Enlarger:
    asked: Settings  # before any sizing; the budget is a multiple of their cost
    given: sizing.Given

    def next_legs(self, done: list[Leg], found: Findings, *, finished: bool) -> list[Leg]:
        """At the end of a leg, return the legs to follow in place of those planned, if any."""
        settings, weights = done[-1].settings, found.measured.shape[1]
        budget = settings.training.budget
        if budget == 1 or settings.agent.memory != "filter":
            return []
        if done[-1].part != "fitting" and not finished:
            return []

        def cost(legs: list[Leg]) -> float:
            return sum(stage.cost for stage in programme(legs, weights))

        allowed = budget * cost([Leg(part, self.asked) for part in PARTS])
        options = self._after_all if finished else self._after_fitting
        return next((legs for legs in options(done, found) if cost(done + legs) <= allowed), [])

    def _after_fitting(self, done: list[Leg], found: Findings) -> Iterator[list[Leg]]:
        if (error := found.filter_error.max()) > ROUGH_FILTER:
            yield from self._larger_filter(done[-1].settings, f"its error was {error:.1%}")

    def _after_all(self, done: list[Leg], found: Findings) -> Iterator[list[Leg]]:
        """Yield remedies, the most pressing first. The refinement comes before the agent."""
        settings = done[-1].settings
        m = settings.measuring
        may_refine = settings.refinement.rounds > 0 and "refinement.rounds" not in self.given
        further = self._with(settings, {"refinement.rounds": FURTHER_ROUNDS} if may_refine else {})
        doubt = max(found.mismatch.max(), found.unkept.max())

        longest = 2 * m.longest_period
        has_room = longest <= min(m.run_length // 4, sizing.LONGEST_PERIOD)
        is_open = may_refine and "measuring.longest_period" not in self.given
        if is_open and has_room and found.cramped.max() > CRAMPED:
            longer = self._with(further, {"measuring.longest_period": longest})
            yield [
                Leg("refining", longer, f"periods of up to {longest} actions: many were cramped")
            ]

        parts = [leg.part for leg in done if leg.part != "practising"]
        refinements = parts[-MOST_REFINEMENTS:].count("refining")
        if may_refine and doubt > DISAGREEING and refinements == MOST_REFINEMENTS:
            yield from self._larger_filter(further, f"its predictions were off by {doubt:.1%}")
        if may_refine and refinements < MOST_REFINEMENTS:
            if doubt > DISAGREEING:
                yield [
                    Leg("refining", further, f"more rounds: predictions were off by {doubt:.1%}")
                ]
            if (rise := found.rise.max()) > STILL_RISING:
                yield [Leg("refining", further, f"more rounds: the last gained {rise:.1%}")]

        if "training.steps" not in self.given:
            yield from self._better_agent(done, found)

    def _better_agent(self, done: list[Leg], found: Findings) -> Iterator[list[Leg]]:
        """An agent that trails a little practises on. One that is stuck at some weight does not."""
        settings, t = done[-1].settings, done[-1].settings.training
        share, worst, allowed = found.agent_share.min(), found.worst_share.min(), 1 - t.goal
        why = f"reached {share:.0%} of the best measured, and {worst:.0%} at its worst weight"
        agents = [i for i, leg in enumerate(done) if leg.part == "training"]
        practised = sum(leg.part == "practising" for leg in done[agents[-1] :])
        if NEARLY * allowed < 1 - share < FAR * allowed and practised < MOST_PRACTICE:
            steps = t.steps + math.ceil(PRACTICE * t.steps / t.chunk) * t.chunk
            longer = self._with(settings, {"training.steps": steps})
            yield [Leg("practising", longer, f"more training: the agent {why}")]

        nothing_works = not found.measured.any(1).all() and not settings.refinement.rounds
        stuck, trails = 1 - worst > AT_ONE_WEIGHT * allowed, share < t.goal or nothing_works
        why = f"a new agent: the last {'found nothing' if nothing_works else why}"
        if stuck and not trails and len(agents) == 1:  # mostly bad luck, so the same again will do
            steps = done[agents[0]].settings.training.steps
            yield [Leg("training", self._with(settings, {"training.steps": steps}), why)]
        if stuck or trails:
            rivals = RIVALS * (settings.agent.critic == "lookahead")
            steps = math.ceil(MORE_STEPS * max(t.steps, self.asked.training.steps))
            cautious = {f"agent.{name}": getattr(self.asked.agent, name) for name in sizing.BOLD}
            wanted = {"agent.rivals": rivals, "training.steps": steps, **cautious}
            wanted["filter.refit"] = MORE_REFITTING * self.asked.filter.refit
            yield [Leg("training", self._with(settings, wanted), why)]

    def _larger_filter(self, settings: Settings, why: str) -> Iterator[list[Leg]]:
        f = settings.filter
        wanted = {
            "filter.size": min(2 * f.size, max(f.size, LARGEST_FILTER)),
            "filter.width": 3 * f.width // 2,
            "filter.steps": 2 * f.steps,
        }
        if (larger := self._with(settings, wanted)) != settings:
            first = Leg("fitting", larger, f"a larger filter: {why}")
            yield [first, Leg("training", larger), Leg("refining", larger)]

    def _with(self, settings: Settings, wanted: dict[str, int]) -> Settings:
        return sizing.with_open(settings, self.given, wanted)
