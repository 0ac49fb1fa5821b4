"""The hybrid policy: a bath, and a squashed Gaussian of the controls for each bath."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.agent.memory import Memory
from qtmjax.agent.networks import Policy, View
from qtmjax.agent.replay import Observation
from qtmjax.agent.settings import AgentSettings
from qtmjax.probing.actions import Actions, choose, encode
from qtmjax.terms import ActionSpace

USUAL_WEIGHT, WEIGHT_GAIN = 0.7, 5  # give the default weights a mean of 0 and a spread near 1


class Draw(NamedTuple):
    """One sample of the controls for every bath."""

    probability: Float[Array, "batch baths"]
    x: Float[Array, "batch baths controls"]
    entropies: Float[Array, "batch 2"]  # of the controls, and of the bath


@dataclasses.dataclass(frozen=True)
class Actor:
    settings: AgentSettings
    space: ActionSpace
    memory: Memory
    stretch: Any = 0.0  # log |du / dx|, where entropies are those of u itself

    @property
    def network(self) -> Policy:
        s = self.settings
        return Policy(s.blocks, s.policy_layers, s.policy_activation, *self.space)

    def view(self, seen: Observation, c: Array) -> View:
        history = encode(seen.recent, self.space.baths)
        features = self.memory.features(seen.state)
        if self.settings.critic == "lookahead":  # the filter's state says it all
            history, features = history[:, :0], self.memory.fenced(seen.state)[0]
        weight = WEIGHT_GAIN * (c[:, None] - USUAL_WEIGHT)
        return View(features, history, weight if self.settings.shared else weight[:, :0])

    def draw(self, params: Any, view: View, noise: Float[Array, "batch baths controls"]) -> Draw:
        log_probability, mean, log_std = self.network.apply(params, view)  # type: ignore[misc]
        raw = mean + jnp.exp(log_std) * noise
        log_slope = 2 * (jnp.log(2) - raw - jax.nn.softplus(-2 * raw))  # of tanh, even saturated
        log_density = (-(noise**2 + jnp.log(2 * jnp.pi)) / 2 - log_std - log_slope).sum(-1)
        log_density -= self.stretch
        probability = jnp.exp(log_probability)
        entropies = [-(probability * log).sum(-1) for log in (log_density, log_probability)]
        return Draw(probability, jnp.tanh(raw), jnp.stack(entropies, -1))

    def act(self, params: Any, seen: Observation, c: Array, key: Array | None = None) -> Actions:
        """Sample the policy or, without a key, take its likeliest bath and central control."""
        if key is None:
            draw = self.draw(params, self.view(seen, c), jnp.zeros((1, 1, 1)))
            bath = draw.probability.argmax(-1)
        else:
            noise = random.normal(key, (len(c), 1, 1 + self.space.controls))
            draw = self.draw(params, self.view(seen, c), noise[..., 1:])
            die = jax.scipy.special.ndtr(noise[..., 0])
            bath = (draw.probability.cumsum(-1)[:, :-1] < die).sum(-1)
        return Actions(draw.x[jnp.arange(len(c)), bath], bath)

    def act_at_median(
        self, params: Any, seen: Observation, c: Array, staying: Array
    ) -> tuple[Actions, Array]:
        """Keep each bath for as long as half of the policy's samples would, then take another.

        `staying` is the share of them that have kept it so far. Return it for the next step too.
        """
        draw = self.draw(params, self.view(seen, c), jnp.zeros((1, 1, 1)))
        rows, last = jnp.arange(len(c)), seen.recent.bath[:, -1]
        staying *= draw.probability[rows, last]
        stays = staying >= 1 / 2
        bath = jnp.where(stays, last, draw.probability.at[rows, last].set(-1).argmax(-1))
        return Actions(draw.x[rows, bath], bath), jnp.where(stays, staying, 1)

    def guarded(self, actions: Actions, seen: Observation, alarm: Any = False) -> Actions:
        """Far from all that was explored, or on an alarm, hold still on a bath.

        That damps any machine.
        """
        rest = Actions(seen.recent.x[:, -1], jnp.zeros_like(actions.bath))
        return choose(self.memory.unfamiliar(seen.state) | alarm, rest, actions)
