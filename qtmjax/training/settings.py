"""All the settings of a sweep. The defaults are the `quick` preset."""

import dataclasses

from qtmjax.agent.settings import AgentSettings, ScheduleSettings
from qtmjax.probing.settings import FilterSettings, MeasuringSettings
from qtmjax.support.checks import InputError
from qtmjax.support.options import Table, option


@dataclasses.dataclass(frozen=True)
class TrainingSettings(Table):
    steps: int = option(15_000, least=2)
    environments: int = option(4, least=1, most=2**20)
    rehearse: bool = True
    replay: int = option(4096, least=2)
    random_steps: int = option(0, least=0)
    roaming: float = option(0.4, least=0, most=1)
    restarts: float = option(0.02, least=0, most=1)
    first_update: int = option(500, least=1)
    update_every: int = option(1, least=1)
    chunk: int = option(1000, least=1)
    fixed_loops: bool = False
    trials: int = option(1, least=1)
    goal: float = option(0.94, least=0, most=1)
    budget: float = option(4.0, least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps <= self.first_update:  # so that even a brief training makes some updates
            object.__setattr__(self, "first_update", self.steps // 2)


@dataclasses.dataclass(frozen=True)
class RefinementSettings(Table):
    rounds: int = option(3, least=0)
    generations: int = option(12, least=1)
    population: int = option(128, least=1, most=2**20)
    climb_steps: int = option(40, least=1)
    newcomers: float = option(0.1, least=0, most=1)


@dataclasses.dataclass(frozen=True)
class Settings(Table):
    training: TrainingSettings = dataclasses.field(default_factory=TrainingSettings)
    agent: AgentSettings = dataclasses.field(default_factory=AgentSettings)
    schedule: ScheduleSettings = dataclasses.field(default_factory=ScheduleSettings)
    filter: FilterSettings = dataclasses.field(default_factory=FilterSettings)
    measuring: MeasuringSettings = dataclasses.field(default_factory=MeasuringSettings)
    refinement: RefinementSettings = dataclasses.field(default_factory=RefinementSettings)

    def __post_init__(self) -> None:
        t = self.training
        if self.agent.memory != "filter" and (t.rehearse or self.refinement.rounds):
            raise InputError(
                f"memory {self.agent.memory!r} has no filter, so it needs rehearse = false in "
                "[training] and rounds = 0 in [refinement]"
            )
        if self.agent.memory != "history" and not self.measuring.exploration_runs:
            raise InputError(f"memory {self.agent.memory!r} needs exploration_runs above 0")
        if min(t.first_update, t.replay) < self.agent.n_step:
            raise InputError(
                f"steps, first_update and replay are too few for n_step {self.agent.n_step}"
            )

        if t.restarts and t.rehearse and self.agent.critic != "lookahead":
            raise InputError("restarts must be 0 in a rehearsal, unless the critic is 'lookahead'")
        if self.measuring.run_length % self.filter.window:
            raise InputError(f"window must divide run_length, {self.measuring.run_length}")
        if t.chunk % t.update_every:
            raise InputError(f"chunk must be a multiple of update_every, {t.update_every}")

    @property
    def refits(self) -> bool:
        """Whether the filter goes on learning from the agent's own steps on the machine."""
        return self.agent.critic == "lookahead" and not self.training.rehearse

    @property
    def method(self) -> str:
        """The label of the agent's cycles."""
        return "sac-state" if self.agent.memory == "state" else "sac"
