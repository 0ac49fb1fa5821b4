"""One update at the paper's size, against the same networks and losses in eager PyTorch.

The PyTorch version is written from the paper with care: it encodes each state once for each
network, takes no gradient that it does not need, and uses the fused Adam.
"""

import copy
import itertools
from collections.abc import Callable

import jax
import torch
from torch import Tensor, nn
from torch.nn import functional

from experiments.benchmarks.timing import race
from experiments.common import MACHINES
from qtmjax.agent.paper import critics_in_a_twin
from qtmjax.api import bench
from qtmjax.cli import process
from qtmjax.problem import action_space
from qtmjax.settings.agent import AgentSettings
from qtmjax.training import estimates


class Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.convolution = nn.Conv1d(before, after, 2, stride=2)
        self.skip = nn.Conv1d(before, after, 1) if before != after else nn.Identity()

    def forward(self, series: Tensor) -> Tensor:
        return self.convolution(series).relu() + self.skip(functional.avg_pool1d(series, 2))


class Network(nn.Module):
    def __init__(self, channels: tuple[int, ...], extra: int, layers: tuple[int, ...]) -> None:
        super().__init__()
        self.encode = nn.Sequential(
            *itertools.starmap(Block, itertools.pairwise(channels)), nn.Flatten()
        )
        sizes = itertools.pairwise((channels[-1] + extra, *layers))
        self.head = nn.Sequential(
            *[m for size in sizes for m in (nn.Linear(*size), nn.ReLU())][:-1]
        )

    def forward(self, code: Tensor, extra: Tensor) -> Tensor:
        return self.head(torch.cat([code, extra], -1))


def torch_update(s: AgentSettings, baths: int) -> tuple[Callable[[], None], dict[str, int]]:
    """Return a function that makes one update on a random batch, and the parameter counts."""
    width, objectives = 1 + baths * (baths > 1), critics_in_a_twin(baths, 2)
    channels = width, *s.channels
    policy = Network(channels, width, (*s.policy_layers, baths * (2 + (baths > 1))))
    critics = nn.ModuleList(
        Network(channels, 1, (*s.critic_layers, baths)) for _ in range(2 * objectives)
    )
    targets = copy.deepcopy(critics).requires_grad_(False)
    for_policy, for_critics = (
        torch.optim.Adam(m.parameters(), 3e-4, fused=True) for m in (policy, critics)
    )
    alpha = torch.full((2,), 5.0)
    series, u, rewards = (
        torch.randn(s.batch, width, s.history + 1),
        torch.rand(s.batch, 1),
        torch.randn(objectives, s.batch),
    )
    state, later = series[..., :-1].contiguous(), series[..., 1:].contiguous()
    bath = torch.randint(baths, (s.batch,))

    def soft_values(state: Tensor, networks: nn.ModuleList) -> tuple[Tensor, Tensor, Tensor]:
        out = policy(policy.encode(state), state[..., -1]).view(s.batch, baths, -1)
        log_pi, log_std = out[..., 2:].sum(-1).log_softmax(-1), out[..., 1].clamp(-20, 2)
        noise = torch.randn_like(log_std)
        raw = out[..., 0] + log_std.exp() * noise
        log_density = -(noise**2) / 2 - log_std - 2 * (0.693 - raw - functional.softplus(-2 * raw))
        with torch.no_grad():
            codes = [n.encode(state)[:, None].expand(-1, baths, -1) for n in networks]
        q = [
            n(code, raw.tanh()[..., None]).diagonal(0, 1, 2)
            for n, code in zip(networks, codes, strict=True)
        ]
        entropies = -(log_pi.exp() * torch.stack([log_density, log_pi])).sum(-1)
        return torch.stack(q).view(2, objectives, s.batch, baths), log_pi.exp(), entropies

    def update() -> None:
        with torch.no_grad():
            q, pi, entropies = soft_values(later, targets)
            goal = rewards + s.discount * ((pi * q.amin(0)).sum(-1) + alpha @ entropies)
        q = torch.stack([n(n.encode(state), u).gather(1, bath[:, None]) for n in critics])
        for_critics.zero_grad()
        ((q.view(2, objectives, -1) - goal) ** 2).mean(-1).sum().backward()
        for_critics.step()

        critics.requires_grad_(False)
        q, pi, entropies = soft_values(state, critics)
        for_policy.zero_grad()
        (-((pi * q.mean(1).amin(0)).sum(-1) + alpha @ entropies).mean()).backward()
        for_policy.step()
        critics.requires_grad_(True)

        with torch.no_grad():
            alpha.sub_(1e-3 * entropies.mean(1)).clamp_(min=1e-6)
            for old, new in zip(targets.parameters(), critics.parameters(), strict=True):
                old.lerp_(new, 1 - s.polyak)

    counts = (sum(p.numel() for p in network.parameters()) for network in (policy, critics[0]))
    return update, dict(zip(("policy", "critic"), counts, strict=True))


if __name__ == "__main__":
    process.use_cores(large=True)
    cores = jax.devices("cpu")
    for machine in MACHINES:
        trainer, train, updates = bench.updater(machine, "paper", cores)
        theirs, counts = torch_update(trainer.settings.agent, machine.contacts)
        assert counts == estimates.parameter_counts(trainer.shapes)
        rates = race(
            f"{machine.name}: updates a second",
            {"qtmjax": (train, updates), "PyTorch": (theirs, 1)},
        )
        peak = estimates.matmul_rate(*cores)
        limit = peak / estimates.update_flops(trainer.settings, action_space(machine))
        print(
            f"\n{limit / rates['qtmjax']:.2f} times the matmul limit, at {peak / 1e9:.0f} GFLOP/s"
        )
