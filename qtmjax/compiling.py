"""Compiling with the options that suit each kind of device."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Our loops are chains of small operations. On those, the CPU compiler's library fusions and
# its scheduling for concurrency cost more than they gain.
SMALL_OPERATIONS_ON_CPU = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _accepted(name: str, value: object) -> bool:
    """These options come and go between releases of JAX, and only ever affect speed."""
    try:
        jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def jit(function: Callable[..., Any], platform: str, **options: Any) -> Any:
    """Return `jax.jit(function)`, tuned for `platform`."""
    wanted = SMALL_OPERATIONS_ON_CPU if platform == "cpu" else {}
    tuned = {name: value for name, value in wanted.items() if _accepted(name, value)}
    return jax.jit(function, compiler_options=tuned, **options)
