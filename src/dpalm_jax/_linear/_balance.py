"""Equilibration of a KKT matrix, by powers of two, so that it rounds nothing."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax._reduce import statistics, stored
from .._model._lifting import ConeStack
from ._kkt import KKTSolver, Lanes, PerLane, largest_in_cone, with_stacks

_FAR = 3  # a row or column whose entries are 2^±3 on average has units of its own
_STRAY = 1e-5  # of its row. An entry below it says nothing of units
_PLAIN = 2**5  # how far from 1 a norm may be, and the units that two curvatures suggest from each other
_ROUNDS, _MEAN_SWEEPS, _NORM_SWEEPS = 5, 4, 5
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


class _Fit(NamedTuple):
    logs: Lanes
    start: Lanes  # of the next means
    counted: KKTSolver  # 1 for each entry that the next means heed
    counts: Lanes  # of those, in each row and column
    rounds_left: Array


class Hints(NamedTuple):
    """What tells the unit of each coordinate, apart from A. Zero tells nothing."""

    curvature: Lanes
    slope: Lanes
    size: Lanes


def _plausible(A: KKTSolver, hints: Hints) -> Callable[[Lanes], tuple[Lanes, Lanes]]:
    """Maps the logarithms of the variables' units to the nearest that two other witnesses enclose.

    One is the cost and one the size, and the user's own unit stands in for either. Each may be far off, as
    a huge cost or a far bound is, and each holds only up to a common factor. Also returns their median.
    """
    curvature = hints.curvature + jax.tree.map(jnp.square, A).product(hints.curvature)
    slope = jnp.where(curvature > 0, 0, jnp.abs(hints.slope) + A.magnitudes(hints.slope))
    data = stored(jnp.stack([curvature, slope, jnp.abs(hints.size), jnp.ones_like(slope)], axis=1))
    known = (data > 0) & A.is_variable[:, None]
    told = log2(data) * np.array([-0.5, -1, 1, 0], data.dtype)[:, None]

    def nearest(logs: Lanes) -> tuple[Lanes, Lanes]:
        aligned = told - mean(told - logs[:, None], known)
        (by_curvature, by_slope, by_size, own), has = (jnp.unstack(v, axis=1) for v in (aligned, known))
        by_cost = jnp.where(has[0], by_curvature, jnp.where(has[1], by_slope, own))
        low, high = (end(by_cost, jnp.where(has[2], by_size, own)) for end in (jnp.minimum, jnp.maximum))
        middle = jnp.where(has[2], jnp.clip(own, low, high), by_cost)
        return jnp.where(has[0] | has[1] | has[2], jnp.clip(logs, low, high), logs), middle

    return nearest


def _significant(A: KKTSolver, logs: Lanes) -> KKTSolver:
    """1 for each entry that is neither zero nor stray in its row, with the variables in units of 2^logs."""
    units = exp2(logs)
    shares = A.scaled(jnp.where(A.is_variable, units, 1 / A.magnitudes(units)))
    return jax.tree.map(lambda share: (jnp.abs(share) > _STRAY).astype(share.dtype), shares)


def rough_units(kkt: KKTSolver, hints: Hints, stacks: Sequence[ConeStack]) -> tuple[KKTSolver, Lanes]:
    """A without its stray entries, and the logarithm of a scale for each unknown, by geometric means.

    Norms alone cannot undo a bad choice of units in a sparse matrix: a huge column only shrinks the rows that
    it meets. Means can; but they heed small entries, so they move only what is far off. And they would take a
    rounded zero for a unit, which A alone cannot tell from one. So entries that are stray in plausible units
    are left out, and the means taken again.
    """
    ones, A = jnp.ones_like(hints.slope), kkt.without_quadratic()
    present = jax.tree.map(lambda a: (a != 0).astype(a.dtype), A)
    entries, in_pattern, plausible = jax.tree.map(log2, A), present.product(ones), _plausible(A, hints)

    def fit(state: _Fit) -> _Fit:
        total = jax.tree.map(jnp.multiply, entries, state.counted).product(ones)

        def sweep(index: Array, logs: Lanes) -> Lanes:
            centred = -(total + state.counted.product(logs)) / jnp.maximum(state.counts, 1)
            far = (kkt.is_variable == (index % 2 == 1)) & (jnp.abs(centred - logs) > _FAR)
            return jnp.where(far, centred, logs)

        logs = jax.lax.fori_loop(0, _MEAN_SWEEPS, sweep, state.start)
        nearest, median = plausible(logs)
        counted = _significant(A, nearest)
        count = counted.product(ones)
        # A lane that is settled repeats its fit, so that the others do not change it.
        moved = statistics([jnp.abs(count - state.counts)])[0] > 0
        start = jnp.where(moved, median, state.start)
        logs = jnp.where((count == 0) & (in_pattern > 0), nearest, logs)
        return _Fit(logs, start, counted, count, jnp.where(moved.any(), state.rounds_left - 1, 0))

    start = _Fit(ones, 0 * ones, present, in_pattern, jnp.int32(_ROUNDS))
    logs, _, counted, *_ = jax.lax.while_loop(lambda state: state.rounds_left > 0, fit, start)
    logs = with_stacks(logs, stacks, [stack.of(logs).mean(axis=1, keepdims=True) for stack in stacks])
    return jax.tree.map(jnp.multiply, A, counted), logs


def has_plain_units(kkt: KKTSolver, curvature: Lanes) -> Array:
    """Whether the curvatures agree with the user's units, and so do the norms of A's rows and columns."""
    squares = jax.tree.map(jnp.square, kkt.without_quadratic()).product(jnp.ones_like(curvature))
    extremes = [jnp.where(kkt.is_variable, v, 0) for v in (curvature, 1 / curvature)]
    most, inverse, norm = statistics(
        maxima=[*extremes, jnp.where(squares == 0, 1, jnp.maximum(squares, 1 / squares))]
    )
    return (most * inverse <= _PLAIN**2) & (norm <= _PLAIN**2)


def balance(kkt: KKTSolver, diagonal: Lanes, stacks: Sequence[ConeStack], logs: Lanes) -> Lanes:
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
