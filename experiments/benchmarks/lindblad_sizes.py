"""Steps of `Lindblad` machines as they grow, beside QuTiP, dynamiqs and this CPU's limit.

Every step has a new random control and bath. The peers are handed their operators ready made, and
their heat fluxes must agree with ours. Our rates count the building of the table.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import dynamiqs
import jax
import jax.numpy as jnp
import numpy as np
import qutip

import qtmjax
from experiments import common
from experiments.machines.ladder import ladder
from experiments.machines.spin_chain import chain
from qtmjax.api import bench
from qtmjax.machines.base import Machine
from qtmjax.machines.lindblad.master_equation import active
from qtmjax.training import estimates

COPIES = 130  # as in a sweep
SWEEP_STEPS = 2_000_000  # about those of a sweep, over which a table's cost is spread
PEER_COPIES = 16
AGREEMENT = 1e-3  # of the largest flux; dynamiqs works in float32, as we do


def rate(work: Callable[[], Any], count: int) -> float:
    return bench.rate(work, count, repeats=3)["median"]


def ours(machine: Machine, steps: int, building: float) -> tuple[float, float]:
    """Return the steps a second, without and with the seconds of `building`."""
    play = bench.stepper(machine, *bench.random_controls(machine, steps, COPIES), jax.devices()[0])
    found = rate(play, steps * COPIES)
    return found, SWEEP_STEPS / (building + SWEEP_STEPS / found)


def seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def peers(machine: qtmjax.Lindblad) -> tuple[float, float]:
    """Return the steps a second of QuTiP and of dynamiqs, each by the faster of its two ways."""
    u, dt = np.linspace(machine.u_min, machine.u_max, PEER_COPIES), machine.dt
    h, hot = zip(*((o.h, o.jumps[0]) for o in map(machine._model.equation.at_one, u)), strict=True)
    h, jumps = np.array(h), [_fewest(active(each[None])[0]) for each in hot]
    rho = np.asarray(machine.density_matrix(machine.initial_state()), complex)
    own = machine.in_own_units()
    hot_steps = qtmjax.Action(np.linspace(-1, 1, PEER_COPIES), np.zeros(PEER_COPIES, int))
    heat = jax.vmap(own.step, (None, 0))(own.initial_state(), hot_steps)[1][:, 0] / dt

    def timed(step: Callable[[], Any]) -> float:
        found = np.einsum("uij,uji->u", h, np.asarray(step()) - rho).real
        np.testing.assert_allclose(found, heat, atol=AGREEMENT * np.abs(heat).max())
        return rate(step, PEER_COPIES)

    def as_qobj(matrix: np.ndarray) -> qutip.Qobj:
        sparse = np.count_nonzero(matrix) <= 2 * len(matrix) > 8
        return qutip.Qobj(matrix, dtype="csr" if sparse else "dense")

    models = [(as_qobj(a), list(map(as_qobj, b))) for a, b in zip(h, jumps, strict=True)]
    start = qutip.Qobj(rho)

    def solved() -> list:
        return [qutip.mesolve(a, start, [0, dt], b).states[-1].full() for a, b in models]

    def exponentiated() -> list:
        return [(qutip.liouvillian(a, b) * dt).expm()(start).full() for a, b in models]

    most = max(map(len, jumps))
    stacked = np.array([np.pad(each, ((0, most - len(each)), (0, 0), (0, 0))) for each in jumps])

    def by_dynamiqs(method: Any) -> Callable[[], Any]:
        @jax.jit
        def step(h: jax.Array, jumps: jax.Array) -> jax.Array:
            options = {"cartesian_batching": False, "progress_meter": False, "save_states": False}
            found = dynamiqs.mesolve(h, list(jumps), rho, [0, dt], method=method, **options)
            return found.final_state.to_jax().reshape(h.shape)

        inputs = jnp.asarray(h), jnp.asarray(stacked.swapaxes(0, 1))
        return lambda: step(*inputs)

    ways = 2 if machine.levels <= 8 else 1  # beyond, a dense exponential is far slower
    methods = dynamiqs.method.Tsit5(rtol=1e-5, atol=1e-6), dynamiqs.method.Expm()
    return (
        max(map(timed, (solved, exponentiated)[:ways])),
        max(timed(by_dynamiqs(method)) for method in methods[:ways]),
    )


def _fewest(jumps: np.ndarray) -> np.ndarray:
    """Return the same bath without repeated jumps, as a careful user would write it."""
    _, sizes, rows = np.linalg.svd(jumps.reshape(len(jumps), -1), full_matrices=False)
    kept = (sizes[:, None] * rows)[sizes > 1e-7 * sizes[0]].reshape(-1, *jumps.shape[1:])
    return jumps if len(kept) == len(jumps) else kept


def limit(own: Any) -> float:
    """Return the lookups a second that the matmul rate, and reading so large a table, allow."""
    numbers, width = own.tables.steps.lookup_size, 256
    table = np.ones((max(own.tables.steps.values.size // width, width), width), np.float32)
    reading = rate(lambda: [table @ table[0] for _ in range(50)], 50 * table.size)
    return min(estimates.matmul_rate(jax.devices()[0]) / 2, reading) / numbers


def rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def rows() -> Iterator[list[object]]:
    for machine in (*map(ladder, (2, 4, 8, 16, 32)), *map(chain, (3, 4, 5))):
        building, own = seconds(machine.in_own_units), machine.in_own_units()
        fastest, counted = ours(own, 10_000 // (10 + own.state_size), building)
        spent = seconds(machine._table)
        has_table = machine._table() is not None
        whole = ours(machine, 10_000 // (10 + machine.state_size) if has_table else 1, spent)
        ratios = *(counted / peer for peer in peers(machine)), fastest / limit(own)
        sizes = machine.name, machine.levels, own.state_size, f"{building:.1f} s"
        yield [*sizes, *map(rounded, (counted, *ratios, whole[-1]))]


if __name__ == "__main__":
    common.set_up()
    sizes = "Machine", "Levels", "Numbers kept", "Building"
    ratios = "Times QuTiP", "Times dynamiqs", "Of the limit"
    common.print_table((*sizes, "Steps a second", *ratios, "By `vmap(machine.step)`"), rows())
