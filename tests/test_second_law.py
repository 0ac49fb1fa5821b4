import numpy as np
import pytest
from scipy.special import expit

import qtmjax
from qtmjax import second_law

ENGINE, CYCLE = qtmjax.TwoLevelEngine(), qtmjax.Cycle([2.0, 0.7], ["hot", "cold"])


@pytest.fixture(scope="module")
def too_cold():
    """Its cold bath is at beta = 4, and is said to be at 2."""

    def bath(beta):
        return lambda u: np.outer(expit([beta * u, -beta * u]), [1, 1]) - np.eye(2)

    with pytest.warns(UserWarning, match="does not thermalise"):
        return qtmjax.Linear(
            energy=lambda u: [0, u], generators={"hot": bath(1), "cold": bath(4)}, start=[1, 0],
            mode="engine", switchable=True, beta_hot=1, beta_cold=2, u_min=0.5, u_max=3, dt=0.5,
            p0=1, sigma0=1,
        )  # fmt: skip


@pytest.mark.parametrize(
    "verb",
    [
        qtmjax.evaluate,
        qtmjax.trajectory,
        qtmjax.sensitivity,
        lambda machine, cycle: qtmjax.optimize(machine, 0.5, start=cycle, progress=False),
    ],
    ids=["evaluate", "trajectory", "sensitivity", "optimize"],
)
def test_every_verb_warns_once_of_a_score_that_cannot_be_true(too_cold, verb):
    with pytest.warns(UserWarning, match="breaks the second law.*beta_cold = 2") as said:
        verb(too_cold, CYCLE)
    assert len(said) == 1


@pytest.mark.parametrize(
    ("fluxes", "slip"),
    [
        ([3, 2], "j_cold has the wrong sign"),
        ([-3, 2], "all the signs are reversed"),
        ([-2, 3], "j_hot and j_cold are swapped"),
        ([3000, -2], "j_hot is in another unit"),
    ],
)
def test_the_slip_is_named(fluxes, slip):
    assert not second_law.is_broken(ENGINE, np.array([3.0, -2]))
    assert second_law.is_broken(ENGINE, np.array(fluxes, float))
    assert slip in second_law.of_readings(ENGINE, "they", np.array(fluxes, float))
