"""Local scopes for precision, so that results ignore the user's global JAX options."""

import contextlib
from collections.abc import Iterator

import jax

from qtmjax.support import plugins
from qtmjax.support.checks import InputError

TINY = 1e-30  # keeps 0 / 0 away in float32, and changes no number of order 1


def start_jax() -> None:
    """Start JAX's backends, or say why they do not start."""
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:  # the second, if told to use an absent GPU
        platforms = jax.config.values["jax_platforms"] or ""
        cause = str(error) or "it finds no such device; unset the variable, or set it to cpu"
        cause = plugins.mismatch() or cause
        raise InputError(f"JAX cannot start with JAX_PLATFORMS={platforms!r}: {cause}") from None


def host() -> jax.Device:
    """Return the CPU on which scores are computed."""
    start_jax()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        platforms = jax.config.values["jax_platforms"]
        raise InputError(
            f"cycles are scored on the CPU, which JAX_PLATFORMS={platforms} hides; "
            f"set JAX_PLATFORMS={platforms},cpu before JAX starts"
        ) from None


@contextlib.contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64 on the CPU: a TPU has no fast float64."""
    with jax.enable_x64(True), jax.default_device(host()):
        yield


@contextlib.contextmanager
def float32() -> Iterator[None]:
    """Compute in true float32. By default a GPU's products keep 10 bits, and a TPU's 7.

    A cycle's net heat can be a hundredth of its fluxes, so the surrogate, the values and SOAP's
    rotations need every bit, and their products are too small to gain from fewer.
    """
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        yield
