"""The compiler's options change no result. A wrong one may show only on some kinds of CPU."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from qtmjax.pipeline import stages, training
from qtmjax.pipeline.phases import Stage
from qtmjax.runtime.compiled import LONG_TRAINING, across_tasks
from qtmjax.support import compiling, precision
from tests.support import SMALL, trainer_for

OPTIONS = sorted({item for options in compiling.ON_CPU.values() for item in options.items()})
FUNCTIONS = "arctan", "tanh", "exp", "log", "log1p", "expm1", "sin", "cos", "sqrt"
PLAIN = {"xla_backend_optimization_level": 0}


@pytest.mark.parametrize(
    "options", [*({n: v} for n, v in OPTIONS), *compiling.ON_CPU.values()], ids=str
)
def test_elementary_functions_are_right_in_every_lane_of_a_vector(options):
    options = {name: value for name, value in options.items() if compiling._accepted(name, value)}
    x = np.random.default_rng(0).uniform(0.01, 5, 4099).astype(np.float32)
    found = jax.jit(lambda x: [getattr(jnp, f)(x) for f in FUNCTIONS], compiler_options=options)(x)
    for name, values in zip(FUNCTIONS, found, strict=True):
        expected = getattr(np, name)(x.astype(float))
        np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("steps", [LONG_TRAINING // 2, LONG_TRAINING])
def test_only_a_long_training_pays_for_the_slower_compiler(steps, monkeypatch):
    settings = SMALL | {"training": SMALL["training"] | {"steps": steps}}
    trainer = trainer_for(qtmjax.TwoLevelEngine(), c=[1], settings=settings)
    spy = mock.MagicMock()
    monkeypatch.setattr("qtmjax.runtime.compiled._jitted", spy)
    for stage in {stage.key: stage for stage in trainer.stages}.values():
        trainer.compiled.function(stage)
    long = {call.args[0] for call in spy.call_args_list if call.args[-1] == "long loops"}
    assert long == ({training.train} if steps == LONG_TRAINING else set())


def weights(work):
    networks = work.fit.surrogate.params, work.learned.policy.params, work.learned.critics.params
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(networks)])


def rounded_otherwise(work):
    def changed(leaf):
        noise = np.random.default_rng(0).normal(size=leaf.shape).astype(np.float32)
        return leaf * (1 + 1e-7 * noise) if leaf.dtype == np.float32 else leaf

    return jax.tree.map(changed, jax.device_get(work))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["quick", pytest.param("wide", marks=pytest.mark.release)])
def test_the_options_change_an_update_of_real_size_no_more_than_rounding_does(preset):
    """SOAP amplifies rounding, so the yardstick is what the last bits of its inputs do."""
    loops = {"steps": 41, "first_update": 1, "chunk": 39, "evaluations": 1, "fixed_loops": False}
    brief = {
        "training": loops | {"budget": 1},
        "surrogate": {"steps": 256},
        "refinement": {"rounds": 0},
    }
    trainer = trainer_for(qtmjax.QubitFridge(), preset=preset, settings=brief)
    last = max(i for i, stage in enumerate(trainer.stages) if stage.function is training.train)
    while trainer.position < last:
        trainer.advance()
    work = jax.device_get(trainer.work)
    windows = trainer.settings.measuring.run_length // trainer.settings.surrogate.window
    one_run = np.int32(257), np.array([256, 512, 0.1], np.float32), np.int32(windows)

    for stage in (Stage("fitting", stages.fit_surrogate, one_run), trainer.stages[last]):
        *inputs, _, traced = arguments = trainer.compiled.abstract_arguments(stage)
        with precision.float32():
            program = across_tasks(*stage.key, trainer.layout.mesh).__wrapped__
            plain = jax.jit(program, compiler_options=PLAIN).lower(*arguments).compile()
            expected, perturbed = (
                weights(plain(*inputs, trainer.layout.spread(each), traced)[0])
                for each in (work, rounded_otherwise(work))
            )
        found = weights(trainer.compiled.function(stage)(trainer.layout.spread(work))[0])
        error, rounding, update = (
            np.linalg.norm(each - expected) for each in (found, perturbed, weights(work))
        )
        assert error < 5 * rounding and error < update / 4
