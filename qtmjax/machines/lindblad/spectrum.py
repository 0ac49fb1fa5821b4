"""Reading a bath's spectrum at the transitions that couple, and nowhere else."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.machines import maps
from qtmjax.machines.linear.forms import called
from qtmjax.support.checks import InputError
from qtmjax.support.pytrees import library

JUST_ABOVE = 1e-8  # of the range of the energies
STRIDE = 16.0  # between the three frequencies from which a limit at ω = 0 is judged
SETTLED = 1e-3  # of the rate: a smaller change over such a stride may be round-off
SHRINKING = 0.95  # the changes on the way to a limit shrink by at least this factor a stride


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The user's function of one frequency, at the control `u`."""

    name: str
    function: Callable[[Any], Any]
    u: Any

    def rates(self, frequencies: Any, coupled: Any, needed: Any) -> Any:
        """Return the rate of each transition, which is 0 unless it is `coupled`.

        One that is not `needed` too is so weak that it may be round-off, and can do without a rate.
        """
        return self._checked(self._values(frequencies, coupled), frequencies, needed)

    def rates_down_to_zero(
        self, frequencies: Any, coupled: Any, needed: Any, temperature: float, width: Any
    ) -> Any:
        """Return the same, with the limit for ω → 0 where the function itself has no value."""
        xp, found = library(frequencies, coupled), self._values(frequencies, coupled)
        # ω / (1 - exp(-βω)) is nearest its limit at βω = √ε: below that, round-off takes over.
        epsilon = float(xp.finfo(frequencies.dtype).eps)
        small = epsilon**0.5 * temperature
        lacking = (frequencies < small) & ~xp.isfinite(found)
        if xp is np and not lacking.any():
            return self._checked(found, frequencies, needed)
        nearer = xp.where(width > 0, xp.minimum(small, epsilon ** (1 / 3) * width), small)
        asked = (
            xp.stack([nearer, small + 0 * nearer])[:, None] * STRIDE ** xp.arange(3)[None]
        ).ravel()
        closest, fallback = self._values(asked, xp.ones(6, bool)).reshape(2, 3)
        near, further, furthest = xp.where(xp.isfinite(closest).all(), closest, fallback)
        diverges = near - further > xp.maximum(SETTLED * near, SHRINKING * (further - furthest))
        if xp is np and diverges and (lacking & needed).any():
            raise InputError(
                f"{self.name} diverges as ω → 0, and at u = {self.u} the coupling dephases, or "
                "joins levels of one energy; give it a finite value at ω = 0, which is that rate"
            )
        found = xp.where(lacking, xp.where(diverges, xp.inf, near), found)
        return self._checked(found, frequencies, needed)

    def step_at_zero(self, width: float) -> float:
        """Return how far its value at ω = 0 lies from those just above, or NaN if it lacks one."""
        own, above = self._values(np.array([0, JUST_ABOVE * width]), np.ones(2, bool))
        return float(abs(own - above))

    def _values(self, frequencies: Any, wanted: Any) -> Any:
        """Give NaN where the function fails."""
        if library(frequencies, wanted) is jnp:
            return jnp.where(wanted, jax.vmap(lambda w: self.function(w) + 0.0 * w)(frequencies), 0)
        distinct, places = np.unique(frequencies[wanted], return_inverse=True)
        values, found = np.full(len(distinct), np.nan), np.zeros(len(frequencies))
        for i, frequency in enumerate(distinct):
            with contextlib.suppress(InputError):
                values[i] = self._value(frequency)
        found[wanted] = values[places]
        return found

    def _value(self, frequency: np.float64) -> float:
        with maps.on_the_host():
            found = np.asarray(called(self.name, self.function, frequency, "ω"))
        if found.size != 1 or found.dtype.kind not in "biufc" or abs(found.imag) > 0:
            raise InputError(f"{self.name} must give one real rate for one ω, got {found!r:.60}")
        return float(found.real.item())

    def _checked(self, rates: Any, frequencies: Any, needed: Any) -> Any:
        xp = library(rates, needed)
        good = xp.isfinite(rates) & (rates >= 0)
        for i in np.flatnonzero(needed & ~good)[:1] if xp is np else ():
            raise InputError(
                f"{self.name} must give a finite rate that is not negative, got "
                f"{self._value(frequencies[i]):g} at ω = {frequencies[i]:g}, for u = {self.u}"
            )
        return xp.where(good, rates, xp.where(needed, xp.nan, 0))
