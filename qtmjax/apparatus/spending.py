"""How a learner spends its runs: once it has noticed noise, and when it is given more."""

from qtmjax.apparatus.noise import Noise
from qtmjax.training import presets, sizing
from qtmjax.training.programme import PARTS, Leg, programme
from qtmjax.training.settings import Settings
from qtmjax.training.workspace import sizes

EXPLORATION, ROUNDS, DECAY = (
    "measuring.exploration_runs",
    "refinement.rounds",
    "filter.weight_decay",
)
# One prior on the filter's weights needs a decay that goes as the noise over the readings. These
# readings make it that of a noisy sweep where that was chosen. Past the most, nothing is fitted.
READINGS_FOR_DECAY, MOST_DECAY = 4500, 0.2


def under_noise(settings: Settings, given: sizing.Given, weights: int, noise: Noise) -> Settings:
    """Return settings for noisy readings, with just as many runs.

    One run then tells little of a cycle, and the choice rests on the filter. So the runs of all
    rounds of refinement but one go to the exploration, and that round searches for longer.
    """
    cautious = presets.WITH_NOISE
    wanted = {f"{t}.{name}": v for t in ("filter", "agent") for name, v in cautious[t].items()}
    r, size = settings.refinement, sizes(settings, weights)
    if r.rounds > 1 and EXPLORATION not in given and ROUNDS not in given:
        wanted[EXPLORATION] = (size.exploration_batches + r.rounds - 1) * size.batch
        wanted |= {ROUNDS: 1, "refinement.generations": r.rounds * r.generations}
    return _with_decay(sizing.with_open(settings, given, wanted), given, noise)


def _with_decay(settings: Settings, given: sizing.Given, noise: Noise | None) -> Settings:
    if noise is None:
        return settings
    m, least = settings.measuring, presets.WITH_NOISE["filter"]["weight_decay"]
    decay = READINGS_FOR_DECAY * noise.share / (m.exploration_runs * m.run_length)
    return sizing.with_open(settings, given, {DECAY: min(max(decay, least), MOST_DECAY)})


def runs_to_learn_again(settings: Settings, weights: int) -> int:
    """Return the fewest runs of the method once more: one batch to explore, and all after it."""
    later = programme([Leg(part, settings) for part in PARTS[1:]], weights)
    steps, m = sum(stage.machine_steps for stage in later), settings.measuring
    return sizes(settings, weights).batch + steps // (m.run_length * m.hold)


def further_legs(
    settings: Settings, given: sizing.Given, weights: int, noise: Noise | None, spare: int
) -> tuple[list[Leg], int]:
    """Return the method once more, with `spare` more runs to explore, and those left over."""
    size = sizes(settings, weights)
    batches, left = divmod(spare, size.batch)
    runs = (size.exploration_batches + 1 + batches) * size.batch
    longer = _with_decay(sizing.with_open(settings, (), {EXPLORATION: runs}), given, noise)
    return [Leg(part, longer) for part in PARTS], left
