"""The sizes of a fit."""

import pytest

from qtmjax.identification import sizing
from qtmjax.settings.tables import Settings


@pytest.mark.parametrize("time", [40, 100, 150])
def test_the_window_of_an_enlarged_fit_spans_three_relaxations(time):
    slow = sizing.for_relaxation(Settings(), (), time, 1)
    assert sizing.window(Settings(), 0) < 3 * time <= sizing.window(slow, 1)


@pytest.mark.parametrize("enlargements", range(4))
@pytest.mark.parametrize("run", [64, 320, 512, 640, 2**16])
def test_a_window_divides_its_run(run, enlargements):
    settings = Settings().with_open({"measuring.run_length": run, "measuring.longest_period": 16})
    assert run % sizing.window(settings, enlargements) == 0


def test_the_prior_grows_with_the_noise_and_fades_with_more_readings():
    decay = sizing.weight_decay
    assert 0 < decay(1, 10**6) < decay(1, 10**5) < decay(2, 10**5)
