"""Quadratic functions given by a matrix."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import FINITE, FINITE_COMPLEX, NON_NEGATIVE, Check, Rule, as_array, as_matrix
from ..._jax._products import matmul
from ...operators import Operator, Sparse
from .._base import Traits
from .._builtin import BATCH_HINT, Builtin, agree
from ..forms._piecewise import Piecewise
from ..numerics._arrays import Argument, Matrix, Scalar, Shape, dense, fit, largest, matvec, unflatten, zero
from ..numerics._semidefinite import INDEFINITE, diagonal_check, is_indefinite, spectrum_check


def _as_matrix(value: Any, label: str, rule: Rule = FINITE) -> Matrix:
    if isinstance(value, Sparse):
        if value._is_complex and not rule.allows_complex:
            raise TypeError(f"{label} is complex, but must be real. For ½‖Fx − y‖², use LeastSquares(F, y).")
        return value
    if isinstance(value, Operator):
        raise TypeError(
            f"{label} is the operator {type(value).__name__}, but must be an array, a sparse matrix or an "
            "operators.Sparse. For ½‖Ax − b‖² with any operator, use Penalty(A, b, prox.SquaredDistance(0))."
        )
    return as_matrix(value, label, rule)


class Quadratic(Builtin):
    """f(x) = ½ xᵀPx + qᵀx, on the flattened x.

    P is a dense or sparse matrix whose symmetric part is positive semidefinite, or a diagonal as a vector.
    """

    P: Float[Array, "..."] | Matrix
    q: Float[Array, "..."] | None

    _flat: ClassVar[tuple[str, ...]] = ("q",)

    def __init__(self, P: Any, q: Any = None) -> None:
        self.P = _as_matrix(P, self._label("P"))
        self.q = None if q is None else self._array("q", q)
        if self._traits.separable:
            as_array(P, self._label("P"), NON_NEGATIVE)
        elif self.P.shape == self.P.shape[:1] * 2 and is_indefinite(self.P, self.P.dtype):
            raise ValueError(f"{INDEFINITE} Its symmetric part has a negative eigenvalue.")

    @property
    def _traits(self) -> Traits:
        return Traits(group_axes=0 if self.P.ndim < 2 else None, restricted=False)

    def _rule(self, name: str) -> Rule:
        return NON_NEGATIVE if name == "P" and self._traits.separable else FINITE

    def _relations(self) -> list[Check]:
        return [diagonal_check(self.P)] if self.P.ndim == 2 else []

    def _shape(self) -> Shape | None:
        return agree(self, [self.P.shape[-1:], super()._shape()])

    def _check_shape(self, shape: Shape) -> None:
        n = math.prod(shape)
        if self.P.shape not in ((), (1,), (n,), shape[-1:], (n, n)):
            raise ValueError(
                f"Quadratic: P has shape {self.P.shape}, but x has shape {shape}. Pass a matrix of "
                f"shape {(n, n)}, or its diagonal as a vector. {BATCH_HINT}"
            )
        super()._check_shape(shape)

    def _slope(self, x: Argument) -> Array:
        return zero(x) if self.q is None else fit(unflatten(self.q, x.shape), x)

    def _diagonal(self, x: Argument) -> Array:
        return fit(unflatten(dense(self.P), x.shape), x)

    def _cost(self, x: Argument) -> Scalar:
        Px = self._diagonal(x) * x if self._traits.separable else matvec(self.P, x.ravel()).reshape(x.shape)
        return jnp.sum(x * (Px / 2 + self._slope(x)))

    def _prox(self, v: Argument, step: Array) -> Argument:
        if self._traits.separable:
            return (v - step * self._slope(v)) / (1 + step * self._diagonal(v))
        return factored(self)._prox(v, step)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        if not self._traits.separable:
            return factored(self)._recession(d)
        e = jnp.where(self._diagonal(d) > 0, 0, d)
        return e, jnp.sum(self._slope(d) * e)

    def _piecewise(self) -> Piecewise | None:
        if not self._traits.separable:
            return None
        return Piecewise(curvature=dense(self.P), slope=0.0 if self.q is None else self.q)

    def _hessian_times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return (matvec(self.P, x) + matvec(self.P, x, transpose=True)) / 2

    def _gradient(self, x: Argument) -> Argument:
        return self._hessian_times(x.ravel()).reshape(x.shape) + self._slope(x)


class LeastSquares(Builtin):
    """f(x) = ½ ‖Fx − y‖², on the flattened x, for a dense or sparse F."""

    F: Matrix
    y: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = FINITE_COMPLEX

    def __init__(self, F: Any, y: Any) -> None:
        matrix = _as_matrix(F, self._label("F"), FINITE_COMPLEX)
        self.F = dense(matrix).reshape(1, -1) if matrix.ndim == 1 else matrix
        self.y = self._array("y", y)

    def _shape(self) -> Shape:
        return self.F.shape[-1:]

    def _check_shape(self, shape: Shape) -> None:
        if self.F.shape[1:] != (math.prod(shape),):
            raise ValueError(
                f"LeastSquares: F has shape {self.F.shape}, but x has shape {shape}. "
                f"Pass a matrix with {math.prod(shape)} columns. {BATCH_HINT}"
            )
        rows = self.F.shape[0]
        if self.y.shape not in ((), (rows,), (rows, 1)):
            raise ValueError(f"LeastSquares: y has shape {self.y.shape}, but F has {rows} rows. {BATCH_HINT}")

    def _target(self) -> Float[Array, " rows"]:
        return jnp.broadcast_to(self.y.ravel(), self.F.shape[:1])

    def _residual(self, x: Argument) -> Float[Array, " rows"]:
        return matvec(self.F, x.ravel()) - self._target().astype(x.dtype)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(self._residual(x) ** 2) / 2

    def _prox(self, v: Argument, step: Array) -> Argument:
        return factored(self)._prox(v, step)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return factored(self)._recession(d)

    def _hessian_times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return matvec(self.F, matvec(self.F, x), transpose=True)

    def _gradient(self, x: Argument) -> Argument:
        return matvec(self.F, self._residual(x), transpose=True).reshape(x.shape)


class Factored(Builtin):
    """A quadratic with the eigenvectors of its Hessian, so that a prox with any step costs only products.

    The factors carry no derivative: that comes from the linear system, which `f` states.
    """

    f: Quadratic | LeastSquares
    values: Float[Array, " k"]
    vectors: Float[Array, "n k"]  # the directions left out have eigenvalue zero
    moment: Float[Array, " k"] | None = None  # for least squares, Fᵀy in this basis
    lowest: Scalar | float = 0.0  # the least eigenvalue, before rounding errors below zero were removed

    def _relations(self) -> list[Check]:
        return [spectrum_check(self.lowest, self.values)]

    def _shape(self) -> Shape | None:
        return self.f._shape()

    def _check_shape(self, shape: Shape) -> None:
        self.f._check_shape(shape)

    def _cost(self, x: Argument) -> Scalar:
        return self.f._cost(x)

    def _filter(self, gains: Float[Array, " k"], b: Float[Array, " n"]) -> Float[Array, " n"]:
        """Multiply b's component along each eigenvector by its gain."""
        vectors, gains = self.vectors.astype(b.dtype), gains.astype(b.dtype)
        if vectors.shape[0] == vectors.shape[1]:
            return matmul(vectors, gains * matmul(b, vectors))
        return b + matmul(vectors, (gains - 1) * matmul(b, vectors))

    def _prox(self, v: Argument, step: Array) -> Argument:
        gains = 1 / (1 + step * self.values.astype(v.dtype))

        def correction(x: Argument) -> Argument:
            """The way from any x to the prox, since the optimality condition is linear."""
            return jax.lax.custom_linear_solve(
                lambda z: z + step * self.f._hessian_times(z),
                (v - x - step * self.f._gradient(x)).ravel(),
                lambda _, b: self._filter(gains, b),
                symmetric=True,
            ).reshape(v.shape)

        if self.moment is None:
            return correction(jnp.zeros_like(v))
        # A long step would magnify the rounding of Fᵀy in F's null space, so the value avoids forming it.
        shift = matmul(self.vectors.astype(v.dtype), step * gains * self.moment.astype(v.dtype))
        x = jax.lax.stop_gradient(self._filter(gains, v.ravel()) + shift).reshape(v.shape)
        change = correction(x)
        return x + (change - jax.lax.stop_gradient(change))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        # Rounding hides which eigenvalues are zero, so only those at its level count.
        power = 2 if isinstance(self.f, LeastSquares) else 1
        flat = self.values <= (4 * jnp.finfo(self.values.dtype).eps) ** power * largest(self.values)
        e = self._filter(flat, d.ravel()).reshape(d.shape)
        return e, zero(d) if isinstance(self.f, LeastSquares) else jnp.sum(self.f._slope(d) * e)


def factored(f: Quadratic | LeastSquares) -> Factored:
    if isinstance(f, LeastSquares):
        left, singular, rows = jnp.linalg.svd(jax.lax.stop_gradient(dense(f.F)), full_matrices=False)
        moment = singular * matmul(jax.lax.stop_gradient(f._target()), left)
        return Factored(f, singular**2, rows.T, moment)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(dense(f.P)), symmetrize_input=True)
    return Factored(f, jnp.maximum(values, 0), vectors, lowest=values.min(initial=0))
