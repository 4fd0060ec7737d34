"""Equilibration of a KKT matrix, by powers of two, so that it rounds nothing."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model._lifting import Stack
from .._reduce import statistics
from ._kkt import KKTSolver, Lanes, PerLane, pooled, with_stacks

_FAR = 3  # a row or column whose entries are 2^±3 on average has units of its own


def _bits(like: Array) -> tuple[Any, float, int]:
    kind = jnp.finfo(like.dtype)
    return (jnp.int64 if kind.bits == 64 else jnp.int32), 2.0**kind.nmant, kind.maxexp - 1


def log2(v: Array) -> Array:
    """Of |v| within 0.09, read from its bits, which is many times faster than a logarithm. Zero for zero."""
    integer, unit, bias = _bits(v)
    return jnp.where(
        v == 0, 0, jax.lax.bitcast_convert_type(jnp.abs(v), integer).astype(v.dtype) / unit - bias
    )


def exp2(v: Array) -> Array:
    """The inverse of `log2`, and exact on whole numbers."""
    integer, unit, bias = _bits(v)
    return jax.lax.bitcast_convert_type(
        ((jnp.clip(v, 1 - bias, bias) + bias) * unit).astype(integer), v.dtype
    )


def mean_log(logs: Lanes, counted: Array) -> PerLane:
    total, count = statistics([jnp.where(counted, logs, 0), counted.astype(logs.dtype)])
    return total / jnp.maximum(count, 1)


def rough_units(kkt: KKTSolver, like: Lanes, stacks: Sequence[Stack]) -> Lanes:
    """The logarithm of a scale for each unknown, by geometric means of A's entries.

    Norms alone cannot undo a bad choice of units in a sparse matrix: a huge column only shrinks the rows that
    it meets. Means can; but they heed tiny entries, so they move only what is far off.
    """
    ones = jnp.ones_like(like)
    A = kkt.scaled(ones, quadratic=False)
    present = jax.tree.map(lambda a: (a != 0).astype(a.dtype), A)
    count, total = jax.lax.map(
        lambda logs: jax.tree.map(lambda a, p: jnp.where(logs, log2(a), p), A, present).product(ones),
        jnp.arange(2) > 0,
    )

    def by_means(index: Array, logs: Lanes) -> Lanes:
        mean = (total + present.product(logs)) / jnp.maximum(count, 1) + logs
        far = (kkt.is_variable == (index % 2 == 1)) & (count > 0) & (jnp.abs(mean) > _FAR)
        return logs - jnp.where(far, mean, 0)

    logs = jax.lax.fori_loop(0, 4, by_means, jnp.zeros_like(like))
    return with_stacks(logs, stacks, [stack.of(logs).mean(axis=1, keepdims=True) for stack in stacks])


def balance(kkt: KKTSolver, diagonal: Lanes, stacks: Sequence[Stack], units: Lanes) -> Lanes:
    """A scale near `units`, under which A's rows have norm 1, and its columns and the diagonal are alike."""
    A = kkt.scaled(jnp.ones_like(diagonal), quadratic=False)
    sign = jnp.where(kkt.is_variable, 1, -1).astype(diagonal.dtype)

    def by_norms(index: Array, logs: Lanes) -> Lanes:
        squares = exp2(2 * logs)
        # A row of a cone counts as its longest, since a short one may be nothing but rounding.
        norms = pooled(jax.tree.map(jnp.square, A).product(squares), stacks)
        weight = squares * (norms + (index > 0) * diagonal)
        logs -= jnp.where(kkt.is_variable == (index % 2 == 1), log2(weight) / 2, 0)
        # A is the same whichever of x and ν takes a factor, so the diagonal decides.
        return logs - sign * mean_log(sign * (log2(diagonal) / 2 + logs), diagonal > 0)

    return exp2(jnp.floor(jax.lax.fori_loop(0, 5, by_norms, units) + 0.4))
