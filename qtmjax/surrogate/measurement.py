"""Judging cycles by running them: what to run, and what the readings say."""

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.problem import ActionSpace
from qtmjax.steps import candidates, search
from qtmjax.steps.candidates import Candidate
from qtmjax.surrogate import survey
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.model import Surrogate

MEDIAN_SQUARE = 0.455  # of a Gaussian, in units of its variance
CLEAR_EXCESS = 2  # times the noise: only a disagreement beyond that counts against the surrogate
BEYOND_LUCK = 4  # standard errors, which the luckiest of a sweep's thousands of runs stays within
SURE = 3  # standard errors, by which a noisy cycle must exceed an efficiency that is asked for
SETTLING = 2  # times the change of a mean in the last quarter of a run, for what is left to settle
ROUND_OFF = 1e-5  # of a mean in float32
NO_VARIANCE = 1e-20  # where neither is in doubt, the measurement wins
WAVE_STEPS = 4 * survey.LONGEST_WAVE  # three periods to settle, and one to read


def protocol(cycles: Candidate, steps: int) -> Actions:
    """Return a run of `steps` steps for each cycle."""
    return Actions(*jax.vmap(lambda cycle: candidates.repeated(cycle, steps), out_axes=1)(cycles))


def _mean(readings: Float[Array, "steps objectives"], period: Array) -> tuple[Array, Array]:
    """Return the mean over the second half of a run, and the variance of that mean.

    Each phase of the cycle counts once, however many of its readings are missing. The variance
    comes from the change between periods, so it is zero for a settled and noiseless machine.
    """
    late = readings[len(readings) // 2 :]
    phase = jnp.arange(len(late))
    known = jnp.isfinite(late)
    sums = jax.ops.segment_sum(jnp.where(known, late, 0), phase % period, len(late))
    counts = jax.ops.segment_sum(known * 1.0, phase % period, len(late))
    mean = jnp.where((phase < period)[:, None], sums / counts, 0).sum(0) / period
    change = late - readings[len(readings) - len(late) - period + phase]
    return mean, jnp.nanmean(change**2, axis=0) / 2 / known.sum(0)


def estimates(
    cycles: Candidate, readings: Float[Array, "steps runs objectives"], model: Surrogate | None
) -> Float[Array, "runs objectives"]:
    """Return the mean objectives of each cycle: the measured ones, where the readings are clean.

    Picking the best of many noisy means would pick the luckiest. So each mean moves towards the
    surrogate's prediction, by the share of their disagreement that its noise explains, and no
    further than luck could have taken it.
    """
    chex.assert_shape(readings, (None, len(cycles.period), len(model.spread) if model else None))
    if model is None:
        mean = jax.vmap(_mean, (1, 0))(readings, cycles.period)[0]
    else:
        predicted = jax.vmap(lambda cycle: search.outputs_of(model, cycle))(cycles)
        mean, noise = jax.vmap(_mean, (1, 0))(readings / model.spread, cycles.period)
        residual = jnp.where(predicted > search.UNSETTLED, mean - predicted, jnp.nan)
        excess = jnp.nanmedian(residual**2, axis=0) / MEDIAN_SQUARE
        excess -= CLEAR_EXCESS * jnp.nanmedian(noise, axis=0)
        trust = 1 - noise / (noise + excess.clip(0) + NO_VARIANCE)
        luck = BEYOND_LUCK * jnp.sqrt(noise)
        mean = (mean - ((1 - trust) * residual).clip(-luck, luck)) * model.spread
    return jnp.where(jnp.isfinite(mean), mean, -jnp.inf)


def margins(cycles: Candidate, readings: Float[Array, "steps runs objectives"]) -> Array:
    """Return by how much each mean may be too high: by noise, a transient, or round-off."""

    def margin(readings: Array, period: Array) -> Array:
        mean, variance = _mean(readings, period)
        later = _mean(readings[len(readings) // 2 :], period)[0]
        noise = SURE * jnp.sqrt(variance)
        return jnp.maximum(noise, SETTLING * jnp.abs(later - mean)) + ROUND_OFF * jnp.abs(mean)

    return jnp.nan_to_num(jax.vmap(margin, (1, 0))(readings, cycles.period), nan=jnp.inf)


def returns(objectives: Float[Array, "... runs objectives"], prices: Array, scales: Array) -> Array:
    """Return the return of each run at each weight."""
    found = (objectives / scales * prices[:, None]).sum(-1)
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def tapered_mean(readings: Float[Array, "steps runs objectives"]) -> Array:
    """Return the mean of runs that have no exact period. A Hann window hides the broken ends."""
    late = readings[len(readings) // 4 :]
    window = jnp.hanning(len(late))[:, None, None] ** 2 * jnp.isfinite(late)
    return jnp.nansum(window * late, 0) / window.sum(0)


def predicted_scales(model: Surrogate, space: ActionSpace) -> Float[Array, " objectives"]:
    """Return the scales as a survey would find them on the surrogate."""
    waves = survey.square_waves(space, 1)
    actions = Actions(*map(jnp.asarray, waves.actions(WAVE_STEPS)))
    return survey.scales_from(model.predict(actions)[-survey.LONGEST_WAVE :])
