"""Grids over the parameters of a user's own machine."""

import numpy as np
import pytest

import qtmjax
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from tests.support import SMALL

FLIP = np.array([[0.0, 1], [1, 0]])


def dot(rate, levels=2):
    """The built-in two-level engine, with any further levels far above it."""
    gaps, touch = np.diag([0, 2.5, 90][:levels]), np.pad(FLIP, (0, levels - 2))
    jumps = {
        bath: qtmjax.thermal_jumps(
            lambda u: u * gaps, touch, lambda w, b=beta: rate / (1 + np.exp(-b * w)), beta
        )
        for bath, beta in (("hot", 1), ("cold", 2))
    }
    terms = vars(qtmjax.TwoLevelEngine().problem())
    return qtmjax.Lindblad(hamiltonian=lambda u: u * gaps, jumps=jumps, **terms)


@pytest.mark.slow
def test_each_machine_of_a_function_is_swept_with_its_own_physics():
    scan = qtmjax.scan(dot, {"rate": [0.5, 2]}, [1], settings=SMALL, progress=False)
    for rate, front in zip((0.5, 2), scan, strict=True):
        built_in = qtmjax.TwoLevelEngine(gamma_hot=rate, gamma_cold=rate)
        best = 0.00928843 * np.tanh(rate / 4) * 4  # the fastest drive's, slowed to strokes of 1/2
        power = qtmjax.evaluate(built_in, front.cycle(1)).power
        assert power == pytest.approx(front.summary()[0].best.score.power)
        assert power == pytest.approx(best, rel=0.03)
        assert front.parameters["rate"] == rate
    assert scan.to_xarray().rate.values.tolist() == [0.5, 2]


def test_arguments_and_parameters_mix_and_whole_numbers_stay_whole():
    request = Request.checked(dot, {"rate": [1], "levels": [2, 3], "dt": [0.4, 0.5]})
    found = [(each.machine.levels, each.machine.dt) for each in request.members]
    assert found == [(2, 0.4), (2, 0.5), (3, 0.4), (3, 0.5)]
    assert len(request.as_dict()["operators"].split()) == 2


@pytest.mark.parametrize(
    ("make", "grid", "cause"),
    [
        (dot, {"dt": [0.5]}, "missing a required argument: 'rate'"),
        (dot, {"rate": [1], "level": [2]}, "did you mean 'levels'"),
        (lambda rate: rate, {"rate": [1]}, "expected a machine"),
        (lambda n: [dot(1), qtmjax.QubitFridge()][n], {"n": [0, 1]}, "one by one"),
    ],
)
def test_what_is_no_grid_is_refused(make, grid, cause):
    with pytest.raises(qtmjax.InputError, match=cause):
        prepared(Request.checked(make, grid))


def test_a_machine_too_large_for_the_host_is_refused_before_its_table(monkeypatch):
    monkeypatch.setattr("qtmjax.support.host_memory.limit", lambda: 1000)
    monkeypatch.setattr(qtmjax.Lindblad, "on_subspace", None)
    with pytest.raises(qtmjax.InputError, match=r"needs about [\d.]+ GB to prepare"):
        qtmjax.sweep(dot(1))
