"""Timing rivals in turn, so that a noisy machine treats them alike."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

Entry = tuple[Callable[[], Any], float]  # some work, and how many units of it one call does


def race(title: str, entries: Mapping[str, Entry], rounds: int = 15) -> dict[str, float]:
    """Print each one's median rate and range, and how many times faster the first is."""
    rates: dict[str, list[float]] = {name: [] for name in entries}
    for _ in range(rounds + 1):  # the first round warms up
        for name, (work, count) in entries.items():
            start = time.perf_counter()
            jax.block_until_ready(work())
            rates[name].append(count / (time.perf_counter() - start))
    medians = {name: float(np.median(found[1:])) for name, found in rates.items()}
    print(f"\n| {title} | median | range | qtmjax is faster by |\n| --- | --- | --- | --- |")
    ours = next(iter(medians.values()))
    for name, (_, *found) in rates.items():
        spread = f"{min(found):.3g} to {max(found):.3g}"
        print(
            f"| {name} | {medians[name]:.3g} | {spread} | {ours / medians[name]:.3g} |", flush=True
        )
    return medians
