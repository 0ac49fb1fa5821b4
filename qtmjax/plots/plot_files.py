"""The plots in a directory of results. They come last, and one that fails is only a warning."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from qtmjax.files import atomic
from qtmjax.files.results import PLOTS

if TYPE_CHECKING:
    from qtmjax.results.record import Record

DOTS_PER_INCH = 220  # of a figure that is one column wide

_waiting: contextvars.ContextVar[list[tuple["Record", Path]]] = contextvars.ContextVar("waiting")


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Hold plots back until the outermost such block ends: matplotlib can hang or crash too."""
    if _waiting.get(None) is not None:
        yield
        return
    waiting: list[tuple[Record, Path]] = []
    token = _waiting.set(waiting)
    try:
        yield
    except KeyboardInterrupt:
        waiting.clear()
        raise
    finally:
        _waiting.reset(token)
        for front, directory in waiting:
            _draw(front, directory)


def write(front: "Record", directory: Path) -> None:
    with postponed():
        _waiting.get().append((front, directory))


def _draw(front: "Record", directory: Path) -> None:
    failures: dict[str, Exception] = {}
    applies = {"learning": bool(front.curves), "uncertainty": front._priced}
    for what in (what for what in PLOTS if applies.get(what, True)):
        try:
            from qtmjax.plots import plots

            with atomic.replacing(directory / f"{what}.png") as file:
                plots.draw(front, what).savefig(file, format="png", dpi=DOTS_PER_INCH)
        except Exception as error:
            failures[f"{what}.png"] = error
    if failures:
        first = next(iter(failures.values()))
        cause = str(first).strip().partition("\n")[0]  # LaTeX adds its whole log
        warnings.warn(
            f"could not plot {', '.join(failures)} ({type(first).__name__}: {cause}); the results "
            f"are saved, and `qtmjax report {directory}` draws them again",
            stacklevel=2,
        )
