"""A least efficiency as a constraint on the mean outputs of a cycle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qtmjax.support.precision import TINY

NO_POWER = 1e-6  # where the outputs of one step are about 1: less has no efficiency in float32
MARGIN = 2e-5  # of the efficiency, by which an ascent aims above it, to end above its round-off
REACH = 4  # times the step of an ascent, by which a control may be moved back to the constraint
BISECTIONS = 14


class Constraint(NamedTuple):
    """The power and what is supplied, as rows over the outputs."""

    least: Float[Array, "*weights"]  # efficiency; 0 for none
    power: Float[Array, " outputs"]
    supplies: Float[Array, "supplies outputs"]  # of which those count that come out positive

    def efficiency(self, outputs: Any) -> Any:
        """Return it for NumPy's arrays or JAX's. It is negative where the power is."""
        supplied = (outputs[..., None, :] * self.supplies).sum(-1).clip(0).sum(-1)
        return (outputs * self.power).sum(-1) / (supplied + TINY)

    def works(self, outputs: Array) -> Array:
        return (outputs * self.power).sum(-1) > NO_POWER

    def excess(self, outputs: Array) -> Array:
        """Return the share by which the efficiency exceeds the least. It is 0 without one."""
        applies = self.works(outputs) & (self.least > 0)
        supplied = (outputs[..., None, :] * self.supplies).sum(-1).clip(0).sum(-1)
        shortfall = supplied / jnp.where(applies, (outputs * self.power).sum(-1), 1) * self.least
        return jnp.where(applies, 1 - shortfall, 0)

    def in_units(self, units: Array) -> "Constraint":
        """Return it for outputs that count in these units, with a power of order 1."""
        power = self.power * units
        size = jnp.abs(power).max()
        return Constraint(self.least, power / size, self.supplies * units / size)

    def at(self, index: Any) -> "Constraint":
        return self._replace(least=self.least[index])

    def ranking(self, returns: Array, outputs: Array) -> Array:
        """Put the cycles that miss their efficiency below the others, in the order of theirs.

        This is the feasibility rule of Deb, Comput. Methods Appl. Mech. Eng. 186, 311 (2000).
        """
        reached = self.works(outputs) / (1 - self.excess(outputs).clip(max=0))
        return jnp.where((self.least > 0) & (reached < 1), returns.clip(max=reached - 3), returns)


def multiplier(slope: Array, normal: Array, x: Array) -> Array:
    """Return the Lagrange multiplier: the weight on the efficiency that leaves no slope across it.

    `slope` is that of the return and `normal` that of the efficiency. Controls at an end stay out.
    """
    free = normal * (jnp.abs(x) < 1)
    return (-(slope * free).sum() / ((free**2).sum() + TINY)).clip(0)


def restored(
    wish: Array, x: Array, excess: Array, normal: Array, size: Array, held: Array
) -> Array:
    """Move the `wish` for the next controls along the normal, until it meets the efficiency.

    That is linearised at `x`. If `held`, the constraint binds, and an excess is given up too.
    With the multiplier this is gradient projection: Rosen, J. SIAM 9, 514 (1961).
    """
    along = REACH * size * normal / (jnp.abs(normal).max() + TINY)

    def halve(i: Array, t: Array) -> Array:
        expected = excess + (((wish + t * along).clip(-1, 1) - x) * normal).sum()
        return t + jnp.where(expected < MARGIN, 0.5, -0.5) * 0.5**i

    t = jax.lax.fori_loop(0, BISECTIONS, halve, jnp.zeros(()))
    return wish + jnp.where(held, t, t.clip(0)) * along
