"""Fronts of chosen cycles, which no verb gives: they all search."""

from qtmjax.api.front import Front
from qtmjax.results.points import scored


def front_of(machine, *seeds, why_not_idle=lambda preference: None):
    """Each seed maps (c, b) to a cycle. All are scored and judged as an agent's would be."""
    points = []
    for seed, cycles in enumerate(seeds):
        points += scored(machine, "sac", seed, cycles.items(), why_not_idle)
    return Front.of(machine, points, {})
