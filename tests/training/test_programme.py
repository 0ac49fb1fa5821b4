import pytest

from qtmjax.training import loop, presets
from qtmjax.training.programme import PARTS, Leg, programme


@pytest.mark.parametrize("preset", presets.PRESETS)
@pytest.mark.parametrize("steps", [9, 500, 1001, 1049, 2777, 5000])
def test_every_training_step_is_taken_once(preset, steps):
    settings = presets.settings_for(preset, True, {"training": {"steps": steps}})
    taken = [
        step
        for stage in programme([Leg(part, settings) for part in PARTS], 13)
        if stage.function is loop.train
        for step in range(stage.traced[0], stage.traced[0] + stage.training_steps)
    ]
    assert taken == list(range(steps))
