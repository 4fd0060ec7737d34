"""Units for the variables, where their curvatures do not give them.

The pivots do not depend on units, but the test of dependence and the ridge do. Geometric means of A's entries
undo any choice of units. But they would take a rounded zero, such as cos(π/2), for a unit too, and A alone
cannot tell the two apart. So a variable's cost and its bounds decide which entries are stray.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import stored, tied
from ..._linear._balance import log2
from ._lanes import Matrices, Vectors, largest, together, total

_STRAY = -20  # log₂ of an entry, beside the largest of its row
# The first sweeps heed every entry. The next start from plausible units, and the last from the sweep before.
_HEEDING, _RESTARTED, _SWEEPS = 2, 5, 8


def _mean(values: Array, axis: int = 0, fewest: int = 1) -> Array:
    """Of those that are not NaN, or NaN if they are too few."""
    counted = values == values
    count = total(counted.astype(values.dtype), axis)
    return jnp.where(count >= fewest, total(jnp.where(counted, values, 0), axis) / count, jnp.nan)


def _or(values: Array, others: Array | float) -> Array:
    return jnp.where(values == values, values, others)


def log_units(A: Matrices, curvature: Vectors, slope: Vectors, size: Vectors) -> Vectors:
    """log₂ of each variable's unit. A curvature, slope or size of zero tells nothing."""

    def told(values: Array, power: float) -> Array:
        return jnp.where(values != 0, power * log2(values), jnp.nan)

    witnesses = told(curvature, -0.5), told(jnp.where(curvature > 0, 0, slope), -1), told(size, 1)
    data = stored(told(A, 1)), together(*witnesses, jnp.zeros(A.shape[1:], A.dtype))

    def sweep(index: Array, columns: Vectors) -> Vectors:
        entries, witnesses = tied(data, columns)
        # Each witness holds up to a common factor. The user's own unit stands in for a silent one.
        by_curvature, by_slope, by_size, own = witnesses - _mean(witnesses - columns[None], 1)[:, None]
        by_cost = _or(by_curvature, by_slope)
        is_told = (by_cost == by_cost) | (by_size == by_size)
        ends = _or(by_cost, own), jnp.fmin(by_size, own)  # a bound may be far off, but only upward
        plausible = jnp.clip(columns, jnp.minimum(*ends), jnp.maximum(*ends))
        plausible = stored(jnp.where(is_told, plausible, columns))
        columns = jnp.where((index >= _HEEDING) & (index < _RESTARTED), plausible, columns)

        sizes = entries + plausible[None]
        least = jnp.where(index < _HEEDING, -jnp.inf, largest(_or(sizes, -jnp.inf), 1) + _STRAY)
        entries = jnp.where(sizes > least[:, None], entries, jnp.nan)
        columns = _or(_mean(_mean(entries + columns[None], 1, fewest=2)[:, None] - entries), plausible)
        # A unit beyond every witness comes from a stray entry that was heeded after all.
        enclosed = jnp.clip(columns, *(end(end(by_cost, by_size), own) for end in (jnp.fmin, jnp.fmax)))
        return jnp.where(is_told & (index == _SWEEPS - 1), enclosed, columns)

    witnesses = data[1]
    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, witnesses[-1])
    return columns - _or(_mean(columns - witnesses[0]), 0)[None]
