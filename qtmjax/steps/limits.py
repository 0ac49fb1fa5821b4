"""What hardware allows: how far a control may move in a step, and how soon a bath may change."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qtmjax.problem import Problem
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.support import pytrees
from qtmjax.support.checks import InputError

ROUNDING = 5e-7  # of a scaled control in float32, by which a move stays short of its limit
SMOOTHINGS = 32  # each spreads an excess about one step further along a ramp


class Held(NamedTuple):
    """The last action, and the steps for which its bath must still be kept."""

    x: Float[Array, "*batch controls"]
    bath: Int[Array, "*batch"]
    wait: Int[Array, "*batch"]


@dataclasses.dataclass(frozen=True)
class Limits:
    """In scaled controls, and in actions. Without a limit, each method changes nothing."""

    slew: Any = None  # for each control
    dwell: int = 1

    @classmethod
    def of(cls, problem: Problem) -> "Limits":
        """Return the limits on plain steps."""
        dwell = int(problem.bath_dwell or 1)
        if problem.u_slew is None:
            return cls(None, dwell)
        slew = np.ravel(2 * problem.u_slew / np.subtract(problem.u_max, problem.u_min))
        return cls((slew - np.minimum(ROUNDING, slew / 2)).clip(max=2), dwell)

    def in_actions(self, hold: int) -> "Limits":
        """A held action moves all at once, so it may move no further than a step may."""
        return Limits(self.slew, -(-self.dwell // hold))

    def in_ramps(self, hold: int) -> "Limits":
        """Return the limits on held actions that are later smoothed into ramps."""
        slew = None if self.slew is None else (hold * self.slew).clip(max=2)
        return Limits(slew, self.in_actions(hold).dwell)

    def __bool__(self) -> bool:
        return self.slew is not None or self.dwell > 1

    @property
    def swing(self) -> int:
        """The actions that it takes to cross the whole range."""
        return 1 if self.slew is None else int(np.ceil(2 / np.min(self.slew)))

    def period_for(self, usual: int, most: int) -> int:
        """Double a longest period until it has room for four strokes, and to cross the range."""
        while usual < 4 * self.dwell + 2 * self.swing and 2 * usual <= most:
            usual *= 2
        return usual

    def require_room(self, longest_period: int) -> None:
        if 2 * self.dwell > longest_period:
            raise InputError(
                f"bath_dwell leaves no room for two strokes in a period of {longest_period} "
                "actions; raise longest_period or hold in [measuring]"
            )

    @property
    def lookback(self) -> int:
        """How many of the latest actions tell what may come next, and where it was heading."""
        return max(self.dwell, 2 if self.slew is not None else 1)

    def held(self, x: Array, bath: Array) -> Held:
        """Return where the latest actions, oldest first along their second axis, leave things."""
        recent = bath[:, -self.dwell :]
        changed = recent != recent[:, -1:]
        return Held(x[:, -1], bath[:, -1], (changed * (1 + jnp.arange(self.dwell))).max(1))

    def within_reach(self, held: Held, share: Array) -> Array:
        """Map [-1, 1] onto the controls that can come next."""
        if self.slew is None:
            return share
        low, high = (held.x - self.slew).clip(-1), (held.x + self.slew).clip(max=1)
        return low + (high - low) * (share + 1) / 2

    def towards(self, held: Held, x: Any, bath: Any) -> Held:
        """Take the allowed action that is nearest to this one."""
        xp = bath.__array_namespace__()  # NumPy while exploring
        if self.slew is not None:
            x = x.clip(held.x - self.slew, held.x + self.slew)
        if self.dwell > 1:
            bath = xp.where(held.wait > 0, held.bath, bath)
        return Held(x, bath, xp.where(bath == held.bath, held.wait, self.dwell).clip(1) - 1)

    def followed(self, wishes: Actions) -> Actions:
        """Return what is played of these wishes, steps by runs, from the first of each run."""
        if not self:
            return wishes
        held = Held(wishes.x[0], wishes.bath[0], 0 * wishes.bath[0] + self.dwell)
        steps = [held := self.towards(held, *wish) for wish in zip(*wishes, strict=True)]
        return Actions(*pytrees.stack(steps)[:2])

    def closed(self, cycle: Candidate) -> Candidate:
        """Return a cycle near this one that keeps to the limits, across its end too."""
        if self.dwell > 1:
            cycle = cycle._replace(bath=self._long_strokes(cycle))
        return cycle._replace(x=self.nearest(cycle.x, cycle.period))

    def nearest(self, x: Float[Array, "longest controls"], period: Array) -> Array:
        """Project onto the controls that a period allows, by accelerated ascent of the dual."""
        if self.slew is None:
            return x.clip(-1, 1)
        step = jnp.arange(len(x))
        used, last = (step < period)[:, None], (step == period - 1)[:, None]

        def moved(tension: Array) -> Array:
            behind = jnp.concatenate([(last * tension).sum(0)[None], tension[:-1]])
            return (x + tension - behind).clip(-1, 1)

        def relax(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            tension = pair[0] + i / (i + 3) * (pair[0] - pair[1])
            y = moved(tension)
            tension += (jnp.where(last, y[0], jnp.roll(y, -1, 0)) - y) / 4
            return used * (tension - tension.clip(-self.slew / 4, self.slew / 4)), pair[0]

        y = moved(jax.lax.fori_loop(0, SMOOTHINGS, relax, (0 * x, 0 * x))[0])
        # That is only nearly allowed. The cones below and above it are, and so is their mean.
        apart = jnp.abs(step[:, None] - step)
        reach = jnp.minimum(apart, period - apart)[..., None] * self.slew
        below = jnp.where(used, y + reach, 1).min(1)
        above = jnp.where(used, y - reach, -1).max(1)
        return jnp.where(used, (below + above) / 2, 0)

    def _long_strokes(self, cycle: Candidate) -> Array:
        """Let a short stroke run on into the next. One that then ends too soon joins the last."""
        step, period = jnp.arange(len(cycle.bath)), cycle.period
        around = (step[:, None] + jnp.arange(-self.dwell, 0)) % period  # the dwell before each step

        def advance(held: Held, bath: Array) -> tuple[Held, Array]:
            held = Limits(None, self.dwell).towards(held, held.x, bath)
            return held, held.bath

        start = pytrees.pick(self.held(cycle.x[around[:1]], cycle.bath[around[:1]]), 0)
        bath = jax.lax.scan(advance, start, cycle.bath)[1]
        # Each step takes the bath of the next whole dwell to end, if it is a part of that.
        whole = (bath[around] == bath[around[:, -1:]]).all(1) & (step < period)
        until = jnp.where(whole, (step - step[:, None] - 1) % period, period)
        since = jnp.where(whole, (step[:, None] - step) % period, period)
        end = jnp.where(until.min(1) < self.dwell, until.argmin(1), since.argmin(1))
        return bath[(end - 1) % period]


pytrees.register(Limits, static=("dwell",))

NO_LIMITS = Limits()
