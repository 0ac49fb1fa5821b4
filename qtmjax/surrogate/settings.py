"""The settings of the surrogate, and of measuring. docs/settings.md explains each."""

import dataclasses

from qtmjax.nn.settings import Optimizer
from qtmjax.support import defaults
from qtmjax.support.checks import InputError
from qtmjax.support.options import Table, option

RUN_BLOCK = 64  # runs are whole numbers of these, so that the default window divides them
USUAL_BATCH = 1024  # readings in a step of the fit
MOST_PERIOD = 2048  # a search holds a cycle of every period, so its memory grows as the square


@dataclasses.dataclass(frozen=True)
class SurrogateSettings(Table):
    size: int = option(6, least=1, most=64)
    width: int = option(32, least=1, most=1024)
    optimizer: Optimizer = "soap"
    learning_rate: float = option(0.007, above=0)
    weight_decay: float = option(0.0, least=0, most=1)
    steps: int = option(6144, least=1)
    window: int = option(RUN_BLOCK, least=1)
    batch: int = option(USUAL_BATCH, least=1, most=2**20)
    parallel: bool = False
    refit: int = option(128, least=0)
    tiled: bool = True


@dataclasses.dataclass(frozen=True)
class MeasuringSettings(Table):
    """Runs of fixed actions on the machine: random ones to explore it, and cycles to judge them."""

    hold: int = option(1, least=1, most=2**16)
    exploration_runs: int = option(256, least=0, most=2**20)
    run_length: int = option(512, least=RUN_BLOCK, most=2**16)
    longest_period: int = option(defaults.LONGEST_PERIOD, least=4, most=MOST_PERIOD)
    candidates: int = option(8, least=2, most=2048)
    repeats: int = option(1, least=1, most=1024)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.run_length % RUN_BLOCK or self.run_length < 4 * self.longest_period:
            raise InputError(
                f"run_length must be a multiple of {RUN_BLOCK} and at least 4 times "
                f"longest_period, got {self.run_length} and {self.longest_period}"
            )
