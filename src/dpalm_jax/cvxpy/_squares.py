"""Limits on squares in cone form, rescaled for the size of each limit.

CVXPY states ‖z‖² ≤ c u as the cone (u + c, ±(u − c), 2z), which rounding blurs unless u is near c. Let a row
b − Σ a u ≥ 0 hold only such variables. For any ρ > 0, u = ρ u′ gives the same cones with ρ c for c, and the
row b / ρ − Σ a u′ ≥ 0. With ρ² = b / (a c), u′ is near ρ c at the limit. No matrix changes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._affine import CONSTANT, NO_BOUND, Affine, Entries, as_index, places
from ._form import ConeForm, Indices
from ._terms import Vectors


def with_scaled_squares(form: ConeForm, variables: Indices, duals: Indices) -> ConeForm:
    """The columns in `variables`, and the cones with rows in `duals`, are read, and so keep their units."""
    heads, columns, c, opposite = _squares(form, variables, duals)
    first, last = form.cones.zero, form.cones.zero + form.cones.nonneg
    uses = form.A.in_columns(columns)
    uses = uses.where((uses.row != heads[uses.column]) & (uses.row != heads[uses.column] + 1))
    limit = np.full(len(columns), -1)  # the one other row of each
    limit[uses.column] = uses.row
    limit[uses.column[(uses.row != limit[uses.column]) | (uses.row < first) | (uses.row >= last)]] = -1
    mixed = form.A.row[~np.isin(form.A.column, columns[limit >= 0])]
    chosen = (limit >= 0) & ~np.isin(limit, mixed) & form.is_constraint[limit]
    if not chosen.any():
        return form
    heads, columns, c, opposite = (array[chosen] for array in (heads, columns, c, opposite))
    rows, row_of = np.unique(limit[chosen], return_inverse=True)

    b = form.b.in_rows(rows).vector(len(rows))
    products = form.A.in_rows(rows).in_columns(columns).transposed().scaled(c).vector(len(columns))
    form, scales = form.with_vector(functools.partial(_scales, b, products, as_index(row_of)), rows)
    rho = scales.in_rows(rows).vector(len(rows))
    form, limits = form.with_vector(functools.partial(_scaled_limits, b, rho), rows)
    own = Entries(*(field[row_of] for field in scales))
    in_cones = own._replace(row=heads, weight=c), own._replace(row=heads + 1, weight=opposite)
    others = form.b.where(~np.isin(form.b.row, np.concatenate([rows, heads, heads + 1])))
    return form._replace(b=others.joined(limits, *in_cones), dual_units=form.dual_units.joined(scales))


def _squares(form: ConeForm, variables: Indices, duals: Indices) -> tuple[np.ndarray, ...]:
    """Of each such cone: its first row, the column of u, and the constants in its first two rows."""
    lengths, m = np.array(form.cones.second_order, int), len(form.is_constraint)
    heads = (form.cones.zero + form.cones.nonneg + np.cumsum(lengths) - lengths)[lengths > 2]
    pairs = np.stack([heads, heads + 1])
    A, b = form.A, form.b
    is_plain = np.bincount(A.row, minlength=m) == 1
    is_plain[A.row[A.source != CONSTANT]] = is_plain[b.row[b.source != CONSTANT]] = is_plain[duals] = False
    column, slope = np.zeros(m, int), np.zeros(m)
    column[A.row], slope[A.row] = A.column, A.weight
    (u, again), (one, sign), (c, opposite) = (
        column[pairs],
        slope[pairs],
        np.bincount(b.row, b.weight, m)[pairs],
    )
    found = is_plain[pairs].all(0) & (u == again) & (one == 1) & (abs(sign) == 1) & (opposite == -sign * c)
    is_shared = np.bincount(u[found], minlength=len(form.is_variable))[u] > 1
    is_read = places(np.concatenate([variables, form.cost.row, form.P.row]), u) >= 0
    found &= (c > 0) & ~is_shared & ~is_read
    return heads[found], u[found], c[found], opposite[found]


def _scales(b: Affine, products: Affine, row_of: Indices, vectors: Vectors, dtype: Any) -> Float[Array, " _"]:
    """ρ, for the geometric mean of each row's a c. It is a power of four, and 1 where b has no size."""
    limits, sizes = (jnp.abs(jax.lax.stop_gradient(each(vectors, dtype))) for each in (b, products))
    counts = jnp.zeros_like(limits).at[row_of].add((sizes > 0).astype(dtype))
    mean = jnp.zeros_like(limits).at[row_of].add(jnp.log2(jnp.where(sizes > 0, sizes, 1))) / counts
    exponent = 2 * jnp.round((jnp.log2(limits) - mean) / 4)
    return 2 ** jnp.where(jnp.isfinite(exponent) & (limits < NO_BOUND), exponent, 0)


def _scaled_limits(b: Affine, rho: Affine, vectors: Vectors, dtype: Any) -> Float[Array, " _"]:
    return b(vectors, dtype) / rho(vectors, dtype)
