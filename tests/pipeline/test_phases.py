import pytest

from qtmjax.pipeline import presets, training
from qtmjax.pipeline.phases import PHASES, Phase, stages_of


@pytest.mark.parametrize("preset", presets.PRESETS)
@pytest.mark.parametrize("steps", [9, 500, 1001, 1049, 2777, 5000])
def test_every_training_step_is_taken_once(preset, steps):
    settings = presets.settings_for(preset, True, {"training": {"steps": steps}})
    taken = [
        step
        for stage in stages_of([Phase(part, settings) for part in PHASES], 13)
        if stage.function is training.train
        for step in range(stage.traced[0], stage.traced[0] + stage.training_steps)
    ]
    assert taken == list(range(steps))
