"""Compiling with the options that suit each kind of device."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Our loops are chains of small operations. On those, the CPU compiler's fusions into libraries and
# its scheduling for concurrency cost more than they gain, and its last passes only cost time.
SMALL_OPERATIONS_ON_CPU = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
}
# The older code generator compiles in half the time. Only the agent's networks run slower for it.
WITHOUT_NETWORKS_ON_CPU = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def _accepted(name: str, value: object) -> bool:
    """These options come and go between releases of JAX, and only ever affect speed."""
    try:
        jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def jit(
    function: Callable[..., Any], platform: str, *, networks: bool = False, **options: Any
) -> Any:
    """Return `jax.jit(function)`, tuned for `platform` and for whether it trains the networks."""
    wanted = SMALL_OPERATIONS_ON_CPU | ({} if networks else WITHOUT_NETWORKS_ON_CPU)
    tuned = {n: value for n, value in wanted.items() if platform == "cpu" and _accepted(n, value)}
    return jax.jit(function, compiler_options=tuned, **options)
