import types

import pytest

from qtmjax.settings import presets
from qtmjax.training.trainer import Trainer


@pytest.mark.parametrize("preset", presets.PRESETS)
@pytest.mark.parametrize("steps", [9, 500, 1001, 1049, 2777, 5000])
def test_every_training_step_is_taken_once(preset, steps):
    settings = presets.settings_for(preset, True, {"training": {"steps": steps}})
    chunks = Trainer.chunks(types.SimpleNamespace(settings=settings))
    assert [step for chunk in chunks for step in range(*chunk)] == list(range(steps))
