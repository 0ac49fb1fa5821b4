"""The host loop: progress, checkpoints and signals, which all live between the stages."""

import contextlib
import operator
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
from tqdm import tqdm

from qtmjax.pipeline import extracting, refining, training
from qtmjax.runtime import devices
from qtmjax.runtime.checkpoints import Checkpoints
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import signals

CHOOSING = extracting.choose_periods, refining.choose_candidates


class Interrupted(KeyboardInterrupt):
    """A signal stopped the sweep. The message says how to go on."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


def progress_bar(total: float, shown: bool, done: float = 0) -> tqdm:
    shown = shown and sys.stderr is not None  # a program may have no console
    plain_log = shown and not sys.stderr.isatty() and "ipykernel" not in sys.modules
    return tqdm(
        total=total,
        initial=done,
        disable=not shown,
        mininterval=10 if plain_log else 0.5,
        miniters=0,
        smoothing=0.03,
        bar_format="{desc:10} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left{postfix}",
    )


def tell_of_enlarging(trainer: Trainer, bar: tqdm) -> None:
    if not bar.disable:
        bar.write(trainer.phases[trainer.stages[trainer.position].phase].reason, file=sys.stderr)


@contextlib.contextmanager
def _spare_core() -> Iterator[futures.Executor]:
    pool = futures.ThreadPoolExecutor(1, "qtmjax-spare")
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def drive(
    trainer: Trainer,
    checkpoints: Checkpoints | None,
    *,
    progress: bool,
    meanwhile: Sequence[Callable[[], Any]] = (),
    best: float = 0,
) -> list[Any]:
    """Carry the trainer to the end of the pipeline.

    Return the results of the jobs in `meanwhile`. They start with the training, as until then
    every core has something to compile. `best` is the mean return that was measured beforehand.
    """

    def cost(end: int | None = None) -> int:
        return sum(map(trainer.time_of, trainer.stages[:end]))

    alone = jax.process_count() == 1  # one host cannot gather by itself
    bar = progress_bar(cost(), progress, cost(trainer.position))
    bar.set_postfix_str(f"best return so far {best:.3f}" * (best > 0))
    results: Iterator[Any] | None = None
    with (
        signals.collected(checkpoints is not None) as received,
        trainer.compiling_ahead(),
        _spare_core() as spare,
        bar,
    ):
        while not trainer.done:
            bar.set_description_str(trainer.stages[trainer.position].activity, refresh=False)
            waited, planned = trainer.seconds["compiling"], trainer.phases
            report = trainer.advance()
            if not bar.disable:  # compiling happens once, so it says nothing of the time left
                bar.last_print_t += trainer.seconds["compiling"] - waited
            if isinstance(report, training.Report):
                results = results or spare.map(operator.call, meanwhile)
                if report.diverged.all():
                    bar.set_postfix_str("diverged", refresh=False)
            elif progress and alone and trainer.stages[trainer.position - 1].function in CHOOSING:
                best = max(best, float(trainer.diagnostics().measured.mean()))
                bar.set_postfix_str(f"best return so far {best:.3f}", refresh=False)
            bar.update(trainer.time_of(trainer.stages[trainer.position - 1]))
            if trainer.phases is not planned:
                tell_of_enlarging(trainer, bar)
                bar.total = cost()
            if checkpoints:
                stop, due = devices.any_host(bool(received), checkpoints.due)
                saved = (stop or due or trainer.done) and checkpoints.save(trainer)
                if stop:
                    state = "with a checkpoint" if saved else "without a new checkpoint"
                    message = f"stopped {state}; the same command with --resume goes on"
                    raise Interrupted(message, received[0] if received else signal.SIGTERM)
        return list(results or map(operator.call, meanwhile))
