"""Local scopes for precision, so that results ignore the user's global JAX options."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64 on the CPU: a TPU has no fast float64."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


@contextlib.contextmanager
def float32() -> Iterator[None]:
    with jax.enable_x64(False):
        yield
