"""The factor of the working set: one n × n matrix J.

Each column is either free, or belongs to one coordinate of y = (x, Ax) that is held on a corner. With Z the
free columns, Y the others and N the normals of the held coordinates,

    ZᵀHZ = I,    ZᵀHY = 0,    NᵀZ = 0,    NᵀY = I.

So H dx + N du = −dual, Nᵀdx = primal has the solution dx = Y primal − ZZᵀ dual, du = −Yᵀ(dual + H dx). That
one solve is the start, iterative refinement, a proximal step, and the derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._jax._reduce import anywhere, stored
from ._lanes import (
    Matrices,
    Vectors,
    largest_and_place,
    picked,
    places,
    times,
    together,
    total,
    transposed_times,
)
from ._matrices import Hessian

FREE = -1.0


class Basis(NamedTuple):
    J: Matrices
    held: Vectors  # the coordinate of each column, or FREE

    @property
    def free(self) -> Bool[Array, "n lanes"]:
        return self.held < 0

    def spread(self, values: Vectors, size: int) -> Vectors:
        """From the columns to their coordinates, with zero on the others."""
        return total(jnp.where(places(size, values.dtype)[None] == self.held[:, None], values[:, None], 0))

    def collect(self, values: Vectors) -> Vectors:
        """From the coordinates to their columns, with zero on the free ones."""
        return jnp.where(self.free, 0, picked(values, self.held))

    def solve(self, H: Hessian, dual: Vectors, primal: Vectors) -> tuple[Vectors, Vectors]:
        """dx and du."""
        dx = times(self.J, jnp.where(self.free, -transposed_times(self.J, dual), primal))
        return dx, jnp.where(self.free, 0, -transposed_times(self.J, dual + H.times(dx)))


def identity(n: int, like: Array) -> Matrices:
    return jnp.broadcast_to(np.eye(n, dtype=like.dtype)[..., None], (n, n, like.shape[-1]))


def factored(H: Hessian) -> Matrices:
    """The J with JᵀHJ = I that is upper triangular, by Cholesky's elimination on the columns of [H; I].

    It is not finite unless H is positive definite.
    """
    assert H.coupling is not None
    n, eye = len(H.diagonal), identity(len(H.diagonal), H.diagonal[:, :1])
    full = H.coupling + eye * H.diagonal[None]
    columns = places(n, np.int32)

    def eliminate(k: Array, state: tuple[Matrices, Vectors]) -> tuple[Matrices, Vectors]:
        M, column = state
        row, pivot = column[:n], jax.lax.dynamic_index_in_dim(column, k)
        share = stored(jnp.where(columns == k, jax.lax.rsqrt(row), jnp.where(columns > k, -row / pivot, 0)))
        M = jnp.where((columns == k)[None], 0, M) + column[:, None] * share[None]
        return M, jax.lax.dynamic_index_in_dim(M, k + 1, 1, keepdims=False)

    M = jnp.concatenate(jnp.broadcast_arrays(full, eye))
    return jax.lax.fori_loop(0, n, eliminate, (M, M[:, 0]))[0][n:]


def conjugated(H: Hessian, J: Matrices, order: Vectors, rounding: Vectors) -> Matrices:
    """J with some columns made H-orthonormal, and conjugate to the others, by Gram and Schmidt.

    `order` is an estimate of zᵀHz for each such column z, and −∞ for the others. The most curved goes first.
    A column with zᵀHz below Σ rounding · z² is flat, and becomes zero.
    """
    columns = places(len(J), J.dtype)

    def step(state: tuple[Matrices, Vectors]) -> tuple[Matrices, Vectors]:
        J, order = state
        here = columns == largest_and_place(order)[1]
        column = total(jnp.where(here[None], J, 0), 1)
        image = H.times(column)
        size, noise = together(total(column * image), total(rounding * column**2))
        overlap = transposed_times(J, image)
        share = jnp.where(here, jax.lax.rsqrt(jnp.where(here, size, 1)), -overlap / size)
        share = stored(jnp.where(size > noise, share, 0))
        J = jnp.where(here[None], 0, J) + column[:, None] * share[None]
        return J, jnp.where(here, -jnp.inf, order + overlap * share)

    return jax.lax.while_loop(lambda state: anywhere(state[1] > -jnp.inf), step, (J, order))[0]
