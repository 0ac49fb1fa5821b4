"""The benchmark for accelerators, on a CPU and at a small size."""

import pytest

from experiments.benchmarks import accelerator
from tests.support import SMALL_FILE


def run(tmp_path, config, *flags):
    (tmp_path / "c.toml").write_text(config)
    out, machine = tmp_path / "report.md", ["--machines", "two-level-engine"]
    code = accelerator.main(
        ["--out", str(out), "--config", str(tmp_path / "c.toml"), *machine, *flags]
    )
    return code, out.read_text()


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.xdist_group("small")
def test_it_compares_returns_and_times_each_program(small_run, tmp_path):
    config = SMALL_FILE.read_text() + "[sweep]\nc = [0, 0.8, 1]\n"
    code, report = run(tmp_path, config, "--parts", "seeds", "programs", "--seeds", "1")
    assert code == 0, report
    assert report.count("1.000, worst 1.000") == 2  # the device is the CPU itself
    assert all(f"| {name} |" in report for name in ("start", "train", "all"))


@pytest.mark.slow
def test_a_part_that_fails_costs_only_itself(tmp_path):
    code, report = run(tmp_path, "[agent]\nbatch = 0", "--parts", "sweeps", "propagators")
    assert code == 1
    assert report.index("batch must be") < report.index("| two-level-engine | 10000 |")
