import itertools

import numpy as np
import pytest

import qtmjax
from qtmjax.apparatus import scores
from qtmjax.apparatus.batch import Frame
from qtmjax.baths import from_shorthand
from qtmjax.problem import Problem
from tests.support import TwoLevelApparatus

TWO_CONTROLS = TwoLevelApparatus.terms | {"u_min": [0, -5], "u_max": [1, 5]}


@pytest.mark.parametrize("dwell", [None, 3, 20])
@pytest.mark.parametrize("slew", [None, [0.5, 0.7], 1 / 3])
def test_runs_keep_to_the_limits_in_any_order(slew, dwell):
    """The bodies lie at the ends of the range, and their first or last stroke is a single step."""
    terms, stroke = (
        Problem(**from_shorthand(TWO_CONTROLS), u_slew=slew, bath_dwell=dwell),
        dwell or 1,
    )
    cycles = [
        qtmjax.Cycle([u] * 2 * stroke, np.roll(np.repeat(baths, stroke), shift))
        for u, baths, shift in (
            (terms.u_min, ["hot", "cold"], 1),
            (terms.u_max, ["cold", "none"], 0),
            (terms.u_max, ["none", "hot"], 1),
        )
    ]
    (u, bath), frame = scores.in_turns(terms, cycles, 3, 61), Frame.around(61, terms)
    batch = frame.batch(terms, u, bath, 0)
    assert batch.bath.shape[1] == 61 + frame.steps
    assert bool(frame.lead) == bool(slew or dwell)
    np.testing.assert_array_equal(batch.u[:, frame.body], u)
    np.testing.assert_array_equal(batch.bath[:, frame.body], bath)
    for a, b in itertools.product([batch.run(row, terms) for row in range(3)], repeat=2):
        assert not qtmjax.Cycle(np.vstack([a.u, b.u]), a.bath + b.bath).broken_limits(terms)


def test_a_slew_that_no_run_has_room_for_is_refused():
    with pytest.raises(qtmjax.InputError, match="u_slew lets u cross half its range"):
        qtmjax.Learner(**TwoLevelApparatus.terms, u_slew=1e-9)
