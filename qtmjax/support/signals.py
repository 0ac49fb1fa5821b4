"""Putting signals off until the state of a sweep or a learner is whole."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any


@contextlib.contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier or signal.SIG_DFL)


@contextlib.contextmanager
def collected(wanted: bool) -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, to act on them between stages. A second Ctrl-C is raised."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and received:
            raise KeyboardInterrupt
        received.append(number)

    with _handling((signal.SIGINT, signal.SIGTERM) if wanted else (), note):
        yield received


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver a Ctrl-C only once the block has ended."""
    pressed: list[int] = []
    try:
        with _handling([signal.SIGINT], lambda number, frame: pressed.append(number)):
            yield
    finally:
        for number in pressed:
            signal.raise_signal(number)
