"""Units for the variables. The pivots do not depend on them, but the test of dependence and the ridge do."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax._reduce import tied
from ..._linear._balance import log2
from ._lanes import Matrices, Vectors, largest, total

_STRAY = -30  # log₂ of an equilibrated entry that is a rounded zero, such as cos(π/2), and tells no unit
_SWEEPS = 4


def _mean(values: Array, axis: int) -> Array:
    """Of those that are not NaN."""
    counted = values == values
    return total(jnp.where(counted, values, 0), axis) / total(counted.astype(values.dtype), axis)


def log_units_of_rows(A: Matrices, log_units: Vectors, curved: Bool[Array, "n lanes"]) -> Vectors:
    """log₂ of the units in which A's entries have geometric means of 1, which undoes any choice of units.

    A variable that shares no row with another keeps its `log_units`, those of its curvature, up to the
    factor by which the two kinds differ on the others.
    """
    logs = jnp.where(A == 0, -jnp.inf, log2(A))
    # Maxima do not heed small entries, so they show which ones stay small in any units.
    relative = logs - largest(logs, 1)[:, None]
    counted = relative - largest(relative)[None] > _STRAY
    logs = jnp.where(counted & (total(counted.astype(A.dtype), 1)[:, None] > 1), logs, jnp.nan)

    def sweep(_: Array, columns: Vectors) -> Vectors:
        own = tied(logs, columns)
        return _mean(_mean(own + columns[None], 1)[:, None] - own, 0)

    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros(A.shape[1:], A.dtype))
    offset = jnp.nan_to_num(_mean(jnp.where(curved, columns - log_units, jnp.nan), 0))
    return jnp.where(columns == columns, columns, log_units + offset[None])
