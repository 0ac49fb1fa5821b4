"""What surrounds the body of every run: a rest, and ways in and out that the hardware allows.

Every run begins and ends at the rest, so the limits hold between any two, in any order.
"""

from typing import NamedTuple, Self

import numpy as np

from qtmjax.apparatus.batch import Batch
from qtmjax.problem import Problem
from qtmjax.support.checks import InputError

REST = 8  # a run's rest takes this fraction of the steps of its body


class Frame(NamedTuple):
    """In steps. A run is the rest, a lead, the body, and another lead."""

    rest: int
    lead: int = 0

    @classmethod
    def around(cls, body: int, problem: Problem) -> Self:
        dwell, ramp = int(problem.bath_dwell or 1), 0.0
        if problem.u_slew is not None:
            ramp = np.ceil(np.max(np.subtract(problem.u_max, problem.u_min) / 2 / problem.u_slew))
        if ramp > body:
            raise InputError(
                f"u_slew lets u cross half its range in {ramp:.0f} steps, and a run has {body}; "
                "raise run_length in [measuring], or narrow the range"
            )
        return cls(max(body // REST, dwell), max(int(ramp), dwell - 1))

    @property
    def steps(self) -> int:
        return self.rest + 2 * self.lead

    @property
    def body(self) -> slice:
        return slice(self.rest + self.lead, -self.lead or None)

    def framed(self, bodies: Batch, problem: Problem) -> Batch:
        """Rest in the middle of the range, and away from the baths if that is a choice.

        A lead keeps the bath of the body's nearer end, whose stroke may be cut short.
        """
        runs, middle = len(bodies), problem.control(np.zeros(problem.controls))
        rest = np.broadcast_to(middle, (runs, self.rest, *problem.control_shape))
        lead_in, lead_out = (
            np.linspace(start, end, self.lead + 2, axis=1)[:, 1:-1]
            for start, end in ((middle, bodies.u[:, 0]), (bodies.u[:, -1], middle))
        )
        away = np.full((runs, self.rest), problem.contacts - 1)
        bath = np.hstack([away, np.pad(bodies.bath, ((0, 0), (self.lead, self.lead)), "edge")])
        u = np.hstack([rest, lead_in, bodies.u, lead_out])
        return Batch.of(bodies.earlier, u, bath, len(problem.baths))
