"""All that a sweep, a baseline or a gradient search found."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from qtmjax.cycles.cycle import Cycle
from qtmjax.results import statistics
from qtmjax.results.agent import Agent
from qtmjax.results.points import METHODS, Point
from qtmjax.support import checks
from qtmjax.support.checks import InputError
from qtmjax.terms import Terms

if TYPE_CHECKING:
    import xarray

QUANTITIES = ("return", "power", "entropy_production", "efficiency", "j_hot", "j_cold")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Record:
    """Scored cycles for each method, weight and seed."""

    machine: str
    parameters: dict[str, Any]
    terms: Terms
    points: tuple[Point, ...]
    run: dict[str, Any]  # what run.json holds
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    agent: Agent | None = None

    @property
    def methods(self) -> list[str]:
        return [m for m in METHODS if any(point.method == m for point in self.points)]

    @property
    def weights(self) -> list[float]:
        return sorted({point.c for point in self.points})

    @property
    def best_method(self) -> str:
        return "refined" if "refined" in self.methods else self.methods[0]

    def select(self, method: str | None = None) -> list[Point]:
        """Return the points of one method: by default `refined`, or else the first."""
        method = checks.one_of("method", method or self.best_method, self.methods)
        return [point for point in self.points if point.method == method]

    def summary(self, method: str | None = None) -> list[statistics.Summary]:
        """Return, for each weight, the mean and spread of the return over the seeds."""
        return statistics.summaries(self.select(method))

    def cycle(self, c: float, method: str | None = None) -> Cycle:
        """Return the best cycle over the seeds at one of the weights."""
        for row in self.summary(method):
            if np.isclose(row.c, c):
                if row.best.cycle is None:
                    raise InputError(f"{row.method} has no cycle at c = {c:g}: {row.best.note}")
                return row.best.cycle
        raise InputError(f"there is no result at c = {c:g}; the weights are {self.weights}")

    def non_dominated(self, method: str | None = None) -> list[Point]:
        return statistics.non_dominated(self.select(method))

    def hypervolume(self, method: str | None = None) -> float:
        """Return the area dominated in the plane of P / p0 and efficiency / Carnot's."""
        return statistics.hypervolume(self.select(method), self.terms.p0 or 1, self.terms.carnot)

    def to_xarray(self) -> "xarray.Dataset":
        """Return every score by `found_by`, `c` and `seed`. What does not exist is NaN.

        The first is the method, under another name because xarray's `sel` reserves that one.
        """
        import xarray

        seeds = sorted({point.seed for point in self.points})
        axes: dict[str, list[Any]] = {"found_by": self.methods, "c": self.weights, "seed": seeds}
        shape = tuple(map(len, axes.values()))
        data = {name: np.full(shape, np.nan) for name in (*QUANTITIES, "period")}
        data["status"] = np.full(shape, "", "<U6")
        for point in self.points:
            at = tuple(map(list.index, axes.values(), (point.method, point.c, point.seed)))
            data["status"][at] = point.status
            if point.score and point.cycle:
                for name, value in (*point.score.as_dict().items(), ("period", len(point.cycle))):
                    data[name][at] = value
        variables = {name: (tuple(axes), values) for name, values in data.items()}
        return xarray.Dataset(variables, axes, {"machine": self.machine, **self.parameters})
