"""The noise of the heat that makes up the power: all heats in an engine, and else the target's.

An engine's own energy is bounded, so in the long run its work fluctuates as that sum does.
"""

from typing import Any, NamedTuple

from qtmjax.support.checks import InputError


class NoVarianceError(InputError):
    """The power has no variance, for the reason that is the message."""


class Noise(NamedTuple):
    """How the heat counted in a step fluctuates. Both are quadratic in the state before it."""

    covariance: Any  # with each observable whose mean is a number of the state, at the end
    variance: Any
