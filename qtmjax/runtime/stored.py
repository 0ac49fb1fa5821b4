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

from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import ReplayBuffer
from qtmjax.agent.sac import Learned
from qtmjax.files.arrays import Arrays, DamagedFileError
from qtmjax.nn import descent, soap
from qtmjax.pipeline import extracting, refining, stages, training
from qtmjax.pipeline.workspace import BestPolicy, Environments, Origin, Workspace
from qtmjax.steps.candidates import Candidate
from qtmjax.steps.search import Archive
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.fitting import Fit
from qtmjax.surrogate.model import StepMaps, Surrogate
from qtmjax.surrogate.runs import Runs

PARTS_OF: dict[type, str] = {
    Workspace: (
        "probes latest tape fit memory learned world kept "
        "agent_cycles agent_objectives refined_cycles refined_objectives archive "
        "probe_aperiodicity agent_origins"
    ),
    Candidate: "x bath period",
    Archive: "cycles outputs",
    Actions: "x bath",
    Runs: "actions objectives",
    Surrogate: "params spread audible line",
    Fit: "filter moments typical_error",
    Observer: "filter centre matrix units scales",
    Learned: "policy critics targets potential temperatures centre average_policy",
    Environments: "hidden ring running_mean",
    ReplayBuffer: "states actions rewards",
    BestPolicy: "memory policy worth",
    Origin: "objectives aperiodicity",
    descent.Trainable: "params moments",
    soap.Moments: "first second covariances bases",
    optax.ScaleByAdamState: "count mu nu",
    training.Report: "c objectives temperatures x bath",
    refining.Round: "before predicted promised period",
}
WORKSPACE = "run"
AGENT_OBSERVER, AGENT_POLICY = "agent/memory", "agent/policy"

# The stages that report, each with its stored name and the kind of its report, if not one array.
REPORTS: dict[Callable[..., Any], tuple[str, Any]] = {
    stages.validate_surrogate: ("check_filter", None),
    stages.calibrate: ("calibrate", None),
    training.train: ("train", training.Report),
    refining.choose_scouts: ("choose_scouts", None),
    extracting.choose_periods: ("choose_periods", None),
    refining.choose_candidates: ("choose_challengers", refining.Round),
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


def observer(arrays: Arrays, network: StepMaps, contacts: int) -> Observer:
    """Return the observer of a stored agent."""
    params = weights(arrays, f"{AGENT_OBSERVER}/filter/params")
    blank: Any = 0
    model = Surrogate(network, contacts, params, blank, blank) if params else None
    return unflattened(Observer(model, blank, blank, blank, blank), arrays, AGENT_OBSERVER)
