"""The choices that the settings of any network offer."""

from typing import Literal

Activation = Literal["relu", "silu", "tanh"]
Optimizer = Literal["soap", "soap-matmul", "adam"]
