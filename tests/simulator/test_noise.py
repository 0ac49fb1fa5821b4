"""A noisy machine: its cycles are played many times, and the results say what is still in doubt."""

import re

import numpy as np
import pytest

import qtmjax
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.steps.actions import neutral
from tests.support import SMALL, TWO_LEVEL_OPTIMUM, TwoLevelApparatus, small

ENGINE = qtmjax.TwoLevelEngine()
NOISY = qtmjax.Noisy(ENGINE, flux=0.01)


def inquiry_of(machine):
    return prepared(Request.checked(machine, {}, [1]))[1][0]


def test_cycles_are_replayed_only_where_readings_are_noisy():
    clean, noisy = (inquiry_of(m).identification.settings.measuring for m in (ENGINE, NOISY))
    assert clean.repeats == 1 < noisy.repeats


def test_each_play_has_its_own_noise():
    inquiry = inquiry_of(NOISY)
    actions = neutral(inquiry.identification.space, 256, 16)
    once, again, often = (inquiry.play("refining", actions, n).outputs for n in (1, 1, 16))
    np.testing.assert_allclose(once.std(1).mean(0) / often.std(1).mean(0), 4, rtol=0.1)
    np.testing.assert_allclose((once - again).std((0, 1)) / once.std(1).mean(0), 2**0.5, rtol=0.1)


@pytest.mark.xdist_group("noise")
def test_the_table_says_what_noise_may_have_cost(tmp_path):
    def swept(machine, **options):
        settings = small(measuring={"exploration_runs": 128})
        return qtmjax.sweep(machine, [0, 1], settings=settings, agent=False, **options)

    def cost(front):
        return float(re.search(r"Noise may have cost about ([\d.]+)% of the return", str(front))[1])

    faint, loud = swept(qtmjax.Noisy(ENGINE, flux=0.001), out=tmp_path), swept(NOISY)
    assert 0 < cost(faint) < cost(loud) < 30
    assert cost(qtmjax.load(tmp_path)) == cost(faint)
    assert qtmjax.evaluate(ENGINE, faint.cycle(1)).power > 0.95 * TWO_LEVEL_OPTIMUM
    assert "Noise" not in str(qtmjax.sweep(ENGINE, 1, settings=SMALL, agent=False))


def test_a_learner_refuses_plays_that_it_would_not_make():
    with pytest.raises(qtmjax.InputError, match="plays each cycle once"):
        qtmjax.Learner(**TwoLevelApparatus.terms, c=1, settings={"measuring": {"repeats": 2}})
