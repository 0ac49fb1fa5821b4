"""The hybrid policy: a bath, and a squashed Gaussian of the controls for each bath."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.agent.networks import Policy, View
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.steps.actions import Actions, encode
from qtmjax.steps.limits import NO_LIMITS, Held, Limits
from qtmjax.support import pytrees

USUAL_WEIGHT, WEIGHT_GAIN = 0.7, 5  # give the default weights a mean of 0 and a spread near 1
USUAL_PRICE = 0.2  # of fluctuations; at a few times this, doing nothing is best
WAIT_GAIN = 3  # likewise for the share of a dwell that is left
NEVER = -100.0  # the log of a probability that is 0 in float32


class Draw(NamedTuple):
    """One sample of the controls for every bath."""

    probability: Float[Array, "batch contacts"]
    x: Float[Array, "batch contacts controls"]
    unsquashed: Float[Array, "batch contacts controls"]
    entropies: Float[Array, "batch 2"]  # of the controls, and of the bath


@dataclasses.dataclass(frozen=True)
class Actor:
    network: Policy
    observer: Observer
    limits: Limits = NO_LIMITS
    stretch: Any = 0.0  # log |du / dx|, where entropies are those of u itself

    @property
    def space(self) -> ActionSpace:
        return self.network.space

    @property
    def length(self) -> int:
        """The number of past actions in an observation."""
        return max(self.network.history, self.limits.lookback)

    def view(self, seen: Observation, prices: Array) -> View:
        history = encode(seen.recent, self.space.contacts)[:, self.length - self.network.history :]
        c = prices[:, :1] / prices[:, :MEANS].sum(1, keepdims=True)
        weight = WEIGHT_GAIN * jnp.hstack([c - USUAL_WEIGHT, prices[:, MEANS:] - USUAL_PRICE])
        weight = weight if self.network.sees_weight else weight[:, :0]
        held = self.limits.held(*seen.recent) if self.limits else None
        return View(self.with_held(self.observer.features(seen.state), held), history, weight, held)

    def with_held(self, features: Array, held: Held | None) -> Array:
        """Under limits, what can be done next is a part of the state."""
        if held is None:
            return features
        last = encode(Actions(held.x, held.bath), self.space.contacts)
        return jnp.column_stack([features, last, WAIT_GAIN * held.wait / self.limits.dwell])

    def allowed(self, held: Held | None, actions: Actions) -> tuple[Actions, Held | None]:
        """Return the actions as the limits let them be, and what they leave."""
        if held is None:
            return actions, None
        held = self.limits.towards(held, *actions)
        return Actions(held.x, held.bath), held

    def draw(self, params: Any, view: View, noise: Float[Array, "batch contacts controls"]) -> Draw:
        log_probability, mean, log_std = self.network.apply(params, view)  # type: ignore[misc]
        raw = mean + jnp.exp(log_std) * noise
        log_slope = 2 * (jnp.log(2) - raw - jax.nn.softplus(-2 * raw))  # of tanh, even saturated
        log_density = (-(noise**2 + jnp.log(2 * jnp.pi)) / 2 - log_std - log_slope).sum(-1)
        log_density -= self.stretch
        x = jnp.tanh(raw)
        if view.held is not None:
            held = pytrees.pick(view.held, (slice(None), None))
            x = self.limits.within_reach(held, x)
            forced = jnp.where(jnp.arange(self.space.contacts) == held.bath, 0, NEVER)
            log_probability = jnp.where(held.wait > 0, forced, log_probability)
        probability = jnp.exp(log_probability)
        entropies = [-(probability * log).sum(-1) for log in (log_density, log_probability)]
        return Draw(probability, x, raw, jnp.stack(entropies, -1))

    def act(
        self, params: Any, seen: Observation, prices: Array, noise: Array, sampling: Any = True
    ) -> Actions:
        """Sample the policy or, unless `sampling`, take its likeliest bath and central control.

        Each row of the Gaussian `noise` has a number for the bath, and one for each control.
        """
        noise = noise[:, None]
        draw = self.draw(params, self.view(seen, prices), sampling * noise[..., 1:])
        die = jax.scipy.special.ndtr(noise[..., 0])
        bath = (draw.probability.cumsum(-1)[:, :-1] < die).sum(-1)
        bath = jnp.where(sampling, bath, draw.probability.argmax(-1))
        return Actions(draw.x[jnp.arange(len(prices)), bath], bath)

    def act_at_median(
        self, params: Any, seen: Observation, prices: Array, staying: Array
    ) -> tuple[Actions, Array]:
        """Keep each bath for as long as half of the policy's samples would, then take another.

        `staying` is the share of them that have kept it so far. Return it for the next step too.
        """
        draw = self.draw(params, self.view(seen, prices), jnp.zeros((1, 1, 1)))
        rows, last = jnp.arange(len(prices)), seen.recent.bath[:, -1]
        staying *= draw.probability[rows, last]
        stays = staying >= 1 / 2
        bath = jnp.where(stays, last, draw.probability.at[rows, last].set(-1).argmax(-1))
        return Actions(draw.x[rows, bath], bath), jnp.where(stays, staying, 1)
