"""Several virtual devices and several hosts, each in processes of their own."""

import json
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

import qtmjax
from qtmjax.problem import action_space
from qtmjax.settings.presets import settings_for
from qtmjax.settings.tables import entries
from qtmjax.training import devices, estimates
from tests.support import COMMAND, small, tiny_paper

AGREEMENT = """
import jax, numpy as np, qtmjax
from tests.support import tiny_paper, trainer_for

def learned(devices, seeds, mesh):
    machine = qtmjax.TwoLevelEngine()
    settings = tiny_paper(True)
    options = dict(c=1, seeds=seeds, preset="paper", settings=settings)
    trainer = trainer_for(machine, devices=devices, **options)
    assert trainer.layout.mesh.devices.shape == mesh
    trainer.start()
    for first in (0, 10, 20):
        trainer.train(first)
    return trainer.state.learned

# Three seeds on four pairs of devices: one pair is spare, and each pair divides its batches.
alone, spread = learned(1, 3, (1, 1)), learned(8, 3, (4, 2))
assert np.ptp(alone.temperatures[:, 0, 0]) > 1e-5
for a, b in zip(jax.tree.leaves(alone), jax.tree.leaves(spread), strict=True):
    np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-5)
"""


@pytest.mark.slow
def test_dividing_seeds_and_batches_among_devices_changes_nothing():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8"}
    done = subprocess.run(
        [sys.executable, "-c", AGREEMENT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="JAX joins CPU processes on Linux only")
@pytest.mark.parametrize(
    ("flags", "tables"),
    [
        (["--preset", "paper"], tiny_paper(True)),
        pytest.param([], small(training={"steps": 200}), marks=pytest.mark.release),
    ],
    ids=["paper", "quick"],
)
def test_two_hosts_share_three_seeds_and_one_writes(flags, tables, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [*COMMAND, "sweep", "two-level-engine", *flags, "--c", "1", "--seeds", "3"]
    command += [f"--set={entry}={value}" for entry, value in entries(tables).items()]
    command += ["--coordinator", f"127.0.0.1:{port}", "--hosts", "2", "--checkpoint-every", "0"]
    hosts = [
        subprocess.Popen(
            [*command, "--host-index", str(i), "--out", tmp_path / str(i)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for i in range(2)
    ]
    try:
        (leader, said), (follower, _) = (host.communicate(timeout=400) for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], said
    assert "on 2 hosts" in said
    assert "Results are in" in leader
    assert "Results are in" not in follower
    assert not (tmp_path / "1").exists()
    stored = json.loads((tmp_path / "0" / "cycles.json").read_text())
    found = [(entry["method"], entry["seed"]) for entry in stored["cycles"] + stored["unscored"]]
    methods = ["sac"] if flags else ["refined", "sac"]
    assert sorted(found) == [(method, seed) for method in methods for seed in range(3)]


def accelerators(count, hosts=1):
    return [SimpleNamespace(platform="gpu", process_index=i % hosts) for i in range(count)]


@pytest.mark.parametrize(
    ("preset", "tasks", "hosts", "used"),
    [
        ("wide", 1, 1, 1),
        ("wide", 3, 1, 3),
        ("wide", 20, 1, 8),
        ("paper", 1, 1, 8),
        ("paper", 3, 1, 6),
        ("wide", 1, 2, 8),
    ],
)
def test_only_a_large_agent_divides_its_batch_among_accelerators(preset, tasks, hosts, used):
    space = action_space(qtmjax.QubitFridge())
    flops = estimates.update_flops(settings_for(preset, False), space)
    assert len(devices.helpful(accelerators(8, hosts), tasks, flops)) == used
