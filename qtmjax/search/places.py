"""The rows of a search: the places on the front that were asked for, and a spread of weights.

Neighbouring rows share their cycles. So a few weights that are not reported help a search that was
asked for few, and a least efficiency needs the whole front to start from.
"""

import dataclasses
from typing import Self

import numpy as np

from qtmjax.preferences import Preference, Preferences
from qtmjax.problem import MEANS, Problem, natural_units, scales_of
from qtmjax.search import weights
from qtmjax.search.ladder import Ladder
from qtmjax.support import defaults

FIRST_ODDS = 0.1, 10  # c / (1 - c) of weights that adapt, in the scales of the best square wave
HELPING_ODDS = 1, 3  # and of those that help


def skew(problem: Problem, ladder: Ladder) -> float:
    """Return p0 / sigma0, over that ratio in the strongest square wave."""
    ratios = scales_of(problem) / natural_units(problem) / ladder.waves.scales[:MEANS]
    return float(ratios[0] / ratios[1])


@dataclasses.dataclass(frozen=True)
class Places:
    asked: Preferences
    spread: tuple[float, ...] = ()
    settled: bool = True  # whether the spread has found its place along the front

    @classmethod
    def on(cls, problem: Problem, asked: Preferences, ladder: Ladder) -> Self:
        odds = np.array(HELPING_ODDS)
        if asked.adaptive:
            odds = np.geomspace(*FIRST_ODDS, len(defaults.WEIGHTS) - 1)
        elif len(asked.weights) > 2 * len(odds):
            return cls(asked)
        fillers = (0.0,) * weights.FILLERS * asked.auto
        odds = odds * skew(problem, ladder)
        spread = *(odds / (1 + odds)).tolist(), 1.0
        return cls(dataclasses.replace(asked, fillers=fillers), spread, not asked.adaptive)

    @property
    def reported(self) -> Preferences:
        asked = self.asked
        return dataclasses.replace(asked, weights=self.spread) if asked.auto else asked

    def rows(self) -> list[Preference]:
        """For each price b: the spread, the weights that were given, and the efficiencies."""
        given = () if self.asked.auto else self.asked.weights
        return dataclasses.replace(self.asked, weights=self.spread + given).listed()

    def moved(self, front: weights.Hull | None, turn: int, *, final: bool) -> "Places":
        """Spread the weights along the front that is known, as trials or for good."""
        if front is None:
            return dataclasses.replace(self, settled=final)
        count = len(self.spread)
        spread = weights.even(front, count) if final else weights.trials(front, count, turn)
        fillers = tuple((final * weights.fillers(front)).tolist()) * self.asked.auto
        return Places(
            dataclasses.replace(self.asked, fillers=fillers), tuple(spread.tolist()), final
        )
