"""What can be checked for a GPU or a TPU without having one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from experiments.machines.spin_chain import chain
from qtmjax.support import pytrees
from qtmjax.training.trainer import PROGRAMS, TRAIN
from tests.support import SMALL, small, trainer_for

PLATFORMS = "cuda", "tpu"


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["quick", "wide", "paper"])
def test_training_lowers_for_cuda_and_tpu_in_full_precision(preset):
    trainer = trainer_for(qtmjax.OscillatorEngine(), c=[0.5, 1], preset=preset)
    with jax.default_matmul_precision("bfloat16"):
        text = "".join(trainer.lowered(p, lowering_platforms=PLATFORMS).as_text() for p in PROGRAMS)
    assert "callback" not in text
    assert "stablehlo.convolution" not in text  # which needs cuDNN, so no older GPU
    products = re.findall(r"stablehlo\.dot_general.*", text)
    rounded = [product for product in products if "HIGHEST" not in product]
    assert bool(rounded) == (preset == "paper")  # only its history encoder can afford that


@pytest.mark.slow
@pytest.mark.parametrize("untabulated", [False, True])
def test_no_program_hands_a_batch_to_lapack_on_a_cpu(untabulated, monkeypatch):
    """JAX waits on its thread pool for such a batch, and hangs if every thread does the same."""
    monkeypatch.setattr("qtmjax.machines.tables.MOST_CONTROLS", 0)
    machine = chain(1) if untabulated else qtmjax.TwoLevelEngine()  # its jumps need an eigenbasis
    trainer = trainer_for(machine, c=[1], seeds=3, settings=small(training={"on_surrogate": False}))
    programs = "".join(trainer.lowered(each).as_text() for each in PROGRAMS)
    calls = re.findall(r"@lapack.* : \(tensor<([\dx]+)x(?:f32|complex<f32>)>", programs)
    assert calls
    assert all(shape.count("x") == 1 for shape in calls)


@pytest.mark.parametrize(
    "unportable",
    [jnp.linalg.eig, lambda x: jax.pure_callback(abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x)],
    ids=["eig", "callback"],
)
def test_that_check_can_fail(unportable):
    with pytest.raises((NotImplementedError, ValueError)):
        jax.jit(unportable).trace(jnp.eye(2)).lower(lowering_platforms=PLATFORMS)


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_chunk_stays_on_the_device_and_updates_the_replay_in_place(small_run):
    trainer = trainer_for(qtmjax.TwoLevelEngine(), c=[0, 0.8, 1], settings=SMALL)
    layout, chunk = trainer.layout, trainer.lowered(TRAIN).compile()
    trainer.start()
    tasks, state = layout.spread((pytrees.stack(trainer.tasks), trainer.state))
    settings = layout.replicate(pytrees.with_floats(trainer.settings, np.float32))
    state = jax.tree.map(jnp.copy, state)  # an aligned NumPy array is only lent to the CPU device
    address = state.envs.buffer.states.unsafe_buffer_pointer()
    for first in (0, trainer.chunk):
        placed = layout.replicate(np.array(first, np.int32))
        with jax.transfer_guard("disallow"):
            state, _ = chunk(tasks, settings, state, placed)
    assert state.envs.buffer.states.unsafe_buffer_pointer() == address


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, 2])
def test_the_chunk_that_a_sweep_compiles_copies_no_part_of_the_replay(seeds):
    trainer = trainer_for(qtmjax.TwoLevelEngine(), c=[0, 0.8, 1], seeds=seeds, settings=SMALL)
    lowered = trainer.lowered(TRAIN)
    program, slots = lowered.compile().as_text(), trainer.shapes.envs.buffer.states.shape[-3]
    assert f"{slots}," in program
    assert not re.findall(rf"\[[\d,]*{slots},[\d,]*\]\S* copy\(.*", program)
    assert not re.search("outfeed|callback", program)
