"""Identifying one machine and refining its cycles, with every run answered at once."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.identification import sizing
from qtmjax.identification.identification import UNKNOWN_NOISE, Identification
from qtmjax.identification.measurement import Runs
from qtmjax.identification.refinement import Refinement
from qtmjax.machines.black_box import BlackBox
from qtmjax.preferences import Preferences
from qtmjax.problem import MEANS, Problem, action_space
from qtmjax.search.places import Places
from qtmjax.search.search import Search
from qtmjax.settings.tables import Given, Settings
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.steps.limits import Limits
from qtmjax.steps.playing import Player
from qtmjax.storage import stored

PROBING_MICROSECONDS = 1e8  # that the machine's steps may take; beyond it, a fit is the cheaper way
SETTLING = 40  # relaxation times, after which a run's start is below round-off


class Inquiry:
    """It sees the machine only through its `box`.

    A box steps by a table, which is too rough for an efficiency that must just be met. So a clean
    machine also tells the outputs of a cycle that was played until it `settled`.
    """

    def __init__(
        self,
        problem: Problem,
        box: BlackBox,
        seed: int,
        settings: Settings,
        given: Given = (),
        *,
        objectives: int = MEANS,
        noisy: bool = False,
        settled: Callable[[Cycle], np.ndarray] | None = None,
    ) -> None:
        self.problem, self.box, self.seed = problem, box, seed
        self._settled = settled
        space, limits = action_space(problem), Limits.of(problem)
        if not settings.agent.is_the_papers:
            settings = sizing.for_machine(
                settings, given, objectives, noisy=noisy, step_cost=box.step_cost
            )
        settings = sizing.for_limits(settings, given, limits)
        self.identification = Identification(
            space,
            limits,
            objectives,
            len(box.units),
            seed,
            settings,
            given,
            noise=UNKNOWN_NOISE if noisy else None,
        )
        self.refinement: Refinement | None = None
        self.search: Search | None = None  # the one under way
        self.machine_steps: collections.Counter[str] = collections.Counter()

    def identify(self, tick: Callable[[], None] = lambda: None) -> None:
        known = self.identification
        if not self.machine_steps:  # or it was tried before the checkpoint
            player = self.player()
            known.realise(player, PROBING_MICROSECONDS / self.box.step_cost / known.hold)
            self.machine_steps["identifying"] += player.steps
        while (actions := known.ask(tick)) is not None:
            repeats = sizing.exploring_repeats(known.settings.measuring.repeats)
            known.tell(self.play("identifying", actions, repeats))

    def plan(self, asked: Preferences) -> Refinement:
        if self.refinement is None:
            ladder = self.identification.ladder
            places = Places.on(self.problem, asked, ladder) if asked.adaptive else Places(asked)
            rounds = self.identification.settings.refinement.rounds
            self.refinement = self._refinement(places, rounds)
        return self.refinement

    def _refinement(self, places: Places, rounds: int) -> Refinement:
        known = self.identification

        def settled(candidate: Candidate) -> np.ndarray:
            assert self._settled is not None
            actions = SETTLING * known.ladder.relaxation_time + candidate.period
            self.machine_steps["refining"] += int(actions) * known.hold
            cycle = from_candidate(self.problem, candidate, known.hold)
            return self._settled(cycle) if cycle else np.full(known.outputs, np.nan)

        return Refinement(self.problem, known, places, rounds, self._settled and settled)

    def follow(self, other: "Inquiry") -> None:
        """Take over the weights that another seed has chosen."""
        assert self.refinement and other.refinement
        if not self.refinement.best:
            self.refinement.places = other.refinement.places

    def refine(self, tick: Callable[..., None]) -> None:
        def watch(search: Search | None = None) -> None:
            self.search = search or self.search
            tick(search)

        refinement = self.refinement
        assert refinement is not None
        while refinement.rounds:
            refinement.tell(self.play("refining", refinement.ask(watch)))
            if refinement.agrees or not refinement.rounds:
                refinement.meet_efficiencies(lambda runs: self.play("refining", runs).outputs)
                refinement.rounds = 0

    def player(self) -> Player:
        """Its noise follows from the seed and the steps so far, so a resumed sweep repeats it."""
        steps = self.machine_steps.total()
        return Player(self.box, self.identification.hold, [self.seed, steps])

    def play(self, purpose: str, actions: Actions, repeats: int | None = None) -> Runs:
        player = self.player()
        with np.errstate(all="ignore"):  # a run may be pumped until it overflows
            outputs = player(actions, repeats or self.identification.settings.measuring.repeats)
        self.machine_steps[purpose] += player.steps
        return Runs(actions, outputs)

    @property
    def state(self) -> dict[str, Any]:
        return {
            "identification": stored.state_of(self.identification),
            "refinement": self.refinement and stored.state_of(self.refinement),
            "machine_steps": dict(self.machine_steps),
        }

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        vars(self.identification).update(state["identification"])
        self.machine_steps = collections.Counter(state["machine_steps"])
        if own := state["refinement"]:
            self.refinement = self._refinement(own["places"], 0)
            vars(self.refinement).update(own)
