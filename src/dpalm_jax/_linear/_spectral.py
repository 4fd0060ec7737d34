"""The linear step with a dense quadratic: one eigendecomposition keeps β free.

Only the coordinates with a prox, Cx, need iterating; free variables and equalities are eliminated
here, and only the former follow β. With H = P̂ + I + ÂᵀÂ = LLᵀ, Y = L⁻¹Cᵀ and YᵀY = V diag(w) Vᵀ,

    (H + (β − 1) CᵀC)⁻¹ = L⁻ᵀ (I − (β − 1) YV diag(g) (YV)ᵀ) L⁻¹,   g = 1 / (1 − w + βw),

and a step on the moving coordinates alone is V diag(βwg) Vᵀ: two products of their size.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..operators._matrices import Dense, for_loops, join
from ._dense import Matrix, lower_inverse, safe_cholesky
from ._metric import Metric, Scalar, Vector

Spans = tuple[tuple[int, int], ...]


class Spectral(Metric):
    A: Dense
    inverse_factor: Dense  # L⁻¹
    modes: Dense  # (YV)ᵀ
    moving_modes: Dense  # (V √w)ᵀ
    eigenvalues: Vector
    spans: Spans = eqx.field(static=True)

    def __init__(self, P: Matrix, A: Matrix, spans: Spans) -> None:
        n = len(P)
        self.A, self.spans = Dense(A), spans
        inverse = lower_inverse(safe_cholesky(P + jnp.eye(n, dtype=P.dtype) + A.T @ A))
        rows = [inverse.T[a:b] if a < n else A[a - n : b - n] @ inverse.T for a, b in spans]
        Yt = jnp.concatenate(rows) if rows else jnp.zeros((0, n), P.dtype)
        few = len(Yt) <= n
        w, V = jnp.linalg.eigh(Yt @ Yt.T if few else Yt.T @ Yt, symmetrize_input=False)
        self.eigenvalues = jnp.clip(w, 0, 1)
        scaled, mapped = (V * jnp.sqrt(self.eigenvalues)[None]).T, V.T @ (Yt if few else Yt.T)
        self.inverse_factor = Dense(inverse)
        self.modes, self.moving_modes = (
            (Dense(mapped), for_loops(scaled)) if few else (Dense(scaled), for_loops(mapped))
        )

    def _gains(self, beta: Scalar) -> Vector:
        return 1 / (1 - self.eigenvalues + beta * self.eigenvalues)

    def balanced_beta(self) -> Scalar:
        """The geometric mean of the curvatures that the moving coordinates see, or 1 if they see none."""
        w = self.eigenvalues
        edge = jnp.finfo(w.dtype).eps ** 0.33
        curved = (w > edge) & (w < 1 - edge)
        logs = jnp.log(jnp.where(curved, (1 - w) / jnp.maximum(w, edge), 1))
        return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(curved), 1).astype(w.dtype))

    def penalty(self, beta: Scalar) -> Vector:
        follows = np.zeros(sum(self.A._sizes), bool)
        for start, stop in self.spans:
            follows[start:stop] = True
        return jnp.where(follows, beta, 1)

    def moving(self, vector: Vector) -> Vector:
        return join([vector[start:stop] for start, stop in self.spans], vector.dtype)

    def placed(self, moving: Vector) -> Vector:
        pieces, end, used = [], 0, 0
        for start, stop in self.spans:
            pieces += [jnp.zeros(start - end, moving.dtype), moving[used : used + stop - start]]
            end, used = stop, used + stop - start
        return jnp.concatenate([*pieces, jnp.zeros(sum(self.A._sizes) - end, moving.dtype)])

    def solve(self, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
        penalty = self.penalty(beta)[len(a) :]
        v = self.inverse_factor.apply(a + self.A.transpose_apply(penalty * c))
        v -= self.modes.transpose_apply((beta - 1) * self._gains(beta) * self.modes.apply(v))
        x = self.inverse_factor.transpose_apply(v)
        return x, penalty * (self.A.apply(x) - c)

    def coupling(self, beta: Scalar) -> Callable[[Vector], Vector]:
        """The symmetric map from a shift of the moving coordinates to their response."""
        gains = beta * self._gains(beta)
        return lambda shift: self.moving_modes.transpose_apply(gains * self.moving_modes.apply(shift))

    def responder(self, beta: Scalar, residual: Vector) -> Callable[[Vector], Vector]:
        offset, couple = (
            self.moving(self.respond(beta, residual, jnp.zeros_like(residual))),
            self.coupling(beta),
        )
        return lambda shift: offset + couple(shift)
