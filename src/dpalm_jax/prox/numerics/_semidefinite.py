"""Whether a matrix is positive semidefinite: on the host if it is known, and in the program if traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float

from ..._inputs import Check, known
from ..._jax._eager import eagerly
from ...operators import Sparse
from ...operators._base import probe
from ...operators._sparse import from_bcoo
from ._arrays import Matrix, Scalar, dense, largest, sparse

_LARGEST_DENSIFIED = 2000
_MOST_PRODUCTS = 1000

INDEFINITE = "Quadratic: P must be positive semidefinite; pass F.T @ F, say."


def traced_slack(dtype: Any) -> float:
    """How far below zero, relatively, rounding may leave the eigenvalues of a traced P."""
    return 1e-6 if dtype == np.float64 else 1e-3


def _tolerances(dtype: Any) -> tuple[float, float]:
    """The negative curvature to forgive: relative to each diagonal entry, and to the largest entry."""
    return (1e-7, 1e-14) if np.dtype(dtype).itemsize >= 8 else (1e-4, 1e-6)


def diagonal_check(matrix: Matrix) -> Check:
    """Only a necessary condition: the full one costs a factorisation."""
    entries = sparse(matrix)
    data = dense(matrix) if entries is None else entries.values
    diagonal = jnp.diagonal(data) if entries is None else entries.diagonal()
    return Check(~jnp.any(diagonal < -_tolerances(data.dtype)[0] * largest(data)), INDEFINITE)


def spectrum_check(lowest: Scalar | float, values: Float[Array, " k"]) -> Check:
    """The full condition, where a factorisation has found the least of the eigenvalues."""
    return Check(jnp.all(lowest >= -traced_slack(values.dtype) * values.max(initial=0)), INDEFINITE)


def has_negative_curvature(
    product: Callable[[Array], Array], diagonal: Float[Array, " n"]
) -> Bool[Array, ""]:
    """Whether conjugate gradients meet a d with dᵀPd < 0, beyond rounding. It needs only products with P.

    Until they do, the residual cannot lose its part along a negative eigenvalue's vector. So if it vanishes,
    there is none. After k steps, an eigenvalue is unseen only above about −(log(n) / 2k)² of the largest.
    """
    info, slack = jnp.finfo(diagonal.dtype), traced_slack(diagonal.dtype)
    scale = jax.lax.rsqrt(jnp.maximum(diagonal, info.eps / slack * diagonal.max() + info.tiny**0.25))
    start = probe(diagonal.shape, diagonal.dtype)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        residual, direction, size, steps, _, _ = state
        image = scale * product(scale * direction) + slack * direction
        curvature = jnp.sum(direction * image)
        residual -= size / curvature * image
        left, found = jnp.sum(residual**2), ~(curvature > 0)
        goes_on = ~found & (left > 1e-6) & (steps < _MOST_PRODUCTS)
        return residual, residual + left / size * direction, left, steps + 1, found, goes_on

    state = start, start, jnp.sum(start**2), jnp.int32(1), jnp.array(False), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[-1], advance, state)[-2]


def is_indefinite(matrix: Any, dtype: Any) -> bool:
    """Whether the symmetric part of a square matrix is known to have a negative eigenvalue."""
    if not isinstance(matrix, (BCOO, Sparse)):
        values = known(matrix)
        return values is not None and _dense_is_indefinite(values.astype(float), dtype)
    with eagerly():
        entries = from_bcoo(matrix) if isinstance(matrix, BCOO) else matrix
    if not isinstance(entries, Sparse) or (data := known(entries.values)) is None:
        return False
    rows, columns, data = entries.rows, entries.columns, data.astype(float)
    # Empty rows cannot matter, and a large sparse P often has few others.
    used, positions = np.unique(np.concatenate([rows, columns]), return_inverse=True)
    rows, columns = np.split(positions.astype(np.int64), 2)
    if used.size > _LARGEST_DENSIFIED:
        return _has_negative_minor(rows, columns, data, used.size, dtype)
    values = np.zeros((used.size, used.size))
    np.add.at(values, (rows, columns), data)
    return _dense_is_indefinite(values, dtype)


def _scales(diagonal: np.ndarray, data: np.ndarray, dtype: Any) -> np.ndarray:
    relative, absolute = _tolerances(dtype)
    return np.sqrt(np.maximum(diagonal, absolute / relative * np.abs(data).max()))


def _dense_is_indefinite(values: np.ndarray, dtype: Any) -> bool:
    symmetric = (values + values.T) / 2
    if not symmetric.any():
        return False
    scales = _scales(np.diag(symmetric), values, dtype)
    scaled = symmetric / np.outer(scales, scales)
    scaled[np.diag_indices_from(scaled)] += _tolerances(dtype)[0] * max(np.linalg.norm(scaled, np.inf), 1)
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return True
    return False


def _has_negative_minor(rows: np.ndarray, columns: np.ndarray, data: np.ndarray, n: int, dtype: Any) -> bool:
    """Look only at the principal minors of order one and two."""
    if not data.any():
        return False
    pairs, positions = np.unique(
        np.minimum(rows, columns) * n + np.maximum(rows, columns), return_inverse=True
    )
    symmetric = np.bincount(positions, np.where(rows == columns, data, data / 2))
    rows, columns = np.divmod(pairs, n)
    diagonal = np.bincount(rows, np.where(rows == columns, symmetric, 0), n)
    scales = _scales(diagonal, data, dtype)
    scaled = symmetric / (scales[rows] * scales[columns])
    margin = 10 * _tolerances(dtype)[0]
    return bool(np.any(diagonal < -margin * scales**2) or np.any(np.abs(scaled) > 1 + margin))
