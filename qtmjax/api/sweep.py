"""Learning the Pareto front of one machine, or of a grid of them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qtmjax.machines.base import Machine
from qtmjax.machines.family import Source
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.pipeline.presets import Changes
from qtmjax.reports.front import Front
from qtmjax.reports.scan import Scan
from qtmjax.simulator.request import Request
from qtmjax.simulator.sweeping import carry_out
from qtmjax.support import defaults
from qtmjax.support.checks import InputError


def sweep(
    machine: Machine | Noisy,
    c: float | Iterable[float] | None = None,
    *,
    b: float | Iterable[float] | None = None,
    seeds: int = defaults.SEEDS,
    seed: int = defaults.SEED,
    preset: str | None = None,
    steps: int | None = None,
    refine: bool = True,
    settings: Changes | None = None,
    device: str | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Front:
    """Learn the best cycle at each weight, from actions and heat fluxes alone.

    Args:
        c: the weights of power against entropy production; by default 0.40, 0.45 ... 1.00.
        b: prices of the power's fluctuations, in [0, 1); each goes with every weight.
        seeds: how many times to learn afresh, with seeds counted up from `seed`.
        preset: "quick", "wide", "standard", "paper", or "state" for an agent that is shown the
            state. The default is "wide" on a GPU or a TPU, and "quick" on a CPU.
        steps: the training steps of one environment, in place of the preset's.
        refine: whether to improve the agent's cycles afterwards, where the preset does.
        settings: changes to the preset, by table, such as `{"agent": {"batch": 128}}`.
        device: "cpu", "gpu" or "tpu". Every visible device of that kind is used.
        out: a directory for checkpoints and results. Without it nothing is written.
        resume: go on from the checkpoint in `out`.
        overwrite: replace what `out` holds.
    """
    request = Request.checked(
        as_noisy(machine), {}, c, seeds, seed, preset, steps, refine, settings, b
    )
    return carry_out(request, device, out, resume, overwrite, progress)[0]


def scan(
    machine: Source,
    grid: Mapping[str, Iterable[float]],
    c: float | Iterable[float] | None = None,
    *,
    device: str | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **learning: Any,
) -> Scan:
    """Sweep every combination of the parameters in `grid`, side by side and compiled once.

    `machine` may be a function that makes one; its arguments are then parameters too.
    The other arguments are those of `sweep`. Each machine's results get a folder in `out`.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            f"grid must map parameters to values, such as {{'dt': [0.1, 0.2]}}, got {grid!r}"
        )
    request = Request.checked(machine, grid, c, **learning)
    return Scan(request.grid, tuple(carry_out(request, device, out, resume, overwrite, progress)))
