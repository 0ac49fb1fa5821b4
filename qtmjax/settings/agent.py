"""The agent's settings. The defaults are the `quick` preset; docs/settings.md explains each."""

import dataclasses
from typing import Literal

from qtmjax.support import defaults
from qtmjax.support.checks import InputError
from qtmjax.support.options import Table, option

Activation = Literal["relu", "silu", "tanh"]
Optimizer = Literal["soap", "soap-matmul", "adam"]


@dataclasses.dataclass(frozen=True)
class AgentSettings(Table):
    observation: Literal["latent", "history", "state"] = "latent"
    history: int = option(defaults.HISTORY, least=2, most=4096)
    channels: tuple[int, ...] = option((64, 64, 64, 128, 128, 128, 128), least=1, most=4096)
    policy_layers: tuple[int, ...] = option((64, 64), least=1, most=8192)
    policy_activation: Activation = "relu"
    critic: Literal["model-based", "joint", "separate", "weighted"] = "model-based"
    critic_layers: tuple[int, ...] = option((48, 48), least=1, most=8192)
    critic_activation: Activation = "silu"
    twins: int = option(2, least=1, most=2)
    shared: bool = True
    sampled_actions: int = option(1, least=0, most=256)
    gradient_weight: float = option(1.0, least=0)
    norm_penalty: float = option(10.0, least=0)
    shaping: bool = False
    n_step: int = option(1, least=1, most=64)
    batch: int = option(128, least=1, most=2**20)
    optimizer: Optimizer = "soap"
    learning_rate: float = option(0.015, above=0)
    final_rate: float = option(0.02, least=0, most=1)
    discount: float = option(1.0, least=0, most=1)
    centring: float = option(0.1, least=0, most=1)
    polyak: float = option(0.95, least=0, most=1)
    averaging: float = option(0.997, least=0, most=1)
    huber: bool = True
    temperature_rule: Literal["adam", "sgd"] = "adam"
    temperature_start: float = option(0.5, above=0)
    temperature_rate: float = option(0.01, least=0)
    temperature_floor: float = option(1e-6, above=0)
    bath_temperature_floor: float = option(0.02, above=0)
    bath_penalty: float = option(0.0, least=0)
    bath_minimum: int = option(0, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.observation == "history" and self.history != 2 ** len(self.channels):
            raise InputError(
                f"each of the {len(self.channels)} channels halves the history, so history must "
                f"be {2 ** len(self.channels)}, got {self.history}"
            )
        if self.critic == "model-based" and (
            self.observation != "latent" or self.shaping or self.n_step > 1
        ):
            raise InputError(
                "critic 'model-based' needs observation 'latent', no shaping and n_step 1; "
                "critic 'joint' takes any"
            )
        if self.bath_minimum and (
            self.critic == "model-based" or 2 * self.bath_minimum > self.history
        ):
            raise InputError(
                "bath_minimum needs a critic other than 'model-based', and twice the history"
            )

    @property
    def blocks(self) -> tuple[int, ...]:
        """The channels of the convolution blocks in use."""
        return self.channels if self.observation == "history" else ()

    @property
    def length(self) -> int:
        """The number of past actions that the networks may see."""
        return self.history if self.observation == "history" else 1


@dataclasses.dataclass(frozen=True)
class ScheduleSettings(Table):
    """Times are fractions of the run, so they follow the number of steps."""

    entropy_of: Literal["scaled", "u"] = "scaled"
    control_entropy_start: float = -0.7
    control_entropy_end: float = -5.0
    control_entropy_decay: float = option(0.3, above=0)
    bath_entropy_start: float = option(0.95, least=0)
    bath_entropy_end: float = option(0.03, least=0)
    bath_entropy_decay: float = option(0.3, above=0)
    lower_c: bool = False
    c_start: float = option(1.0, least=0, most=1)
    c_mean: float = 0.34
    c_decay: float = option(0.04, above=0)
