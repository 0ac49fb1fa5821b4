"""What to tell the user of a learner: which doubts remain, and what to try."""

from collections.abc import Iterator, Sequence

from qtmjax.api import verdict
from qtmjax.apparatus import handover
from qtmjax.apparatus.wiring import Wiring
from qtmjax.runtime.trainer import Trainer
from qtmjax.training import stages

MEMORIES_IN_A_RUN = 4  # of the filter's, which overstates them; in a shorter run nothing settles
DELAYS_IN_A_RUN = 4  # a longer delay may leave less than a period in a run's second half


def doubts(
    trainer: Trainer, weights: Sequence[float], wiring: Wiring | None, *, noisy: bool
) -> Iterator[str]:
    """Yield the doubts so far, the likeliest cause first."""
    steps = handover.run_steps(trainer)
    if wiring and wiring.delay is None:  # every other doubt would follow from this, and mislead
        yield (
            f"the readings show no response to the actions within {steps // 2} steps: they come "
            "later (raise run_length in [measuring]), belong to other runs, were lost, or drown in "
            "noise"
        )
        return
    if wiring and wiring.delay and DELAYS_IN_A_RUN * wiring.delay > steps:
        yield (
            f"the readings come {wiring.delay} steps late, so too many miss the end of their run; "
            "shift them before you tell them, or raise run_length in [measuring]"
        )
    if trainer.next_position(stages.calibrate) is not None:
        return
    settings, found = trainer.settings, trainer.findings(noisy=noisy)
    symptoms = list(verdict.doubts(found, settings))
    if symptoms and wiring and None in wiring.thermometers:
        yield (
            "the readings linger as those of a slow thermometer do, but noise or the machine's own "
            "memory hides its time constant; undo it before you tell them, or raise hold in "
            "[measuring]"
        )
    yield from symptoms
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
