"""Equilibration of a KKT matrix, by powers of two, so that it rounds nothing."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._reduce import statistics
from .._model._lifting import Stack
from ._kkt import KKTSolver, Lanes, PerLane, largest_in_cone, with_stacks

_FAR = 3  # a row or column whose entries are 2^±3 on average has units of its own
_MEAN_SWEEPS, _NORM_SWEEPS = 4, 5
_WIDEST = 120  # the exponents that float32 holds


def log2(v: Array) -> Array:
    """Of |v|, and zero for zero. By the natural logarithm of a root in float32, which XLA vectorises."""
    root = jnp.clip(jnp.sqrt(jnp.abs(v)), 2.0**-_WIDEST, 2.0**_WIDEST).astype(jnp.float32)
    return jnp.where(v == 0, 0, 2 / math.log(2) * jnp.log(root).astype(v.dtype))


def exp2(v: Array) -> Array:
    return jnp.exp(math.log(2) * jnp.clip(v, -_WIDEST, _WIDEST).astype(jnp.float32)).astype(v.dtype)


def power_of_two(logs: Array) -> Array:
    """Exactly the one nearest to 2^logs."""
    return jax.lax.reduce_precision(exp2(logs.astype(jnp.float32)), 8, 0).astype(logs.dtype)


def mean(values: Lanes, counted: Array) -> PerLane:
    total, count = statistics([jnp.where(counted, values, 0), counted.astype(values.dtype)])
    return total / jnp.maximum(count, 1)


def rough_units(kkt: KKTSolver, like: Lanes, stacks: Sequence[Stack]) -> Lanes:
    """The logarithm of a scale for each unknown, by geometric means of A's entries.

    Norms alone cannot undo a bad choice of units in a sparse matrix: a huge column only shrinks the rows that
    it meets. Means can; but they heed tiny entries, so they move only what is far off.
    """
    ones, A = jnp.ones_like(like), kkt.without_quadratic()
    present = jax.tree.map(lambda a: (a != 0).astype(a.dtype), A)
    count, total = jnp.maximum(present.product(ones), 1), jax.tree.map(log2, A).product(ones)

    def sweep(index: Array, logs: Lanes) -> Lanes:
        centred = -(total + present.product(logs)) / count
        far = (kkt.is_variable == (index % 2 == 1)) & (jnp.abs(centred - logs) > _FAR)
        return jnp.where(far, centred, logs)

    logs = jax.lax.fori_loop(0, _MEAN_SWEEPS, sweep, jnp.zeros_like(like))
    return with_stacks(logs, stacks, [stack.of(logs).mean(axis=1, keepdims=True) for stack in stacks])


def balance(kkt: KKTSolver, diagonal: Lanes, stacks: Sequence[Stack], logs: Lanes) -> Lanes:
    """`logs`, moved so that A's rows have norm 1, and its columns and the diagonal are alike."""
    squared = jax.tree.map(jnp.square, kkt.without_quadratic())
    sign, log_root = jnp.where(kkt.is_variable, 1, -1).astype(diagonal.dtype), log2(diagonal) / 2

    def sweep(index: Array, logs: Lanes) -> Lanes:
        squares = exp2(logs) ** 2
        # A row of a cone counts as its longest, since a short one may be nothing but rounding.
        norms = largest_in_cone(squared.product(squares), stacks)
        weight = squares * (norms + (index > 0) * diagonal)
        logs -= jnp.where(kkt.is_variable == (index % 2 == 1), log2(weight) / 2, 0)
        # A is the same whichever of x and ν takes a factor, so the diagonal decides.
        return logs - sign * mean(sign * (log_root + logs), diagonal > 0)

    return jax.lax.fori_loop(0, _NORM_SWEEPS, sweep, logs)
