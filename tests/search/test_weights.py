import numpy as np
import pytest

from qtmjax.search import weights


def parabola(share):
    """Linear response: the power, the entropy production and the efficiency over Carnot's."""
    return 4 * share * (1 - share), (1 - share) ** 2, share


def best_at(c, power, entropy):
    return (np.outer(c, power) - np.outer(1 - c, entropy)).argmax(1)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_even_weights_pick_even_cycles_in_any_units(unit):
    power, entropy, efficiency = parabola(np.linspace(0.01, 0.99, 300))
    front = weights.hull(unit * power, entropy, efficiency)
    c = weights.even(front, 13)
    found = efficiency[best_at(c, unit * power, entropy)]
    assert found[0] > 0.97 and found[-1] == pytest.approx(0.5, abs=0.01)
    assert np.ptp(np.diff(found)) < 0.05 and not weights.fillers(front).any()


def test_a_hole_takes_no_weight_and_is_divided_by_efficiencies():
    shares = np.r_[np.linspace(0.5, 0.6, 30), np.linspace(0.85, 0.95, 30)]
    front = weights.hull(*parabola(shares))
    assert len(set(best_at(weights.even(front, 13), *parabola(shares)[:2]))) == 13
    assert np.diff(np.sort([*shares, *filter(None, weights.fillers(front))])).max() < 0.2 * 0.45


def test_one_cycle_gives_distinct_weights_and_none_gives_no_front():
    one = weights.hull(*parabola(np.array([0.7])))
    for c in (weights.even(one, 13), weights.trials(one, 13, 1)):
        assert len(c) == 13 and (np.diff(c) > 0).all() and c[-1] == 1
    assert weights.hull(*parabola(np.array([-0.2, np.nan]))) is None
