"""Noticing a CUDA plugin that an upgrade of JAX has left behind."""

import contextlib
from importlib import metadata


def mismatch() -> str | None:
    """Say what to install, if there are plugins and none has the version of jaxlib."""
    found, wanted = {}, metadata.version("jaxlib")
    for cuda in ("cuda12", "cuda13"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[cuda] = metadata.version(f"jax-{cuda}-plugin")
    if not found or wanted in found.values():
        return None
    cuda, version = next(iter(found.items()))
    return (
        f"jax-{cuda}-plugin {version} does not match jaxlib {wanted}; run "
        f'pip install "jax[{cuda}]=={metadata.version("jax")}" and restart Python'
    )
