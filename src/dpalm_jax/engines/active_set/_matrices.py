"""A small program's matrices, dense and in lanes."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax._products import matmul
from ..._linear._kkt import KKTMatrix
from ._lanes import Matrices, Vectors, places, times, total, transposed_times


class Hessian(NamedTuple):
    diagonal: Vectors
    coupling: Matrices | None  # the entries off the diagonal

    def times(self, v: Vectors) -> Vectors:
        return self.diagonal * v + (0 if self.coupling is None else times(self.coupling, v))

    def plus(self, ridge: Vectors) -> "Hessian":
        return self._replace(diagonal=self.diagonal + ridge)

    def scaled(self, unit: Vectors) -> "Hessian":
        coupling = None if self.coupling is None else self.coupling * unit[None] * unit[:, None]
        return Hessian(self.diagonal * unit**2, coupling)


class SmallKKT(KKTMatrix):
    """[[P, Aᵀ], [A, 0]], without P's diagonal, which is part of the variables' curvature."""

    P: Float[Array, "n n lanes"] | None
    A: Float[Array, "m n lanes"]
    has_curved_rows: bool = eqx.field(static=True)  # as those of a least-squares fit are

    @property
    def n(self) -> int:
        return self.A.shape[1]

    @property
    def size(self) -> int:
        return sum(self.A.shape[:2])

    def values(self, x: Vectors) -> Vectors:
        """y = (x, Ax)."""
        return jnp.concatenate([x, times(self.A, x)]) if len(self.A) else x

    def normals(self) -> Vectors:
        """The rows of that map, end to end."""
        lanes = self.A.shape[-1]
        identity = jnp.broadcast_to(np.eye(self.n, dtype=self.A.dtype)[..., None], (self.n, self.n, lanes))
        return jnp.concatenate([identity, self.A]).reshape(-1, lanes)

    def on_variables(self, gradient: Vectors) -> Vectors:
        """The transpose of that map."""
        return gradient[: self.n] + (transposed_times(self.A, gradient[self.n :]) if len(self.A) else 0)

    def coupled(self, x: Vectors) -> Vectors | float:
        return 0.0 if self.P is None else times(self.P, x)

    def product(self, z: Vectors) -> Vectors:
        x = z[: self.n]
        top = self.coupled(x) + (transposed_times(self.A, z[self.n :]) if len(self.A) else jnp.zeros_like(x))
        return jnp.concatenate([top, times(self.A, x)]) if len(self.A) else top

    def scaled(self, scale: Vectors) -> "SmallKKT":
        columns, rows = scale[: self.n], scale[self.n :]
        P = None if self.P is None else self.P * columns[None] * columns[:, None]
        return SmallKKT(P, self.A * columns[None] * rows[:, None], self.has_curved_rows)

    def hessian(self, curvature: Vectors) -> Hessian:
        """H = P + C_x + AᵀC_s A, for the curvatures C of the coordinates of y."""
        n = self.n
        if not self.has_curved_rows:
            return Hessian(curvature[:n], self.P)
        weighted = self.A * curvature[n:, None]
        by_lane = (jnp.moveaxis(M, -1, 0) for M in (weighted.swapaxes(0, 1), self.A))
        gram = jnp.moveaxis(matmul(*by_lane), 0, -1)
        on_diagonal = places(n, gram.dtype)[None] == places(n, gram.dtype)[:, None]
        coupling = jnp.where(on_diagonal, 0, gram) + (0 if self.P is None else self.P)
        return Hessian(curvature[:n] + total(weighted * self.A), coupling)
