"""Where the secular form may stand for the Bloch–Redfield one, and where it is seen to fail."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from qtmjax.machines.lindblad import master_equation
from qtmjax.machines.lindblad.forms import Entries

FORBIDDEN = 1e-6  # of the strongest matrix element: a weaker transition is round-off


class Findings:
    """What the baths of one machine share, as they are read at many controls."""

    def __init__(self) -> None:
        self.suffices = False  # whether those that leave the choice take the secular form
        self.diagonal: Any = True  # whether all of those have had a diagonal Hamiltonian so far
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


def of_the_machine() -> Findings | None:
    """Return None for a bath that is called by itself."""
    return _findings.get(None)


def is_diagonal(h: Any) -> Any:
    return ~(h[..., ~np.eye(h.shape[-1], dtype=bool)] != 0).any()


def suffices(h: np.ndarray, baths: list[list[Entries]]) -> bool:
    """Whether populations keep to themselves, judging by H and the baths at some controls.

    No drive makes coherence in a diagonal Hamiltonian, so only a bath can.
    """
    if not is_diagonal(h):
        return False
    energies = np.diagonal(h, 0, 1, 2).real
    gaps = energies[:, :, None] - energies[:, None]
    same = (np.abs(gaps) <= 4 * len(h[0]) * np.finfo(float).eps * np.abs(energies).max()).all(0)
    # Levels that change their order meet between the controls.
    gaps = np.where((gaps > 0).any(0) & (gaps < 0).any(0), 0, gaps)
    everywhere = [entries for at_control in baths for entries in at_control]
    if any(_makes_coherence(entries, same) for entries in everywhere):
        return False
    filled = np.any([_entered(entries) for entries in everywhere], axis=0) @ same
    return not any(
        _interferes(pair, gap, same, filled)
        for gap, at_control in zip(gaps, baths, strict=True)
        for entries in at_control
        for pair in entries.pairs
    )


def _entered(entries: Entries) -> np.ndarray:
    """Mark the levels to which a bath may lead. One that lies far above the rest stays empty."""
    levels = entries.jumps.shape[-1]
    b = entries.pairs[..., levels:]
    return b.any((0, 2)) | entries.jumps.any((0, 2)) | entries.actions.any()


def _makes_coherence(entries: Entries, same: np.ndarray) -> bool:
    """Whether the user's own jumps and superoperators do, between levels of different energy."""
    rho = np.random.default_rng(0).uniform(1, 2, same.shape) * same
    change = master_equation.dissipator(entries.jumps, entries.actions, rho + rho.T)
    return bool(np.abs(change[~same]).max(initial=0) > FORBIDDEN * np.abs(change).max())


def _interferes(pair: np.ndarray, gaps: np.ndarray, same: np.ndarray, filled: np.ndarray) -> bool:
    """Whether two transitions that share a level make a coherence that must be kept.

    The one exception is a ladder that is not overdamped, on which an emission meets an absorption.
    Their counter-rotating terms would square the numbers in an oscillator's state.
    """
    a, b = np.split(pair, 2, -1)
    allowed = (np.abs(a) > FORBIDDEN * np.abs(a).max()) & filled & filled[:, None]
    rates = 2 * np.abs(a * b)
    damping = (rates + rates.T)[allowed].min(initial=np.inf)
    # A lead's operator moves particles one way, whatever the sign of their energy.
    hermitian = np.abs(a - a.conj().T).max() <= FORBIDDEN * np.abs(a).max()
    ways = np.sign(gaps) * ~same * hermitian
    on_a_ladder = (ways[:, None] * ways < 0) & (np.abs(gaps) > damping)[..., None]
    kept = ~same[..., None] & ~on_a_ladder  # by the two levels, and the one that they share
    return any((m[:, None] & m & kept).any() for m in (allowed @ same, allowed.T @ same))


def check(
    u: Any, h: np.ndarray, released: np.ndarray, strengths: np.ndarray, rate: np.ndarray, alike: Any
) -> None:
    """Look for two transitions that are kept apart, though their lines overlap.

    Each array has an entry for every pair of levels, and `alike` marks those that were joined.
    """
    findings = of_the_machine()
    if findings and findings.warning:
        return
    allowed = np.flatnonzero(strengths > FORBIDDEN * strengths.max())
    widths, frequencies = (rate * strengths**2)[allowed], released[allowed]
    gaps, overlaps = np.abs(frequencies[:, None] - frequencies), (widths[:, None] + widths) / 2
    close = (gaps < overlaps) & ~alike[np.ix_(allowed, allowed)]
    if is_diagonal(h):
        # No drive makes coherence here, so only the terms that make it from populations matter.
        ends, starts = np.divmod(allowed, len(h))
        close &= (ends[:, None] == ends) | (starts[:, None] == starts)
    warning = ""
    if close.any():
        worst = np.where(close, overlaps - gaps, 0).argmax()
        warning = (
            f"the secular approximation fails at u = {u}: two transitions lie "
            f"{gaps.flat[worst]:.2g} apart, closer than their rate of {overlaps.flat[worst]:.2g}, "
            "so the heat flows may be far off; leave out secular=True"
        )
    if findings:
        findings.in_use, findings.warning = True, warning
    elif warning:
        warnings.warn(warning, stacklevel=4)
