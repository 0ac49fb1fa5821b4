"""Running out of memory, as an error that says what to lower."""

import contextlib
import re
from collections.abc import Iterator

from qtmjax.support.checks import InputError

FROM_JAX = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


class OutOfMemoryError(InputError, MemoryError):
    """The work does not fit the host, or the accelerator."""


@contextlib.contextmanager
def explained(sizes: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        if not (isinstance(error, MemoryError) or FROM_JAX.search(str(error))):
            raise
        raise OutOfMemoryError(f"ran out of memory; lower {sizes}") from error
