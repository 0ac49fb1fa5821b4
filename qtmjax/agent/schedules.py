"""What changes as training goes on. `progress` runs from 0 to 1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtmjax.settings.agent import ScheduleSettings


def weights(settings: ScheduleSettings, final: Array, progress: Array) -> Array:
    """Lower c along a Fermi function from 1, where doing nothing is least tempting."""
    share = jax.nn.sigmoid((settings.c_mean - progress) / settings.c_decay)
    return jnp.where(settings.c_mean > 0, final + (1 - final) * share, final)


def entropies(settings: ScheduleSettings, controls: int, progress: Array) -> tuple[Array, Array]:
    """Return the target entropies of the controls, together, and of the bath."""

    def decaying(start: float, end: float, decay: float) -> Array:
        return end + (start - end) * jnp.exp(-progress / decay)

    s = settings
    control = decaying(s.control_entropy_start, s.control_entropy_end, s.control_entropy_decay)
    bath = decaying(s.bath_entropy_start, s.bath_entropy_end, s.bath_entropy_decay)
    return controls * control, bath
