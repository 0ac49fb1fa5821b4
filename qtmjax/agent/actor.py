"""The hybrid policy: a bath, and a squashed Gaussian of the controls for each bath."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent.networks import Policy, View
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.settings.agent import AgentSettings
from qtmjax.steps.actions import Actions, choose, encode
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
    settings: AgentSettings
    space: ActionSpace
    observer: Observer
    stretch: Any = 0.0  # log |du / dx|, where entropies are those of u itself
    limits: Limits = NO_LIMITS

    @property
    def length(self) -> int:
        """The number of past actions in an observation."""
        return max(self.settings.length, self.limits.lookback)

    @property
    def network(self) -> Policy:
        s = self.settings
        return Policy(s.blocks, s.policy_layers, s.policy_activation, *self.space)

    def view(self, seen: Observation, prices: Array) -> View:
        history = encode(seen.recent, self.space.contacts)[:, -self.settings.length :]
        features = self.observer.features(seen.state)
        if self.settings.critic == "model-based":  # the latent state says it all
            history, features = history[:, :0], self.observer.clipped_features(seen.state)
        c = prices[:, :1] / prices[:, :MEANS].sum(1, keepdims=True)
        weight = WEIGHT_GAIN * jnp.hstack([c - USUAL_WEIGHT, prices[:, MEANS:] - USUAL_PRICE])
        held = self.limits.held(*seen.recent) if self.limits else None
        weight = weight if self.settings.shared else weight[:, :0]
        return View(self.with_held(features, held), history, weight, held)

    def with_held(self, features: Array, held: Held | None) -> Array:
        """Under limits, what can be done next is a part of the state."""
        if held is None:
            return features
        last = encode(Actions(held.x, held.bath), self.space.contacts)
        return jnp.column_stack([features, last, WAIT_GAIN * held.wait / self.limits.dwell])

    def allowed(self, held: Held | None, options: Actions) -> tuple[Actions, Held | None]:
        """Return several actions for each state, as the limits let them be, and what they leave."""
        if held is None:
            return options, None
        after = self.limits.towards(pytrees.pick(held, (slice(None), None)), *options)
        return Actions(after.x, after.bath), after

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
        self, params: Any, seen: Observation, prices: Array, key: Array, sampling: Any = True
    ) -> Actions:
        """Sample the policy or, unless `sampling`, take its likeliest bath and central control."""
        noise = random.normal(key, (len(prices), 1, 1 + self.space.controls))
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

    def shielded(self, actions: Actions, seen: Observation) -> Actions:
        """Keep to the limits and, far from all that was explored, hold still on a bath.

        Parametric resonance can pump a machine until it overflows, and a bath damps any machine.
        """
        rest = Actions(seen.recent.x[:, -1], jnp.zeros_like(actions.bath))
        actions = choose(self.observer.out_of_distribution(seen.state), rest, actions)
        return Actions(*self.limits.towards(self.limits.held(*seen.recent), *actions)[:2])
