"""The runs that an apparatus can play with no pause to learn, and their readings so far."""

import dataclasses
from typing import Self

import numpy as np

from qtmjax.problem import Problem
from qtmjax.steps.actions import Actions
from qtmjax.support import checks
from qtmjax.support.checks import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A waveform: `u` has a number for each step of `dt`, or a row if there are several controls.

    `bath` has a name for each step where that is a choice. Runs are numbered from 1.
    """

    number: int
    u: np.ndarray
    bath: tuple[str, ...] | None

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return f"Run(number={self.number}, {len(self)} steps)"


@dataclasses.dataclass
class Batch:
    """Each array has a row for each run, and all is in physical units."""

    earlier: int  # runs, in all the batches before it
    u: np.ndarray
    bath: np.ndarray  # indices
    heat_flux: np.ndarray  # of each bath, along a last axis; NaN where there is no reading
    told: np.ndarray  # steps

    @classmethod
    def of(cls, earlier: int, u: np.ndarray, bath: np.ndarray, baths: int = 0) -> Self:
        """Return runs that are not yet told, with room for the readings of so many `baths`."""
        return cls(earlier, u, bath, np.full((*bath.shape, baths), np.nan), np.zeros(len(u), int))

    @classmethod
    def of_actions(cls, problem: Problem, actions: Actions, hold: int, earlier: int) -> Self:
        """Return the runs of scaled actions, each of which lasts `hold` steps."""
        x, bath = (part.swapaxes(0, 1).repeat(hold, 1) for part in actions)
        return cls.of(earlier, problem.control(x.astype(float)), bath, len(problem.baths))

    @classmethod
    def empty(cls, earlier: int) -> Self:
        """Return what stands between two batches."""
        return cls.of(earlier, np.empty((0, 0)), np.empty((0, 0), int))

    def __len__(self) -> int:
        return len(self.told)

    @property
    def end(self) -> int:
        """The number of its last run."""
        return self.earlier + len(self)

    @property
    def waiting(self) -> np.ndarray:
        """The rows that still lack readings."""
        return (self.told < self.bath.shape[1]).nonzero()[0]

    @property
    def full(self) -> bool:
        return not len(self.waiting)

    @property
    def next_step(self) -> tuple[int, int]:
        """The row, and the step in it, of the first reading that is lacking."""
        row = self.waiting[0]
        return row, self.told[row]

    def scaled(self, problem: Problem) -> np.ndarray:
        """Return the controls on [-1, 1], along a last axis."""
        x = 2 * (self.u - problem.u_min) / (problem.u_max - problem.u_min) - 1
        return x.reshape(*self.bath.shape, -1)

    def number_of(self, row: int) -> int:
        return self.earlier + 1 + int(row)

    def run(self, row: int, problem: Problem) -> Run:
        names = problem.contact_names
        bath = tuple(names[index] for index in self.bath[row]) if problem.switchable else None
        return Run(self.number_of(row), self.u[row].copy(), bath)

    def waiting_row(self, run: Run | int, *, replace: bool = False) -> int:
        """Return the row of a run, unless it cannot be told now."""
        number = checks.whole_number("the run", getattr(run, "number", run), least=1)
        if number > self.end:
            raise InputError(f"run {number} has not been asked for yet")
        row = number - 1 - self.earlier
        if row < 0 or not (replace or row in self.waiting):
            way = (
                "it has been learned from"
                if row < 0
                else "replace=True, or --force, tells it again"
            )
            raise InputError(f"run {number} has already been told, or declared lost; {way}")
        return row
