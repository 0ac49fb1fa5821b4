"""The names under which arrays are stored. They belong to the file format, and not to the code.

Each kind of node lists the stored names of its parts, in order. So a field can be renamed freely,
while adding, dropping or moving one needs a new format. A network's weights keep the names of its
Flax layers, which the samples in tests/stored hold fixed.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax

from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Ring
from qtmjax.agent.sac import Learned
from qtmjax.files.arrays import Arrays, DamagedFileError
from qtmjax.nn import descent, soap
from qtmjax.periodic.candidates import Candidate
from qtmjax.periodic.search import Archive
from qtmjax.probing.actions import Actions
from qtmjax.probing.filter import Filter, FilterMaps
from qtmjax.probing.fitting import Fit
from qtmjax.probing.runs import Runs
from qtmjax.training import cycle_stages, loop, stages
from qtmjax.training.workspace import Kept, Workspace, World

PARTS_OF: dict[type, str] = {
    Workspace: (
        "probes latest tape fit memory learned world kept "
        "agent_cycles agent_objectives refined_cycles refined_objectives archive"
    ),
    Candidate: "x bath period",
    Archive: "cycles outputs",
    Actions: "x bath",
    Runs: "actions objectives",
    Filter: "params spread audible line",
    Fit: "filter moments typical_error",
    Memory: "filter centre matrix units scales tolerance",
    Learned: "policy critics targets potential temperatures centre average_policy",
    World: "hidden ring running_mean surprises",
    Ring: "states actions rewards surprises",
    Kept: "memory policy worth",
    descent.Trainable: "params moments",
    soap.Moments: "first second covariances bases",
    optax.ScaleByAdamState: "count mu nu",
    loop.Report: "c objectives temperatures x bath",
    cycle_stages.Round: "before predicted promised period",
}
WORKSPACE = "run"
AGENT_MEMORY, AGENT_POLICY = "agent/memory", "agent/policy"

# The stages that report, each with its stored name and the kind of its report, if not one array.
REPORTS: dict[Callable[..., Any], tuple[str, Any]] = {
    stages.check_filter: ("check_filter", None),
    stages.calibrate: ("calibrate", None),
    loop.train: ("train", loop.Report),
    cycle_stages.choose_periods: ("choose_periods", None),
    cycle_stages.choose_challengers: ("choose_challengers", cycle_stages.Round),
}


def _names(node: Any, name: str) -> list[str]:
    """Return the stored name of each leaf, in JAX's order."""
    if jax.tree_util.all_leaves([node]):
        return [name]
    parts = jax.tree.leaves(node, is_leaf=lambda part: part is not node)
    keys: Iterable[object] = range(len(parts))
    if isinstance(node, dict):
        keys = sorted(node)
    elif parts and type(node) not in (list, tuple):
        keys = PARTS_OF[type(node)].split()
    return [n for key, part in zip(keys, parts, strict=True) for n in _names(part, f"{name}/{key}")]


def flattened(tree: Any, name: str) -> Arrays:
    return dict(zip(_names(tree, name), map(np.asarray, jax.tree.leaves(tree)), strict=True))


def unflattened(like: Any, arrays: Arrays, name: str) -> Any:
    """Return a tree of the form of `like`, with its leaves taken from `arrays`."""
    try:
        leaves = [arrays[each] for each in _names(like, name)]
    except KeyError as missing:
        raise DamagedFileError(f"the stored arrays lack {missing}") from None
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def weights(arrays: Arrays, name: str) -> dict[str, Any]:
    """Return the weights of the network that is stored under this name, as Flax nests them."""
    tree: dict[str, Any] = {}
    for path in (path for path in arrays if path.startswith(f"{name}/")):
        *branches, leaf = path.removeprefix(f"{name}/").split("/")
        layer = functools.reduce(lambda node, key: node.setdefault(key, {}), branches, tree)
        layer[leaf] = arrays[path]
    return tree


def memory(arrays: Arrays, network: FilterMaps, baths: int) -> Memory:
    """Return the memory of a stored agent."""
    params = weights(arrays, f"{AGENT_MEMORY}/filter/params")
    blank: Any = 0
    model = Filter(network, baths, params, blank, blank) if params else None
    return unflattened(Memory(model, blank, blank, blank, blank), arrays, AGENT_MEMORY)
