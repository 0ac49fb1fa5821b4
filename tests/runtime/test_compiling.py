"""The compiler's options change no result. A wrong one may show only on some kinds of CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from qtmjax.pipeline import stages, training
from qtmjax.runtime.compiled import across_tasks
from qtmjax.support import compiling, precision
from tests.support import trainer_for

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


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["quick", "wide"])
def test_the_heavy_stages_agree_with_unoptimised_code_at_their_real_sizes(preset):
    """Only the loops are short. The first steps of SOAP amplify rounding, so a later one counts."""
    brief = {
        "training": {"steps": 80, "first_update": 1, "chunk": 1, "evaluations": 1},
        "surrogate": {"steps": 256, "refit": 8},
        "refinement": {"rounds": 0},
    }
    trainer = trainer_for(qtmjax.QubitFridge(), preset=preset, settings=brief)

    for function, weights in (
        (stages.fit_surrogate, lambda work: work.fit.surrogate.params),
        (training.train, lambda work: (work.learned.policy.params, work.learned.critics.params)),
    ):
        last = max(i for i, stage in enumerate(trainer.stages) if stage.function is function)
        while trainer.position < last:
            trainer.advance()
        *inputs, _, traced = arguments = trainer.compiled.abstract_arguments(trainer.stages[last])
        with precision.float32():
            program = across_tasks(*trainer.stages[last].key, trainer.layout.mesh)
            plain = jax.jit(program.__wrapped__, compiler_options=PLAIN).lower(*arguments).compile()
            expected = plain(*inputs, trainer.work, traced)[0]
        before, expected = (flat(weights(work)) for work in (trainer.work, expected))
        trainer.advance()
        error = np.linalg.norm(flat(weights(trainer.work)) - expected)
        assert error < 0.05 * np.linalg.norm(expected - before)
