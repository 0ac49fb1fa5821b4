"""What can be checked for a GPU or a TPU without having one."""

import re

import chex
import jax
import jax.numpy as jnp
import pytest

import qtmjax
from experiments.machines.spin_chain import chain
from qtmjax.pipeline import presets, training
from qtmjax.pipeline.stages import fit_surrogate
from qtmjax.runtime.compiled import across_tasks
from qtmjax.support import precision
from tests.support import SMALL, trainer_for


def export(function, *arguments):
    return jax.export.export(function, platforms=["cuda", "tpu"])(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("preset", presets.PRESETS)
def test_training_lowers_for_cuda_and_tpu_in_full_precision(preset):
    trainer = trainer_for(qtmjax.OscillatorEngine(), c=[0.5, 1], preset=preset)
    stages = {stage.key: stage for stage in trainer.stages}.values()
    if preset != "wide":  # its other stages stand for those of the rest
        stages = [stage for stage in stages if stage.function in (training.train, fit_surrogate)]
    for stage in stages:
        function = across_tasks(*stage.key, trainer.layout.mesh)
        with jax.default_matmul_precision("bfloat16"), precision.float32():
            program = export(function, *trainer.compiled.abstract_arguments(stage)).mlir_module()
        assert "callback" not in program
        assert "convolution" not in program  # which needs cuDNN, and so rules out older GPUs
        products = re.findall(r"stablehlo\.dot_general.*", program)
        rounded = [product for product in products if "HIGHEST" not in product]
        assert bool(rounded) == (preset == "paper")  # only its history encoder can afford that


@pytest.mark.slow
@pytest.mark.parametrize("untabulated", [False, True])
def test_no_stage_hands_a_batch_to_lapack_on_a_cpu(untabulated, monkeypatch):
    """JAX waits on its thread pool for such a batch, and hangs if every thread does the same."""
    monkeypatch.setattr("qtmjax.machines.linear.tabulated.MOST_CONTROLS", 0)
    machine = chain(1) if untabulated else qtmjax.TwoLevelEngine()  # its jumps need an eigenbasis
    trainer = trainer_for(machine, c=[1], seeds=3, settings=SMALL)
    calls, kinds = [], {stage.key: stage for stage in trainer.stages}.values()
    for stage in (each for each in kinds if each.machine_steps or not untabulated):
        lowered = across_tasks(*stage.key, trainer.layout.mesh).lower(
            *trainer.compiled.abstract_arguments(stage)
        )
        calls += re.findall(
            r"@lapack.* : \(tensor<([\dx]+)x(?:f32|complex<f32>)>", lowered.as_text()
        )
    assert calls
    assert all(shape.count("x") == 1 for shape in calls)


@pytest.mark.parametrize(
    "unportable",
    [jnp.linalg.eig, lambda x: jax.pure_callback(abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x)],
    ids=["eig", "callback"],
)
def test_that_check_can_fail(unportable):
    with pytest.raises((NotImplementedError, ValueError)):
        export(jax.jit(unportable), jnp.eye(2))


@pytest.mark.slow
@pytest.mark.xdist_group("small")
def test_a_chunk_is_traced_once_stays_on_the_device_and_updates_the_replay_in_place(small_run):
    trainer = trainer_for(qtmjax.TwoLevelEngine(), c=[0, 0.8, 1], settings=SMALL)
    chunks = [stage for stage in trainer.stages if stage.function is training.train]
    assert len({stage.key for stage in chunks}) == 1 < len(chunks)

    chex.clear_trace_counter()
    chunk = across_tasks(
        chex.assert_max_traces(training.train, n=1), chunks[0].static, trainer.layout.mesh
    )
    work = trainer.work
    tasks, settings, _, _ = trainer.compiled.abstract_arguments(chunks[0])
    address = work.envs.buffer.states.unsafe_buffer_pointer()
    for stage in chunks[:3]:
        first = trainer.compiled.abstract_arguments(stage)[-1]
        with jax.transfer_guard("disallow"):
            work, _ = chunk(tasks, settings, work, first)
    assert work.envs.buffer.states.unsafe_buffer_pointer() == address


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, 2])
def test_the_chunk_that_a_sweep_compiles_copies_no_part_of_the_replay(seeds):
    trainer = trainer_for(qtmjax.TwoLevelEngine(), c=[0, 0.8, 1], seeds=seeds, settings=SMALL)
    chunk = next(stage for stage in trainer.stages if stage.function is training.train)
    lowered = across_tasks(*chunk.key, trainer.layout.mesh).lower(
        *trainer.compiled.abstract_arguments(chunk)
    )
    program, slots = lowered.compile().as_text(), trainer.shapes.envs.buffer.states.shape[-3]
    assert f"{slots}," in program
    assert not re.findall(rf"\[[\d,]*{slots},[\d,]*\]\S* copy\(.*", program)
    assert not re.search("outfeed|callback", program)
