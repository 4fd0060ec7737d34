"""Whether the items of a `vmap` have matrices of their own, as far as the call itself can tell."""

import math
from typing import Any

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap

from .._model._problem import Problem
from .._patterns import is_known
from ._pivoting import MOST_VARIABLES, MOST_WITH_OWN_MATRICES


def has_own_matrices(problem: Problem) -> bool:
    """Whether the nearest `vmap` maps over a matrix of a problem of a size at which this matters.

    A `jit` or a loop between the two hides it. The plan for shared matrices is then only slower.
    """
    variables = sum(map(math.prod, problem._shapes))
    traced = [leaf for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf) and not is_known(leaf)]
    is_matrix = [leaf.ndim == 2 and leaf.size > variables for leaf in traced]
    if not MOST_VARIABLES < variables <= MOST_WITH_OWN_MATRICES or not any(is_matrix):
        return False
    maps: list[list[bool]] = []

    @custom_vmap
    def watch(*arrays: Any) -> tuple[()]:
        return ()

    @watch.def_vmap
    def record(size: int, mapped: list[bool], *arrays: Any) -> tuple[tuple[()], tuple[()]]:
        maps.append(mapped)
        return (), ()

    watch(*jax.lax.stop_gradient(traced))
    return bool(maps) and any(a and b for a, b in zip(maps[0], is_matrix, strict=True))
