"""Optima from the literature, each computed from its closed form, beside what `optimize` finds."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import expit, lambertw

import qtmjax
from experiments import common

FAST = [0.5, 0.1, 0.02]  # steps, on the way to infinitely fast driving
Row = list[object]


def greatest(function: Callable[..., float], *start: float) -> tuple[float, np.ndarray]:
    """Return the maximum of a closed form, and where it lies."""
    options = {"xatol": 1e-11, "fatol": 1e-18, "maxiter": 10_000}
    found = optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x


def row(case: str, published: float, found: float, cycle: qtmjax.Cycle) -> Row:
    return [case, f"{published:.7g}", f"{found:.7g}", f"{found / published:.5f}", len(cycle)]


def approach(case: str, machine: Any, published: float) -> Iterator[Row]:
    scan = qtmjax.scan(machine, {"dt": FAST}, 1, using="optimize", progress=False)
    for dt, front in zip(FAST, scan, strict=True):
        best = front.select()[0]
        yield row(f"{case}, `dt` {dt}", published, best.score.power, best.cycle)


def levels(count: int, **problem: Any) -> qtmjax.Linear:
    """One ground level and `count` - 1 at the energy u, which relax at the rate 1."""
    excited = np.arange(count) > 0

    def relaxation(beta: float, u: float) -> np.ndarray:
        gibbs = np.exp(-beta * u * excited)
        return np.outer(gibbs / gibbs.sum(), np.ones(count)) - np.eye(count)

    return qtmjax.Linear(
        energy=lambda u: u * excited,
        generators={n: functools.partial(relaxation, b) for n, b in (("hot", 1), ("cold", 2))},
        start=1.0 * ~excited,
        **{"mode": "engine", "u_min": 0.5, "u_max": 5, "dt": 0.5} | problem,
        switchable=True,
        beta_hot=1,
        beta_cold=2,
    )


def otto(hot: float, cold: float, beta_cold: float = 2, count: int = 2) -> float:
    """Return the power of infinitely fast two strokes with these gaps, over their rate Γ."""
    shift = np.log(count - 1)
    return (hot - cold) * (expit(shift - hot) - expit(shift - beta_cold * cold))


def two_levels() -> Iterator[Row]:
    for rate in (1, 2):
        power = rate / (rate**0.5 + 1) ** 2 * greatest(otto, 2, 1.4)[0]
        engine = qtmjax.TwoLevelEngine(gamma_hot=rate)
        yield from approach(f"two levels, Γ_h = {rate}", engine, power)


def at_efficiency() -> Iterator[Row]:
    efficiencies, engine = [0.35, 0.45, 0.49, 0.497], qtmjax.TwoLevelEngine()
    front = qtmjax.optimize(engine, efficiency=efficiencies, progress=False)
    for least, best in zip(efficiencies, front.select(), strict=True):
        power = np.tanh(0.25) * greatest(lambda gap, e=least: otto(gap, (1 - e) * gap), 2)[0]
        yield row(f"two levels at efficiency {least}", power, best.score.power, best.cycle)


def near_equilibrium() -> Iterator[Row]:
    engine = qtmjax.TwoLevelEngine(u_max=1.2, p0=None, sigma0=None)
    carnots = [0.2, 0.02]
    grid = {"beta_cold": [1 / (1 - carnot) for carnot in carnots]}
    for carnot, front in zip(
        carnots, qtmjax.scan(engine, grid, 1, using="optimize", progress=False), strict=True
    ):
        start = 2.4, 2.4 * (1 - carnot / 2)
        hot, cold = greatest(functools.partial(otto, beta_cold=1 / (1 - carnot)), *start)[1]
        best, case = front.select()[0], f"efficiency at most power, η_C = {carnot}"
        yield row(case, 1 - cold / hot, best.score.efficiency, best.cycle)


def degenerate() -> Iterator[Row]:
    for count in (3, 4, 8):
        power = greatest(functools.partial(otto, count=count), 2.5, 1.7)[0] / 4
        yield from approach(f"{count} levels", levels(count), power)


def refrigerator() -> Iterator[Row]:
    fridge = levels(2, mode="refrigerator", u_min=0.1, u_max=16)
    yield from approach("two-level refrigerator", fridge, lambertw(1 / np.e).real / 8)


def dot() -> Iterator[Row]:
    for cold in (0.9, 0.5, 0.1):

        def power(level: float, bias: float, cold: float = cold) -> float:
            return bias * (expit(-level) - expit((bias - level) / cold)) / 2

        machine = qtmjax.ThermoelectricDot(beta_right=1 / cold)
        best = qtmjax.optimize(machine, 1, progress=False).select()[0]
        published = greatest(power, 2, 1 - cold)[0]
        yield row(f"thermoelectric dot, T_c = {cold}", published, best.score.power, best.cycle)


def absorption() -> Iterator[Row]:
    def cooling(gap: float) -> float:
        rates = np.zeros((3, 3))
        for low, high, beta in ((0, 1, 1), (1, 2, 0.25), (0, 2, 0.5)):
            quantum = np.diff(np.array([0, gap, gap + 2])[[low, high]])[0]
            rates[high, low] = quantum / np.expm1(beta * quantum)
            rates[low, high] = rates[high, low] + quantum
        p = np.linalg.solve(rates - np.diag(rates.sum(0)) + 1, np.ones(3))
        return gap * (rates[1, 0] * p[0] - rates[0, 1] * p[1])

    best = qtmjax.optimize(qtmjax.AbsorptionFridge(), 1, progress=False).select()[0]
    yield row("absorption refrigerator", greatest(cooling, 0.5)[0], best.score.power, best.cycle)


def brownian() -> Iterator[Row]:
    def power(soft: float, hot: float) -> float:
        variance = (hot + (1 - hot) / 2) / (hot + (1 - hot) * soft)
        return hot * (1 - variance) * (1 - soft)

    engine = qtmjax.BrownianEngine(beta_cold=2, u_max=1)
    yield from approach("overdamped particle", engine, greatest(power, 0.7, 0.5)[0])


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        two_levels, at_efficiency, near_equilibrium, degenerate, refrigerator, dot, absorption,
        brownian,
    )
}  # fmt: skip

if __name__ == "__main__":
    names = common.names_and_seeds(__doc__, CASES)[0]
    common.set_up()
    header = "Case", "Published", "`optimize`", "Ratio", "Steps"
    common.print_table(header, (each for name in names for each in CASES[name]()))
