"""Noticing where the secular approximation fails, and saying so once for each machine."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

FORBIDDEN = 1e-6  # of the strongest matrix element: a weaker transition is round-off


class Findings:
    """Holds back what the baths of one machine find, as they are read at many controls."""

    def __init__(self) -> None:
        self.in_use, self.warning, self._told = False, "", False

    @property
    def could_fail(self) -> bool:
        return self.in_use and not self.warning

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        token = _findings.set(self)
        try:
            yield
        finally:
            _findings.reset(token)

    def news(self) -> str:
        told, self._told = self._told, bool(self.warning)
        return "" if told else self.warning


_findings: contextvars.ContextVar[Findings] = contextvars.ContextVar("findings")


def check(
    u: Any, h: np.ndarray, released: np.ndarray, strengths: np.ndarray, rate: np.ndarray, alike: Any
) -> None:
    """Look for two transitions that are kept apart, though their lines overlap.

    Each array has an entry for every pair of levels, and `alike` marks those that were joined.
    """
    findings = _findings.get(None)
    if findings and findings.warning:
        return
    allowed = np.flatnonzero(strengths > FORBIDDEN * strengths.max())
    widths, frequencies = (rate * strengths**2)[allowed], released[allowed]
    gaps, overlaps = np.abs(frequencies[:, None] - frequencies), (widths[:, None] + widths) / 2
    close = (gaps < overlaps) & ~alike[np.ix_(allowed, allowed)]
    if not np.count_nonzero(h - np.diag(np.diag(h))):
        # No drive makes coherence here, so only the terms that make it from populations matter.
        ends, starts = np.divmod(allowed, len(h))
        close &= (ends[:, None] == ends) | (starts[:, None] == starts)
    warning = ""
    if close.any():
        worst = np.where(close, overlaps - gaps, 0).argmax()
        warning = (
            f"the secular approximation fails at u = {u}: two transitions lie "
            f"{gaps.flat[worst]:.2g} apart, closer than their rate of {overlaps.flat[worst]:.2g}, "
            "so the heat flows may be far off; give the bath secular=False"
        )
    if findings:
        findings.in_use, findings.warning = True, warning
    elif warning:
        warnings.warn(warning, stacklevel=4)
