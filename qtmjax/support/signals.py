"""Putting signals off until the state of a sweep or a learner is whole."""

import _thread
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

AGAIN_AFTER = 0.02  # seconds, by when the callback that swallowed a Ctrl-C has returned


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
    """Collect Ctrl-C and SIGTERM, for when the state is whole. A second Ctrl-C is raised."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if received.count(signal.SIGINT) > 1:
            raise KeyboardInterrupt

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


def _listening() -> list[int]:
    """A job in the background ignores Ctrl-C, and must go on doing so."""
    return [signal.SIGINT] * (signal.getsignal(signal.SIGINT) is signal.default_int_handler)


@contextlib.contextmanager
def ending_at_once(message: str) -> Iterator[None]:
    """End the process on Ctrl-C, in a block that has nothing to clean up."""

    def end(number: int, frame: Any) -> None:
        print(message, file=sys.stderr, flush=True)
        os._exit(128 + number)

    with _handling(_listening(), end):
        yield


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Python drops a Ctrl-C that arrives in a callback, and an import may disguise it."""
    pressed, hook = [], sys.unraisablehook

    def interrupt(number: int, frame: Any) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    def again(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(AGAIN_AFTER, _thread.interrupt_main).start()
        else:
            hook(dropped)

    sys.unraisablehook = again
    try:
        with _handling(_listening(), interrupt):
            yield
    except Exception:
        if not pressed:
            raise
    finally:
        sys.unraisablehook = hook
    if pressed:
        raise KeyboardInterrupt
