"""The linear step with a dense quadratic: one eigendecomposition keeps β free.

Only the coordinates with a prox, Cx, need iterating; free variables and equalities are eliminated
here, and only the former follow β. Let H = P̂ + I + ÂᵀÂ = LLᵀ and Y = L⁻¹Cᵀ. The eigenvectors of the
smaller of YᵀY and YYᵀ give Y = UᵀV, where UUᵀ = diag(u) and VVᵀ = diag(v). With w = uv,

    (H + (β − 1) CᵀC)⁻¹ = L⁻ᵀ (I − (β − 1) Uᵀ diag(vg) U) L⁻¹,   g = 1 / (1 − w + βw),

and a step on the moving coordinates alone is Vᵀ diag(βug) V: two products of their size.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool

from ...operators._matrices import Dense, after_zeros, for_loops
from .._step import Map, Responses, Scalar, Spans, StepSolve, StepSolver, Vector
from ._gram import Matrix, lower_inverse, row_products, safe_cholesky

Modes = tuple[Matrix, Matrix, Vector, Vector, Bool[Array, ""]]  # U, V, u, v, and whether only β = 1 holds


def _eigenmodes(Yt: Matrix) -> Modes:
    few = Yt.shape[0] <= Yt.shape[1]
    wide = Yt if few else Yt.T
    w, vectors = jnp.linalg.eigh(row_products(wide), symmetrize_input=False)
    plain, mapped = (vectors.T, jnp.ones_like(w)), (vectors.T @ wide, jnp.clip(w, 0, 1))
    (U, u), (V, v) = (mapped, plain) if few else (plain, mapped)
    return U, V, u, v, jnp.array(False)


def _modes_at_fixed_beta(Yt: Matrix) -> Modes:
    """At β = 1, VVᵀ drops out, so any Y = UᵀV with orthonormal rows in U will do."""
    moving, n = Yt.shape
    U, V = jnp.eye(n, dtype=Yt.dtype), Yt.T
    if moving < n:
        L = safe_cholesky(row_products(Yt) + jnp.finfo(Yt.dtype).eps * jnp.eye(moving, dtype=Yt.dtype))
        U, V = solve_triangular(L, Yt, lower=True), L.T
    ones = jnp.ones(len(U), Yt.dtype)
    return U, V, ones, ones / 2, jnp.array(True)


_eigenmodes_unless_batched = custom_vmap(_eigenmodes)


@_eigenmodes_unless_batched.def_vmap
@jax.default_matmul_precision("highest")
def _modes_in_batch(size: int, batched: list[bool], Yt: Array) -> tuple[Modes, tuple[bool, ...]]:
    """An eigendecomposition for each item would cost more than the steps that a free β saves."""
    return jax.vmap(_modes_at_fixed_beta)(Yt), (True,) * 5


class Spectral(StepSolver):
    A: Dense
    inverse_factor: Dense  # L⁻¹
    U: Dense
    V: Dense
    u: Vector
    v: Vector
    fixed_beta: Bool[Array, ""]
    with_prox: Spans = eqx.field(static=True)

    def __init__(self, P: Matrix, A: Matrix, spans: Spans, may_fix_beta: bool) -> None:
        n = len(P)
        self.A, self.with_prox = Dense(A), spans
        inverse = lower_inverse(safe_cholesky(P + jnp.eye(n, dtype=P.dtype) + row_products(A.T)))
        rows = [inverse.T[a:b] if a < n else A[a - n : b - n] @ inverse.T for a, b in spans]
        Yt = jnp.concatenate(rows) if rows else jnp.zeros((0, n), P.dtype)
        modes = _eigenmodes_unless_batched if may_fix_beta and rows else _eigenmodes
        U, V, self.u, self.v, self.fixed_beta = modes(Yt)
        self.inverse_factor, self.U, self.V = Dense(inverse), Dense(U), for_loops(V)

    @property
    def spans(self) -> Spans:
        return self.with_prox

    def _gains(self, beta: Scalar) -> Vector:
        w = self.u * self.v
        return 1 / (1 - w + beta * w)

    def balanced_beta(self) -> Scalar:
        """The geometric mean of the curvatures that the moving coordinates see, or 1 if they see none."""
        w = self.u * self.v
        edge = jnp.finfo(w.dtype).eps ** 0.33
        curved = (w > edge) & (w < 1 - edge)
        logs = jnp.log(jnp.where(curved, (1 - w) / jnp.maximum(w, edge), 1))
        return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(curved), 1).astype(w.dtype))

    def penalty(self, beta: Scalar) -> Vector:
        ones = jnp.ones(sum(self.A._sizes), beta.dtype)
        return self.choose(beta * self.moving(ones), ones)

    def factor(self, beta: Scalar) -> StepSolve:
        return functools.partial(self._solve, beta)

    def _solve(self, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
        penalty = self.penalty(beta)[len(a) :]
        z = self.inverse_factor.apply(a + self.A.transpose_apply(penalty * c))
        z -= self.U.transpose_apply((beta - 1) * self.v * self._gains(beta) * self.U.apply(z))
        x = self.inverse_factor.transpose_apply(z)
        return x, penalty * (self.A.apply(x) - c)

    def coupling(self, beta: Scalar, shared: bool) -> Map:
        """The symmetric map from a shift of the moving coordinates to their response.

        A β that is `shared` by a batch makes it one product.
        """
        gains, V = beta * self.u * self._gains(beta), self.V.matrix
        if shared and V.shape[1] < 2 * V.shape[0]:
            return Dense(V.T @ (gains[:, None] * V)).transpose_apply
        return lambda shift: self.V.transpose_apply(gains * self.V.apply(shift))

    def step_from(self, residual: Vector, misfit: Vector) -> Responses:
        # A moving row's residual acts like a shift. The rest acts through z, which β does not touch.
        n = self.A._sizes[1]
        rows = after_zeros(n, residual[n:])
        gap = self.moving(rows)
        equalities = self.choose(jnp.zeros_like(gap), rows)[n:]
        z = -self.inverse_factor.apply(residual[:n] + self.A.transpose_apply(equalities))
        modal, modal_gap = self.U.apply(z), self.V.apply(gap)

        def moving(beta: Scalar) -> Map:
            gains = beta * self.u * self._gains(beta)
            offset = self._gains(beta) * modal - gains * modal_gap
            return lambda shift: gap + self.V.transpose_apply(offset + gains * self.V.apply(shift))

        def waiting(beta: Scalar, shift: Vector) -> Vector:
            modal_rhs = beta * (self.V.apply(shift) - modal_gap) - (beta - 1) * self.v * modal
            x = self.inverse_factor.transpose_apply(z + self.U.transpose_apply(self._gains(beta) * modal_rhs))
            return jnp.concatenate([x, self.A.apply(x) + residual[n:]])

        return Responses(moving, waiting)
