import numpy as np

from qtmjax.problem import ActionSpace
from qtmjax.steps.exploration import exploration


def test_a_long_memory_is_explored_slowly_but_for_a_few_runs():
    space = ActionSpace(controls=1, contacts=3)

    def changes(steps):
        x = exploration(np.random.default_rng(0), space, 64, steps).x
        return (np.diff(x[..., 0], axis=0) != 0).mean(0)

    usual, long = changes(512), changes(2048)
    assert usual.shape == (64,)
    assert np.median(long) < 0.5 * np.median(usual)
    assert long.max() > 0.8 * usual.max()
