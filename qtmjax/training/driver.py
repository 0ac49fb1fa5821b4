"""The host loop: progress, checkpoints and signals, which all live between the stages."""

import signal
import sys
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from qtmjax.training import devices, loop, signals
from qtmjax.training.checkpoints import Checkpoints
from qtmjax.training.programme import Leg
from qtmjax.training.trainer import Trainer


class Interrupted(KeyboardInterrupt):
    """A signal stopped the sweep. The message says how to go on."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


def progress_bar(total: float, shown: bool, done: float = 0) -> tqdm:
    plain_log = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    return tqdm(
        total=total,
        initial=done,
        disable=not shown,
        mininterval=10 if plain_log else 0.5,
        miniters=0,
        smoothing=0.03,
        bar_format="{desc:10} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left{postfix}",
    )


def weighted(report: loop.Report) -> np.ndarray:
    """Return the running return at each weight."""
    return np.asarray(
        report.c * report.objectives[..., 0] + (1 - report.c) * report.objectives[..., 1]
    )


def drive(
    trainer: Trainer,
    checkpoints: Checkpoints | None,
    *,
    progress: bool,
    enlarge: Callable[[Trainer], list[Leg]] = lambda trainer: [],
) -> None:
    """Carry the trainer to the end of its programme, which `enlarge` may change after each leg."""

    def cost(end: int | None = None) -> int:
        return sum(round(stage.cost) for stage in trainer.stages[:end])

    bar = progress_bar(cost(), progress, cost(trainer.position))
    with signals.collected(checkpoints is not None) as received, trainer.compiling_ahead(), bar:
        while not trainer.done:
            bar.set_description_str(trainer.stages[trainer.position].phase, refresh=False)
            report = trainer.advance()
            if isinstance(report, loop.Report):
                finite = weighted(report)[np.isfinite(weighted(report))]
                mean = f"{finite.mean():.3f}" if finite.size else "diverged"
                bar.set_postfix_str(f"mean return in training {mean}", refresh=False)
            bar.update(round(trainer.stages[trainer.position - 1].cost))
            if trainer.ended_leg is not None and (coming := enlarge(trainer)):
                if progress:
                    bar.write(f"going on with {coming[0].why}", file=sys.stderr)
                trainer.replan(coming)
                bar.total = cost()
            if checkpoints:
                stop, due = devices.any_host(bool(received), checkpoints.due)
                saved = (stop or due or trainer.done) and checkpoints.save(trainer)
                if stop:
                    state = "with a checkpoint" if saved else "without a new checkpoint"
                    message = f"stopped {state}; the same command with --resume goes on"
                    raise Interrupted(message, received[0] if received else signal.SIGTERM)
