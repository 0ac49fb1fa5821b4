"""What to tell the user of a learner: which doubts remain, and what to try."""

from collections.abc import Iterator, Sequence

from qtmjax.api import verdict
from qtmjax.runtime.trainer import Trainer
from qtmjax.training import stages

MEMORIES_IN_A_RUN = 4  # of the filter's, which overstates them; in a shorter run nothing settles


def doubts(trainer: Trainer, weights: Sequence[float], *, noisy: bool) -> Iterator[str]:
    """Yield the doubts of a trainer that has fitted its filter."""
    settings, found = trainer.settings, trainer.findings(noisy=noisy)
    yield from verdict.doubts(found, settings)
    memory, run_length = trainer.latest(stages.calibrate).max(), settings.measuring.run_length
    if MEMORIES_IN_A_RUN * memory > run_length:
        yield (
            f"the machine remembers about {memory:.0f} actions, too many for runs of "
            f"{run_length}; raise hold, or run_length and longest_period, in [measuring]"
        )
    if trainer.done:
        for i, c in enumerate(weights):
            if c > 0 and not found.measured[0, i]:
                doubt = verdict.why_not_idle(found, settings, i, noisy=noisy)
                yield f"at c = {c:g}: {doubt or 'nothing measured better than doing nothing'}"
