"""The default sweep really learns the paper's two machines."""

import pytest

import qtmjax

pytestmark = pytest.mark.slow


# The summed returns are those of `optimize`. All seeds tried reach 0.98 and 0.998 of them.
@pytest.mark.parametrize(
    ("machine", "best"),
    [(qtmjax.QubitFridge(), 9.2399), (qtmjax.OscillatorEngine(), 7.5266)],
    ids=["qubit", "oscillator"],
)
def test_the_default_agent_learns_the_whole_front(machine, best):
    front = qtmjax.sweep(machine, progress=False)
    sac, refined = (sum(row.mean for row in front.summary(m)) / best for m in ("sac", "refined"))
    assert sac > 0.94 and refined > 0.99
    assert not front.run["warnings"]
    own = sum(point.policy_return for point in front.select("sac")) / best
    assert 0.8 < own < 1.05
