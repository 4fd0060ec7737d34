"""Factors of the last, full columns of a sparse LDLᵀ: one dense LU, or an LDLᵀ in tiles.

Both take the entries below the diagonal as the lists left them, and vectors in the order of `Lists.tail`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Bool, Float

from ..._jax._staging import each
from .._kkt import Lanes
from ..dense._kkt import pivoted, pivoted_solve
from ._tiling import Tiling

Tiles = Float[Array, "tiles lanes side side"]
_UNIT_LOWER = {"lower": True, "unit_diagonal": True}


def symmetric_matrix(below: Lanes, diagonal: Lanes) -> Float[Array, "lanes side side"]:
    side, lanes = diagonal.shape
    lower = below.T.reshape(lanes, side, side)
    return lower + lower.mT + diagonal.T[:, None] * jnp.eye(side, dtype=below.dtype)[None]


class DenseTail(eqx.Module):
    lu: tuple

    def __init__(self, below: Lanes, diagonal: Lanes) -> None:
        self.lu = each(pivoted, diagonal.shape[1], symmetric_matrix(below, diagonal))

    def __call__(self, rhs: Lanes) -> Lanes:
        return each(pivoted_solve, rhs.shape[1], self.lu, rhs.T).T


def _read(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _write(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def _subtract(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].add(-values, mode="drop", wrap_negative_indices=False)


def dense_ldl(tiles: Tiles) -> tuple[Tiles, Float[Array, "tiles lanes side"]]:
    """L, below the diagonal, and D. LAPACK has no LDLᵀ that keeps the order of the pivots."""
    index = jnp.arange(tiles.shape[-1], dtype=jnp.int32)

    def eliminate(tiles: Tiles, k: Array) -> tuple[Tiles, None]:
        column = jax.lax.dynamic_index_in_dim(tiles, k, 3, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(column, k, 2, allow_negative_indices=False)
        column = jnp.where((index > k)[None, None, :, None], column, 0)
        column, quotients = jax.lax.optimization_barrier((column, column / pivot))
        return tiles - column * quotients.mT, None

    tiles = jax.lax.scan(eliminate, tiles, index)[0]
    pivots = jnp.diagonal(tiles, axis1=2, axis2=3)
    return tiles / pivots[:, :, None], pivots


def _in_tiles(vector: Lanes, side: int) -> Float[Array, "tiles lanes side"]:
    return vector.reshape(-1, side, vector.shape[1]).mT


class TiledTail(eqx.Module):
    """With A in tiles, for each column k of them:

        A_kk = L_kk D_k L_kkᵀ,    L_ik = A_ik L_kk⁻ᵀ D_k⁻¹,    A_ij −= L_ik D_k L_jkᵀ    (i ≥ j > k)

    A pass does some of each kind of work, on tiles that are ready for it.
    """

    L: Tiles
    D: Float[Array, "columns lanes side"]
    tiling: Tiling = eqx.field(static=True)

    def __init__(self, below: Lanes, diagonal: Lanes, tiling: Tiling) -> None:
        side, self.tiling = tiling.side, tiling
        D = jnp.pad(_in_tiles(diagonal, side), ((0, 1), (0, 0), (0, 0)), constant_values=1)
        A = jnp.moveaxis(below.reshape(tiling.stored, side, side, -1), 3, 1)
        identity = jnp.eye(side, dtype=A.dtype)[None, None]

        def run_pass(state: tuple[Tiles, Array], jobs: list[Array]) -> tuple[tuple[Tiles, Array], None]:
            (A, D), ((k,), below, updates) = state, jobs
            L_kk, D_k = dense_ldl(_read(A, k) + _read(D, k)[..., None] * identity)
            A, D = _write(A, k, L_kk), _write(D, k, D_k)
            ik, k = below
            L_ik = triangular_solve(_read(A, k), _read(A, ik), transpose_a=True, **_UNIT_LOWER)
            A = _write(A, ik, L_ik / _read(D, k)[:, :, None])
            ij, ik, jk, k = updates
            products = jnp.einsum("tlik,tljk->tlij", _read(A, ik) * _read(D, k)[:, :, None], _read(A, jk))
            return (_subtract(A, ij, products), D), None

        self.L, self.D = jax.lax.scan(run_pass, (A, D), _constants(tiling.schedule.factor))[0]

    def __call__(self, rhs: Lanes) -> Lanes:
        def on_diagonal(z: Array, k: Array, transpose: bool) -> Array:
            L_kk, z_k = _read(self.L, k), _read(z, k)[..., None]
            z_k = triangular_solve(L_kk, z_k, left_side=True, transpose_a=transpose, **_UNIT_LOWER)
            return _write(z, k, z_k[..., 0])

        def forward(z: Array, jobs: list[Array]) -> tuple[Array, None]:
            (diagonal,), (ik, i, k) = jobs
            z = on_diagonal(z, diagonal, transpose=False)
            return _subtract(z, i, jnp.einsum("tlik,tlk->tli", _read(self.L, ik), _read(z, k))), None

        def backward(z: Array, jobs: list[Array]) -> tuple[Array, None]:
            (diagonal,), (ik, i, k) = jobs
            z = _subtract(z, k, jnp.einsum("tlik,tli->tlk", _read(self.L, ik), _read(z, i)))
            return on_diagonal(z, diagonal, transpose=True), None

        passes = _constants(self.tiling.schedule.solve)
        z = jax.lax.scan(forward, _in_tiles(rhs, self.tiling.side), passes)[0]
        return jax.lax.scan(backward, z / self.D[:-1], passes, reverse=True)[0].mT.reshape(rhs.shape)


def _constants(tables: list) -> list[Array]:
    return [jnp.asarray(table) for table in tables]


def is_definite(below: Lanes, diagonal: Lanes, tiling: Tiling | None) -> Bool[Array, " lanes"]:
    if tiling is None:
        return jnp.isfinite(jnp.linalg.cholesky(symmetric_matrix(below, diagonal)).sum(axis=(1, 2)))
    return jnp.all(TiledTail(below, diagonal, tiling).D > 0, axis=(0, 2))
