"""Pytrees of blocks and of terms, and the values that a user gives block by block.

Blocks and terms are in the order in which JAX flattens them, so a dictionary's are sorted by key.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from .._inputs import Checked


def is_member(node: Any) -> bool:
    """Whether this stands for one block or term. None does, so that it is refused and not skipped."""
    return node is None or isinstance(node, Checked)


def members(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=is_member)


def like(tree: Any, values: Sequence[Any]) -> Any:
    return jax.tree.structure(tree, is_leaf=is_member).unflatten(values)


def paths(tree: Any) -> list[str]:
    """What follows `tree` in the expression for each member, such as `['coal']`."""
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf=is_member)]


def children(node: Any) -> dict[Any, Any]:
    """By key, field name or index."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    keys = ("key", "name", "idx")
    return {next(getattr(at, key) for key in keys if hasattr(at, key)): child for (at,), child in pairs}


def nested(objective: Any, values: Sequence[Any]) -> Any:
    """The inverse of `by_block`, in plain tuples and dictionaries."""
    supply = iter(values)

    def fill(node: Any) -> Any:
        if is_member(node):
            return next(supply)
        filled = {name: fill(child) for name, child in children(node).items()}
        return tuple(filled.values()) if isinstance(node, (tuple, list)) else filled

    return fill(objective)


def by_block(objective: Any, value: Any, label: str, noun: str) -> list[Any]:
    """What `value` holds for each block of `objective`, or None where it leaves one out.

    It is nested like the objective, but a dictionary with some of the names may stand for any node.
    """
    if is_member(objective):
        return [value]
    blocks = children(objective)
    if value is None:
        given = {}
    elif isinstance(value, Mapping):
        given = value
    elif isinstance(objective, (tuple, list)):
        count = len(value) if isinstance(value, Sequence) else 1
        if count != len(blocks) or not isinstance(value, Sequence):
            raise ValueError(
                f"{label} has {count} block(s), but the objective has {len(blocks)}. Pass a tuple with one "
                f"{noun} a block, and None for a block that it leaves out."
            )
        given = dict(zip(blocks, value, strict=True))
    elif type(value) is type(objective):
        given = children(value)
    else:
        raise TypeError(
            f"{label} must be a dictionary with one {noun} for each block that it concerns, since the "
            f"objective's blocks have names: {list(blocks)}. Got {type(value).__name__}."
        )
    if unknown := [name for name in given if name not in blocks]:
        raise ValueError(
            f"{label} names the block {unknown[0]!r}, but the objective's blocks are {list(blocks)}. "
            "Correct the name, or give the objective that block."
        )
    return [
        each
        for name, block in blocks.items()
        for each in by_block(block, given.get(name), f"{label}[{name!r}]", noun)
    ]
