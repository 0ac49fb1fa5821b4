"""Which cycles a fitted table is first tested on."""

import dataclasses

import qtmjax
from tests.support import SMALL, TwoLevelApparatus


def period(run):
    actions = list(zip(run.u, run.bath, strict=True))[-64:]
    return next(n for n in range(1, 33) if actions[n:] == actions[:-n])


def test_the_first_round_plays_ever_shorter_cycles_even_with_few_runs_for_each_weight():
    """A dwell makes the best cycles long, so that their neighbours would fill the batch."""
    terms = TwoLevelApparatus.terms | {"bath_dwell": 4}
    learner = qtmjax.Learner(**terms, c=[0.7, 0.8, 0.9, 1], settings=SMALL, progress=False)
    apparatus = TwoLevelApparatus()
    for run in learner.ask_runs():
        learner.tell_run(run, *apparatus.play(run))
    runs = [dataclasses.replace(r, u=r.u[:-3], bath=r.bath[:-3]) for r in learner.ask_runs()]
    winner, second, *_ = map(period, runs[-4:])
    assert winner >= 8 and second <= 0.6 * winner
