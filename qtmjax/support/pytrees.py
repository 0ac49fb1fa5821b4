"""Frozen dataclasses that JAX can trace, and small helpers on pytrees."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def static(default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """Declare a field that is never traced, in subclasses too."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


def register(cls: type, static: Iterable[str] = ()) -> None:
    """Make the fields of a dataclass traced leaves, apart from those named or declared `static`.

    JAX rebuilds instances from tracers and placeholders, so rebuilding must skip the checks in
    `__post_init__`. `flax.struct` and `jax.tree_util.register_dataclass` would run them.
    """
    named, fields = set(static), dataclasses.fields(cls)
    fixed = tuple(f.name for f in fields if f.name in named or f.metadata.get("static"))
    traced = tuple(f.name for f in fields if f.name not in fixed)

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(instance, name)) for name in traced]
        return leaves, tuple(getattr(instance, name) for name in fixed)

    def unflatten(constants: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
        instance: Any = object.__new__(cls)
        vars(instance).update(zip(fixed + traced, (*constants, *leaves), strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def library(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of these is JAX's, and otherwise NumPy."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np


def in_blocks(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """Apply a function to a batch in blocks of one size, so that it compiles only once."""
    count = len(jax.tree.leaves(batch)[0])
    padded = np.arange(-(-count // size) * size).clip(max=count - 1)
    found = [function(pick(batch, block)) for block in padded.reshape(-1, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def pick(tree: Tree, index: Any) -> Tree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Tree]) -> Tree:
    """Stack like trees on the host, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def join(*trees: Tree, axis: int = 0) -> Tree:
    """Concatenate like trees."""
    return jax.tree.map(lambda *leaves: jax.numpy.concatenate(leaves, axis), *trees)


def merge_axes(tree: Tree) -> Tree:
    """Merge the first two axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


def split_axis(tree: Tree, parts: int) -> Tree:
    """Divide the first axis of every leaf into `parts` equal ones, along a new first axis."""
    return jax.tree.map(lambda leaf: leaf.reshape(parts, len(leaf) // parts, *leaf.shape[1:]), tree)


def with_floats(tree: Tree, dtype: type) -> Tree:
    """Turn a tree of parameters into host arrays of one floating type."""
    return jax.tree.map(lambda leaf: np.array(leaf, dtype), tree)
