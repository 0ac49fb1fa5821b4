"""The pauses in which a learner learns: foreseeing them, and showing their progress."""

from collections.abc import Sequence
from typing import NamedTuple

from qtmjax.apparatus.handover import coming_measures
from qtmjax.pipeline import stages, training
from qtmjax.pipeline.phases import UPDATE_MICROSECONDS, Stage
from qtmjax.runtime.driver import progress_bar, tell_of_enlarging
from qtmjax.runtime.trainer import Trainer

COMPILING_TRAINING, COMPILING_OTHERS = 10.0, 1.5  # seconds for a kind of stage, on one CPU core


class Pause(NamedTuple):
    steps: int  # that are still to be told before it begins
    seconds: float  # that it would take on one CPU core, roughly


def _seconds(trainer: Trainer, coming: Sequence[Stage]) -> list[float]:
    """Return the time of each stage. The first of a kind includes its compiling."""
    compiled = {stage.key for stage in coming if trainer.compiled.is_ready(stage)}
    seconds = []
    for stage in coming:
        compiling = COMPILING_TRAINING if stage.function is training.train else COMPILING_OTHERS
        working = stage.cost * UPDATE_MICROSECONDS / 1e6
        seconds.append(working + compiling * (stage.key not in compiled))
        compiled.add(stage.key)
    return seconds


def _until_measuring(trainer: Trainer, start: int) -> list[Stage]:
    later = trainer.stages[start:]
    end = next((i for i, stage in enumerate(later) if stage.function is stages.measure), None)
    return later[:end]


def seconds_of_next(trainer: Trainer) -> float:
    """Return what is left of the pause under way, or else the pause after the coming batch."""
    coming = _until_measuring(trainer, trainer.position)
    if not coming and not trainer.done:
        coming = _until_measuring(trainer, coming_measures(trainer)[-1] + 1)
    return sum(_seconds(trainer, coming))


def learn(trainer: Trainer, *, progress: bool) -> None:
    """Carry out the stages up to the next one that needs the apparatus."""
    while coming := _until_measuring(trainer, trainer.position):
        milliseconds = [round(1000 * seconds) for seconds in _seconds(trainer, coming)]
        bar, planned = (
            progress_bar(sum(milliseconds), progress and any(milliseconds)),
            trainer.phases,
        )
        with trainer.compiling_ahead(trainer.position + len(coming)), bar:
            for stage, share in zip(coming, milliseconds, strict=True):
                bar.set_description_str(stage.activity, refresh=not bar.n)
                trainer.advance()
                bar.update(share)
                if trainer.phases is not planned:
                    tell_of_enlarging(trainer, bar)
                    break
