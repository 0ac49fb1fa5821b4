"""What to tell the user of a learner: which doubts remain, and what to try."""

from collections.abc import Iterator, Sequence

from qtmjax.api import verdict
from qtmjax.apparatus import handover
from qtmjax.apparatus.wiring import Wiring
from qtmjax.runtime.trainer import Trainer
from qtmjax.training import stages

MEMORIES_IN_A_RUN = 4  # of the filter's, which overstates them; in a shorter run nothing settles
DELAYS_IN_A_RUN = 4  # a longer delay may leave less than a period in a run's second half

SLOW_LINE = 14  # actions: about the slowest that can be found, so it may be far slower
MORE_STEPS = "give it more steps by extend, once it is done"


def news(wiring: Wiring, *, noisy: bool) -> Iterator[str]:
    """Yield what the exploration has shown, and the learner deals with by itself."""
    for fault in wiring.faults():
        yield f"found in the readings, and will undo: {fault}"
    if wiring.noise and not noisy:
        hot, cold = wiring.noise.size
        yield (
            f"found noise of {hot:.2g} in j_hot and {cold:.2g} in j_cold, and will allow for it; "
            f"for better cycles, {MORE_STEPS}, or start again with noisy=True"
        )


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
    if wiring and max(wiring.line, default=0) > SLOW_LINE * trainer.settings.measuring.hold:
        yield (
            f"the control line takes {max(wiring.line):.0f} steps or more, which is too slow to "
            "follow; raise hold in [measuring]"
        )
    if trainer.next_position(stages.calibrate) is not None:
        return
    noisy |= bool(wiring and wiring.noise)
    settings, found = trainer.settings, trainer.findings(noisy=noisy)
    symptoms = list(verdict.doubts(found, settings, MORE_STEPS))
    if symptoms and wiring and None in wiring.thermometers:
        yield (
            "the readings linger as those of a slow thermometer do, but noise or the machine's own "
            "memory hides its time constant; undo it before you tell them, or raise hold in "
            "[measuring]"
        )
    elif symptoms and wiring and any(wiring.thermometers) and not (wiring.line or noisy):
        yield (
            "what passed for slow thermometers may be a control line that is too slow to follow; "
            "if so, raise hold in [measuring]"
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
                doubt = verdict.why_not_idle(found, settings, i, MORE_STEPS, noisy=noisy)
                yield f"at c = {c:g}: {doubt or 'nothing measured better than doing nothing'}"
