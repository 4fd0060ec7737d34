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
_CREDIBLE = 30  # log₂ of how far from the user's unit the rows may put a variable that has no cost
# The first sweeps heed every entry. The next start from plausible units, and the last from the sweep before.
_HEEDING, _RESTARTED, _SWEEPS = 2, 5, 8


def _mean(values: Array, axis: int = 0, fewest: int = 1) -> Array:
    """Of those that are not NaN, or NaN if they are too few."""
    counted = values == values
    count = total(counted.astype(values.dtype), axis)
    return jnp.where(count >= fewest, total(jnp.where(counted, values, 0), axis) / count, jnp.nan)


def _or(values: Array, others: Array | float) -> Array:
    return jnp.where(values == values, values, others)


def _leading(sizes: Matrices) -> Matrices:
    """The largest of each row, or NaN."""
    most = largest(_or(sizes, -jnp.inf), 1)[:, None]
    return jnp.where(most > -jnp.inf, most, jnp.nan)


def _without_costs(
    entries: Matrices, units: Vectors, costless: Array, size: Vectors, own: Vectors
) -> Vectors:
    """`units`, with those of variables that act by their entries alone, such as slacks and states.

    Such a variable balances those with a cost in its rows. Its unit is at least that at which one of its
    entries leads a row, and more if the user's unit lets others lead too. Only its bounds keep it smaller.
    """

    def to_lead(units: Vectors) -> tuple[Vectors, Vectors]:
        """The units at which the first and the last of a column's entries lead their rows."""
        needed = _leading(entries + units[None]) - entries
        return -largest(_or(-needed, -jnp.inf)), largest(_or(needed, -jnp.inf))

    balancing = to_lead(jnp.where(costless, jnp.nan, units))[0]
    is_balanced = costless & (jnp.abs(balancing - own) < _CREDIBLE) & ~(balancing > size)
    units, own = (jnp.where(is_balanced, balancing, each) for each in (units, own))
    first, last = to_lead(units)
    least = jnp.fmin(jnp.maximum(first, jnp.minimum(last, own)), size)
    return jnp.where(costless & jnp.isfinite(least), jnp.maximum(units, least), units)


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
        plausible = jnp.where(is_told, plausible, columns)
        plausible = stored(_without_costs(entries, plausible, jnp.isnan(by_cost), by_size, own))
        columns = jnp.where((index >= _HEEDING) & (index < _RESTARTED), plausible, columns)

        sizes = entries + plausible[None]
        entries = jnp.where((index < _HEEDING) | (sizes > _leading(sizes) + _STRAY), entries, jnp.nan)
        columns = _or(_mean(_mean(entries + columns[None], 1, fewest=2)[:, None] - entries), plausible)
        # A unit beyond every witness comes from a stray entry that was heeded after all.
        enclosed = jnp.clip(columns, *(end(end(by_cost, by_size), own) for end in (jnp.fmin, jnp.fmax)))
        return jnp.where(is_told & (index == _SWEEPS - 1), enclosed, columns)

    witnesses = data[1]
    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, witnesses[-1])
    return columns - _or(_mean(columns - witnesses[0]), 0)[None]
