import jax
import pytest

from qtmjax import InputError
from qtmjax.support import host_memory
from qtmjax.training.devices import Layout

LIMIT = 200_000_000
HOSTS = {
    "slurm, version 2": (
        "0::/slurmstepd.scope/job_7/step_0/user/task_0\n",
        {
            "slurmstepd.scope/job_7/step_0/user/task_0/memory.max": "max",
            "slurmstepd.scope/job_7/step_0/memory.max": 2 * LIMIT,
            "slurmstepd.scope/job_7/memory.max": LIMIT,
            "slurmstepd.scope/job_8/memory.max": LIMIT // 2,
        },
    ),
    "slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/\n",
        {
            "memory/slurm/uid_1/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes": LIMIT,
            "memory/other/memory.limit_in_bytes": LIMIT // 2,
        },
    ),
    "container, version 2": ("0::/\n", {"memory.max": LIMIT}),
    "container, version 1": ("4:memory:/docker/1f\n", {"memory/memory.limit_in_bytes": LIMIT}),
}


@pytest.mark.parametrize("host", HOSTS)
def test_a_sweep_must_fit_the_tightest_limit_above_the_process(host, tmp_path, monkeypatch):
    memberships, limits = HOSTS[host]
    (tmp_path / "cgroup").write_text(memberships)
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(host_memory, "MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(host_memory, "GROUPS", tmp_path)
    layout = Layout.of(jax.devices()[:1], tasks=1)
    layout.require_memory(LIMIT)
    with pytest.raises(InputError, match=r"has 0\.2 GB"):
        layout.require_memory(LIMIT + 1)


def test_without_control_groups_the_limit_is_the_hosts(tmp_path, monkeypatch):
    monkeypatch.setattr(host_memory, "MEMBERSHIPS", tmp_path / "missing")
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 1000}.get)
    assert host_memory.limit() == 4_096_000
