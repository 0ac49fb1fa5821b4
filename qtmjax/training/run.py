"""The whole state of one run: one machine, one seed, and the weights that share its agent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax import pytrees
from qtmjax.agent import filter as filtering
from qtmjax.agent.actor import Actor
from qtmjax.agent.filter import Fit, Runs
from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Ring, empty_ring
from qtmjax.agent.sac import SAC, Learned
from qtmjax.agent.space import ActionSpace, neutral
from qtmjax.agent.survey import Waves
from qtmjax.machines.noisy import Noisy
from qtmjax.periodic import candidates, search
from qtmjax.periodic.candidates import Candidate
from qtmjax.terms import Terms
from qtmjax.training import black_box
from qtmjax.training.settings import Settings

PURPOSES = (
    "filter", "agent", "explore", "measure", "fit", "calibrate", "wander", "act", "step", "restart",
    "replay", "draw", "rollout", "search", "rivals",
)  # fmt: skip
FEWEST_RUNS = 16  # measured at a time, however few the weights
RECENT_BATCHES = 2  # of measured cycles, kept on the tape for refitting


def _register_settings() -> None:
    """Sizes and choices are static. Rates and counts of steps are traced, and compile nothing."""
    counts = {
        "steps",
        "random_steps",
        "first_update",
        "rounds",
        "generations",
        "chunk",
        "refit",
        "trials",
    }
    for table in Settings.__annotations__.values():
        kinds = table.__annotations__
        pytrees.register(table, [n for n in kinds if kinds[n] is not float and n not in counts])
    pytrees.register(Settings)


_register_settings()


@dataclasses.dataclass(frozen=True)
class Task:
    """What a run is asked to do. Nothing in it has a physical unit."""

    space: ActionSpace
    c: Any  # the weights, in an array
    seed: Any
    scales: Any  # p0 and sigma0; NaN where they are still to be measured
    stretch: Any  # log |du / dx|, for the paper's entropies
    device: Noisy | None = None  # in its own units; absent when the machine is outside JAX
    waves: Waves | None = None  # the best that a survey measured, for each weight

    @classmethod
    def of(cls, terms: Terms, c: Any, seed: int, **known: Any) -> "Task":
        stretch = np.log(np.subtract(terms.u_max, terms.u_min) / 2).sum()
        scales = np.array([terms.p0, terms.sigma0], float) / black_box.units(terms)
        return cls(black_box.action_space(terms), np.array(c), seed, scales, stretch, **known)

    def in_float32(self) -> "Task":
        """Return the task as host arrays of the types that compiled stages take."""
        return dataclasses.replace(pytrees.with_floats(self, np.float32), seed=np.uint32(self.seed))

    def key(self, purpose: str, position: Array | int = 0) -> Array:
        """Return a key that depends only on the seed and on where in the run it is used.

        Threefry only needs its keys to differ. Each `split` or `fold_in` would be one more loop to
        compile and to run.
        """
        words = self.seed, position * len(PURPOSES) + PURPOSES.index(purpose)
        data = jnp.stack([jnp.asarray(word).astype(jnp.uint32) for word in words])
        return random.wrap_key_data(data, impl="threefry2x32")


pytrees.register(Task, static=("space",))


class World(NamedTuple):
    """The environments, and what the agent remembers of them."""

    hidden: Float[Array, "environments n"] | None  # the machines' states; absent in a rehearsal
    ring: Ring
    running_mean: Float[Array, "environments 2"]  # of (P, -Σ)


class Kept(NamedTuple):
    """The policy whose periods measured best, over all the weights together."""

    memory: Memory
    policy: Any
    worth: Array


class Run(NamedTuple):
    probes: Candidate  # the cycles being measured
    latest: Runs  # the runs being measured
    tape: Runs  # the exploration, then the most recent cycles
    fit: Fit | None
    memory: Memory
    learned: Learned
    world: World
    kept: Kept
    agent_cycles: Candidate
    agent_objectives: Float[Array, "weights 2"]  # as those cycles measured; -inf until they have
    refined_cycles: Candidate
    refined_objectives: Float[Array, "weights 2"]
    archive: search.Archive | None


class Sizes(NamedTuple):
    tries: int  # runs for each weight in a batch of measurements
    batch: int
    exploration_batches: int
    environments: int


def sizes(settings: Settings, weights: int) -> Sizes:
    m = settings.measuring
    tries = min(max(m.tries, -(-FEWEST_RUNS // weights)), m.longest_period)
    batches = -(-m.exploration_runs // (tries * weights))
    return Sizes(tries, tries * weights, batches, settings.training.environments * weights)


def capacity(settings: Settings, replay: int) -> int:
    """Return the slots of a ring that holds `replay` steps, and the history before the first."""
    return replay + settings.agent.history + 2


def new_world(task: Task, memory: Memory, copies: int, slots: int, *, rehearse: bool) -> World:
    hidden = None if rehearse or task.device is None else black_box.start(task.device, copies)
    shows_state = hidden is not None and memory.filter is None and memory.centre.size > 0
    start = memory.centre if hidden is None else 0 * memory.centre  # where the fit puts a machine's
    states = hidden if shows_state else jnp.tile(start, (copies, 1))
    assert states is not None
    return World(hidden, empty_ring(task.space, slots, states), jnp.zeros((copies, 2)))


def training_world(task: Task, settings: Settings, memory: Memory) -> World:
    t = settings.training
    copies = sizes(settings, len(task.c)).environments
    return new_world(task, memory, copies, capacity(settings, t.replay), rehearse=t.rehearse)


def new_run(task: Task, settings: Settings) -> Run:
    weights, space, m = len(task.c), task.space, settings.measuring
    size, fit, width = sizes(settings, weights), None, 0
    if settings.agent.memory == "filter":
        fit = filtering.unfitted(task.key("filter"), space, settings.filter)
        width = settings.filter.size
    elif settings.agent.memory == "state":
        assert task.device is not None
        width = task.device.machine.state_size
    scales = jnp.asarray(task.scales)
    memory = Memory(
        fit.filter if fit else None, jnp.zeros(width), jnp.eye(width), scales, scales, jnp.ones(())
    )

    def unmeasured(runs: int) -> Runs:
        return Runs(neutral(space, m.run_length, runs), jnp.full((m.run_length, runs, 2), jnp.nan))

    def blank(count: int) -> Candidate:
        return candidates.blank((count,), m.longest_period, space.controls)

    learned = SAC(Actor(settings.agent, space, memory)).init(task.key("agent"), weights)
    run = Run(
        probes=blank(size.batch),
        latest=unmeasured(size.batch),
        tape=unmeasured((size.exploration_batches + RECENT_BATCHES) * size.batch),
        fit=fit,
        memory=memory,
        learned=learned,
        world=training_world(task, settings, memory),
        kept=Kept(memory, learned.average_policy, jnp.array(-jnp.inf)),
        agent_cycles=blank(weights),
        agent_objectives=jnp.full((weights, 2), -jnp.inf),
        refined_cycles=blank(weights),
        refined_objectives=jnp.full((weights, 2), -jnp.inf),
        archive=search.empty_archive(weights, m.longest_period, space.controls) if fit else None,
    )
    return strongly_typed(run)


def carried_over(old: Run, new: Run, new_agent: bool) -> Run:
    """Return new runs with the measurements and cycles of the old, and all else that still fits."""

    def pasted(small: np.ndarray, large: np.ndarray) -> np.ndarray:
        large[tuple(map(slice, small.shape))] = small
        return large

    def fits(name: str) -> bool:
        shapes = (jax.tree.map(np.shape, getattr(run, name)) for run in (old, new))
        return jax.tree.flatten(next(shapes)) == jax.tree.flatten(next(shapes))

    kept = {name: getattr(old, name) for name in Run._fields if fits(name)}
    for name in ("probes", "agent_cycles", "refined_cycles", "archive"):
        kept[name] = jax.tree.map(pasted, getattr(old, name), getattr(new, name))
    if new_agent:
        kept["learned"] = new.learned
    return new._replace(**kept)


def strongly_typed(run: Run) -> Run:
    """Drop weak types, which would make the same stage compile twice."""
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), run)
