"""The KKT system of a step or a derivative, and whether its Hessian is positive where it must be.

    [ H + W    Aᵀ ] [ Δx ]   [ a ]
    [   A     −D  ] [ Δy ] = [ b ]

It has n positive and m negative eigenvalues if and only if H + W + Aᵀ D⁻¹ A is positive definite. With D near
zero that is H + W on the null space of A. An LDLᵀ shows these signs, the *inertia*, at no further cost. It
does not pivot, so W and D gain a small ridge, which refinement takes out again.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._jax._staging import each
from .._linear._kkt import Lanes
from .._linear.dense._kkt import DenseKKT
from .._linear.sparse._ldl import SparseFactor, SparseKKT
from .._linear.sparse._tail import TiledTail, dense_ldl, symmetric_matrix
from .._precision import precision
from ._hessian import LocalModel

Flags = Bool[Array, " lanes"]

_SOFTEST = 1e-4  # a variable's diagonal entry, relative to the largest. A smaller one would swamp its rows


class _CondensedCholesky(eqx.Module):
    """The dense factor: Cholesky's of H + W + Aᵀ D⁻¹ A."""

    L: Float[Array, "lanes n n"]
    A: Float[Array, "lanes m n"]
    D: Float[Array, "lanes m"]

    def __call__(self, rhs: Lanes) -> Lanes:
        def solve(L: Array, A: Array, D: Array, rhs: Array) -> Array:
            a, b = rhs[: len(L)], rhs[len(L) :]
            x = cho_solve((L, True), a + (b / D) @ A)
            return jnp.concatenate([x, (A @ x - b) / D])

        return each(solve, len(self.L), self.L, self.A, self.D, rhs.T).T


class _UnpivotedTail(eqx.Module):
    """The last, full columns of a sparse factor. The convex engines' LU would not show the inertia."""

    L: Float[Array, "lanes side side"]
    D: Float[Array, "lanes side"]

    def __call__(self, rhs: Lanes) -> Lanes:
        def sweep(z: Array, transpose: bool) -> Array:
            options = {"left_side": True, "lower": True, "unit_diagonal": True, "transpose_a": transpose}
            return triangular_solve(self.L, z[..., None], **options)[..., 0]

        return sweep(sweep(rhs.T, False) / self.D, True).T


def _dense_factor(matrix: DenseKKT, diagonal: Lanes) -> tuple[_CondensedCholesky, Flags]:
    def factor(H: Array, A: Array, W: Array, D: Array) -> Array:
        return cholesky(H + jnp.diag(W) + (A.T / D) @ A, symmetrize_input=False)

    W, D = diagonal[: matrix.n].T, -diagonal[matrix.n :].T
    L = each(factor, len(W), matrix.P, matrix.A, W, D)
    return _CondensedCholesky(L, matrix.A, D), L[:, -1, -1] > 0


def _sparse_factor(matrix: SparseKKT, diagonal: Lanes) -> tuple[SparseFactor, Flags]:
    lists, tiling = matrix.elimination.lists, matrix.elimination.tiling
    v, below, on_tail = matrix.eliminate(diagonal)
    in_head = ~np.isin(np.arange(matrix.size), lists.tail)
    negative = jnp.sum(in_head[:, None] & ~(v[: matrix.size] > 0), axis=0)
    tail: Any = None
    if tiling:
        tail = TiledTail(below, on_tail, tiling)
        negative += jnp.sum(~(tail.D > 0), axis=(0, 2))
    elif len(lists.tail):
        tail = _UnpivotedTail(*(part[0] for part in dense_ldl(symmetric_matrix(below, on_tail)[None])))
        negative += jnp.sum(~(tail.D > 0), axis=1)
    quotients = v if lists.stored else v[lists.numerators] / v[lists.pivots]
    return SparseFactor(quotients, tail, matrix.elimination), negative == matrix.size - matrix.n


class ShiftedSystem(NamedTuple):
    """The system, factored. The unknowns that are `held` stay at zero, and their equations are left out."""

    factor: _CondensedCholesky | SparseFactor
    diagonal: Lanes  # without the ridge
    units: Lanes  # in which the unknowns compare; 0 for those that are held
    is_convex: Flags

    @classmethod
    def of(
        cls,
        model: LocalModel,
        W: Lanes,
        D: Lanes,
        gradient_scale: Lanes,
        size: Lanes,
        held: Bool[Array, "n+m lanes"],
    ) -> "ShiftedSystem":
        """`gradient_scale` and `size` are those of each variable's gradient and value. They set the ridge."""
        n, limits = len(W), precision(W.dtype)
        energy = jnp.where(held[:n], 0, gradient_scale * size)
        primal_diagonal = jnp.maximum(energy, _SOFTEST * energy.max(axis=0)) / size**2 + W
        dual_diagonal = model.of_columns(jnp.where(held[:n], 0, jax.lax.rsqrt(primal_diagonal)))[1] ** 2 + D
        typical = jnp.concatenate([primal_diagonal, jnp.where(dual_diagonal > 0, dual_diagonal, 1)])
        signs = np.where(np.arange(len(held)) < n, 1, -1).astype(np.int8)[:, None]
        diagonal = jnp.concatenate([model.diagonal + W, -D])
        ridged = jnp.where(
            held, limits.huge * signs.astype(W.dtype), diagonal + limits.ridge * signs * typical
        )
        matrix = model.matrix
        factor, is_convex = (
            _dense_factor(matrix, ridged) if isinstance(matrix, DenseKKT) else _sparse_factor(matrix, ridged)
        )
        return cls(factor, diagonal, jnp.where(held, 0, jnp.sqrt(typical)), is_convex)

    def solve(self, model: LocalModel, rhs: Lanes, accuracy: float, most_passes: int) -> Lanes:
        """Refines until a pass changes the solution by less than `accuracy`."""
        free = self.units > 0

        def refine(state: tuple[Lanes, Flags, Array]) -> tuple[Lanes, Flags, Array]:
            z, pending, passes = state
            residual = jnp.where(free, rhs - model.matrix.product(z) - self.diagonal * z, 0)
            change = jnp.where(free & pending, self.factor(residual), 0)
            z += change
            moved, length = (jnp.max(jnp.abs(v) * self.units, axis=0) for v in (change, z))
            return z, moved > accuracy * length, passes + 1

        start = jnp.zeros_like(rhs), jnp.ones(rhs.shape[1], bool), jnp.int32(0)
        return jax.lax.while_loop(lambda state: state[1].any() & (state[2] < most_passes), refine, start)[0]
