"""What to tell the user about the wiring of an apparatus."""

from collections.abc import Iterator

from qtmjax.apparatus.wiring import Wiring
from qtmjax.settings.tables import Settings

DELAYS_IN_A_RUN = 4  # a longer delay may leave less than a period in a run's second half
SLOW_LINE = 14  # actions: about the slowest that can be found, so it may be far slower


def news(wiring: Wiring, more_steps: str, *, noisy: bool) -> Iterator[str]:
    """Yield what the exploration has shown, and the learner deals with by itself."""
    for fault in wiring.faults():
        yield f"found in the readings, and will undo: {fault}"
    if wiring.noise and not noisy:
        yield (
            f"found noise of {wiring.in_each(wiring.noise.size)}, and will allow for it; "
            f"for better cycles, {more_steps}, or start again with noisy=True"
        )


def beyond_correction(wiring: Wiring, settings: Settings) -> Iterator[str]:
    steps = settings.measuring.run_length * settings.measuring.hold
    if wiring.delay is None:
        yield (
            f"the readings show no response to the actions within {steps // 2} steps: they come "
            "later (raise run_length in [measuring]), belong to other runs, were lost, or drown in "
            "noise"
        )
    elif DELAYS_IN_A_RUN * wiring.delay > steps:
        yield (
            f"the readings come {wiring.delay} steps late, so too many miss the end of their run; "
            "shift them before you tell them, or raise run_length in [measuring]"
        )
    if max(wiring.line, default=0) > SLOW_LINE * settings.measuring.hold:
        yield (
            f"the control line takes {max(wiring.line):.0f} steps or more, which is too slow to "
            "follow; raise hold in [measuring]"
        )


def possible_causes(wiring: Wiring, *, noisy: bool) -> Iterator[str]:
    """Yield what in the wiring may explain poor diagnostics."""
    if None in wiring.thermometers:
        yield (
            "the readings linger as those of a slow thermometer do, but noise or the machine's own "
            "memory hides its time constant; undo it before you tell them, or raise hold in "
            "[measuring]"
        )
    elif any(wiring.thermometers) and not (wiring.line or noisy):
        yield (
            "what passed for slow thermometers may be a control line that is too slow to follow; "
            "if so, raise hold in [measuring]"
        )
