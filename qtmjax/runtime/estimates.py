"""What a sweep will take, in memory and in time, worked out before it starts."""

import functools
import itertools
import math
import statistics
import time

import jax
import jax.numpy as jnp

from qtmjax.agent.critics import networks_in_a_twin
from qtmjax.agent.settings import AgentSettings
from qtmjax.pipeline.settings import Settings
from qtmjax.pipeline.task import Task
from qtmjax.pipeline.training import BATCH_AXIS
from qtmjax.pipeline.workspace import Workspace, sizes
from qtmjax.problem import MEANS, ActionSpace
from qtmjax.runtime.devices import Layout

USUAL_SHARE_OF_PEAK = 0.4  # of the matmul rate, reached by the convolutional networks


def count(tree: object) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def parameter_counts(work: Workspace) -> dict[str, int]:
    """Return the sizes of the policy, of one critic network, and of any surrogate."""
    counts = {
        "policy": count(work.learned.policy.params),
        "critic": count(work.learned.critics.params[0][0]),
    }
    return counts | ({"filter": count(work.fit.surrogate.params)} if work.fit else {})


def _critics(s: AgentSettings) -> int:
    return s.twins * networks_in_a_twin(s, MEANS)


def replay_bytes(settings: Settings, weights: int) -> int:
    """The least that a task holds: each step's action and rewards, and a copy."""
    steps = settings.training.replay * sizes(settings, weights).environments
    return 4 * 2 * steps * (2 + MEANS)


def bytes_per_task(work: Workspace, settings: Settings, task: Task) -> float:
    """The state, a copy for checkpoints, and the activations of the largest stage."""
    s, size, space = settings.agent, settings.surrogate.size, task.space
    encoder = sum(channels * s.history // 2**i for i, channels in enumerate(s.blocks, 1))
    heads = space.contacts * (sum(s.critic_layers) + (size + MEANS) ** 2) + sum(s.policy_layers)
    update = s.batch * 3 * _critics(s) * (encoder + heads)
    maps = 6 * (size + MEANS) ** 2 + 4 * settings.surrogate.width
    longest = settings.measuring.longest_period
    search = max(settings.refinement.population * longest, 128 * settings.measuring.run_length // 3)
    batch = sizes(settings, len(task.c))
    copies = max(batch.batch, 0 if settings.training.on_surrogate else batch.environments)
    stepping = copies * task.step_bytes
    return 4 * 2 * count(work) + max(4 * update, 4 * search * maps if work.fit else 0, stepping)


def update_flops(settings: Settings, space: ActionSpace) -> float:
    """Count the matmuls of the networks in one update. A backward pass costs two forward ones."""
    s, f = settings.agent, settings.surrogate
    width = space.controls + (space.contacts if space.contacts > 1 else 0)
    encoder = sum(
        s.history // 2**i * (2 + (before != after)) * before * after
        for i, (before, after) in enumerate(itertools.pairwise((width, *s.blocks)), 1)
    )

    def dense(*layers: int) -> int:
        return sum(a * b for a, b in itertools.pairwise(layers))

    inputs = s.blocks[-1] if s.blocks else f.size
    policy, head = encoder + dense(inputs, *s.policy_layers), dense(inputs, *s.critic_layers)
    if s.critic == "model-based":
        step = dense(width, f.width, f.width, (f.size + MEANS) * (f.size + 1))
        products = 3 * policy + 2 * space.contacts * (step + s.twins * head) + 3 * s.twins * head
    else:
        products = 4 * policy + _critics(s) * (5 * encoder + (3 + 3 * space.contacts) * head)
    return 2.0 * s.batch * products


@functools.cache
def matmul_rate(*devices: jax.Device) -> float:
    """Measure the float32 operations a second of the devices together, on large products."""
    size = 1024 if devices[0].platform == "cpu" else 8192
    matrices = [jax.device_put(jnp.ones((size, size), jnp.float32), device) for device in devices]
    product, seconds = jax.jit(jnp.matmul), []
    for _ in range(8):
        start = time.perf_counter()
        jax.block_until_ready([product(a, a) for a in matrices])
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 * len(devices) / statistics.median(seconds[1:])


def training_seconds(layout: Layout, settings: Settings, space: ActionSpace) -> float:
    """Estimate the time for agents with a history encoder, whose matmuls outweigh all else."""
    here = layout.mesh.local_devices
    agents = layout.tasks_per_device * len(here) / layout.mesh.shape[BATCH_AXIS]
    flops = agents * settings.training.steps * update_flops(settings, space)
    return flops / (USUAL_SHARE_OF_PEAK * matmul_rate(*here))


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} seconds"
