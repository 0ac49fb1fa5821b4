"""What several test files share."""

import errno
import os
import sys
import tomllib
from pathlib import Path
from typing import ClassVar

import jax
import numpy as np

import qtmjax
from qtmjax.settings import presets
from qtmjax.simulator.agents import Agents
from qtmjax.simulator.assignments import tasks_of
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.storage import migration

ROOT = Path(__file__).parents[1]
SMALL_FILE = ROOT / "tests" / "small.toml"
SMALL = tomllib.loads(SMALL_FILE.read_text())
SMALL_SWEEP = ["sweep", "two-level-engine", "--c", "0", "0.8", "1", "--config", str(SMALL_FILE)]
COMMAND = [sys.executable, "-m", "qtmjax"]

# The paper's method at a toy size.
TINY_PAPER = {
    "training": {
        "steps": 40,
        "first_update": 10,
        "random_steps": 15,
        "update_every": 10,
        "replay": 32,
    },
    "agent": {
        "channels": [3, 3],
        "policy_layers": [8],
        "critic_layers": [8],
        "batch": 6,
    },
    "measuring": {"run_length": 64, "longest_period": 4, "candidates": 2},
}

TWO_LEVEL_OPTIMUM = 0.00909964  # the most power at dt = 0.5


def tiny_paper(switchable, **agent):
    return TINY_PAPER | {"agent": TINY_PAPER["agent"] | {"bath_minimum": int(switchable)} | agent}


def small(**tables):
    """Return the small settings, with changes to some of their tables."""
    return presets.merged(SMALL, tables)


def given_settings(request):
    """Return those that the user gave to a stored sweep, as far as they still exist."""
    tables = migration.still_settings(request["settings"])
    return {
        table: {name: v for name, v in values.items() if f"{table}.{name}" in request["given"]}
        for table, values in tables.items()
    }


def trainer_for(machine, grid=None, devices=None, **options):
    """Return the trainer of a sweep with these options, as its training begins."""
    request = Request.checked(machine, grid or {}, **options)
    inquiries = prepared(request)[1]
    for each in () if request.settings.agent.is_the_papers else inquiries:
        each.identify()
    agents = Agents(request, inquiries, jax.devices()[:devices])
    agents.trainer.use(tasks_of(agents.assigned, agents.settings, agents.order), agents.settings)
    return agents.trainer


def random_cycle(machine, steps, seed):
    """Return a cycle that touches both baths, where that is a choice."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(machine.u_min, machine.u_max, (steps, *machine.control_shape))
    bath = ["hot", "cold", *rng.choice(["hot", "cold", "none"], steps)][:steps]
    return qtmjax.Cycle(u, bath if machine.switchable else None)


class TwoLevelApparatus:
    """The two-level engine in NumPy, as a laboratory would offer it."""

    terms: ClassVar = {
        "mode": "engine",
        "switchable": True,
        "beta_hot": 1,
        "beta_cold": 2,
        "u_min": 0.3,
        "u_max": 1,
        "dt": 0.5,
    }

    def __init__(self, dt=0.5):
        self.excited, self.dt = 0.5, dt

    def step(self, action):
        assert 0.3 - 1e-12 <= action.u <= 1
        if action.bath == "none":
            return 0.0, 0.0
        gap, beta = 2.5 * action.u, {"hot": 1, "cold": 2}[action.bath]
        change = (1 / (1 + np.exp(beta * gap)) - self.excited) * (1 - np.exp(-self.dt))
        self.excited += change
        flux = gap * change / self.dt
        return (flux, 0.0) if action.bath == "hot" else (0.0, flux)

    def play(self, run):
        """Return each bath's heat fluxes during a run."""
        return np.transpose(list(map(self.step, map(qtmjax.Action, run.u, run.bath))))


def open_on_windows(monkeypatch, path):
    def guarded(real):
        def call(*paths, **options):
            if path in map(Path, paths):
                raise PermissionError(errno.EACCES, "used by another process", str(path))
            return real(*paths, **options)

        return call

    for name in ("unlink", "replace", "rename"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
