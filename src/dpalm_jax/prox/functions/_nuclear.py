"""Functions of a matrix's singular values."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Shaped

from ..._inputs import NON_NEGATIVE, Rule
from ..._jax._products import matmul
from .._builtin import Builtin, Set, Sublinear
from ..forms._conic import Conic, Rows, cones
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Scalar, Shape, largest, nonzero, scalar, widened, zero
from ..numerics._expansion import expand
from ..sets._simplex import project
from ._eigen import Spectrum, pair_sums

Tall = Float[Array, "m n"]  # m ≥ n
Values = Float[Array, " n"]


class Nuclear(Sublinear):
    """f(X) = weight Σ σ(X), the sum of a matrix's singular values."""

    weight: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        _check_matrix(self, shape)

    def _cost(self, x: Argument) -> Scalar:
        # The derivatives are those along the matrices of x's rank, where the norm is smooth.
        X = _upright(widened(x), x.shape)
        U, s, Vt = _svd(X)
        leading = _Leading(U, s, Vt, s > _resolution(X, s))
        return (scalar(self.weight, X) * leading.total(jnp.sum(s), X)).astype(x.dtype)

    def _prox(self, v: Argument, step: Array) -> Argument:
        X = _upright(widened(v), v.shape)
        t = widened(step) * scalar(self.weight, X)
        U, s, Vt = _svd(X)
        return _upright(_threshold(_Leading(U, s, Vt, s >= t), jnp.maximum(s - t, 0), X, t), v.shape).astype(
            v.dtype
        )

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        rows, on_diagonal = _bordered(flat(self.weight, (), dtype), shape)
        return Conic(None, len(on_diagonal), Piecewise(slope=jnp.asarray(on_diagonal / 2, dtype)), (rows,))


class NuclearBall(Set):
    """The set of matrices whose singular values sum to at most `radius`."""

    radius: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("radius",)

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = self._array("radius", radius)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        _check_matrix(self, shape)

    def _prox(self, v: Argument, step: Array) -> Argument:
        dtype, v = v.dtype, widened(v)
        radius = scalar(self.radius, v)
        X = _upright(jnp.where(radius > 0, v, jax.lax.stop_gradient(v)), v.shape)
        U, s, Vt = _svd(X)
        shrunk, kept = project(s, jax.lax.stop_gradient(radius))
        leading = _Leading(U, s, Vt, kept)
        t = (leading.total(jnp.sum(s, where=kept), X) - radius) / jnp.sum(kept, dtype=v.dtype)
        return jnp.where(jnp.sum(s) < radius, v, _upright(_threshold(leading, shrunk, X, t), v.shape)).astype(
            dtype
        )

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        # The derivatives are those along the matrices whose largest singular value stays as repeated as d's.
        X = _upright(widened(d), d.shape)
        U, s, Vt = _svd(X)
        leading = _Leading(U, s, Vt, s >= s[0] - 100 * _resolution(X, s))
        count = jnp.sum(leading.kept, dtype=X.dtype)
        return d, (scalar(self.radius, X) * leading.total(count * s[0], X) / count).astype(d.dtype)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        rows, on_diagonal = _bordered(jnp.ones((), dtype), shape)
        trace = 0, math.prod(shape) + np.flatnonzero(on_diagonal), -0.5
        budget = cones("nonnegative", 1, 1, dtype, trace, offset=flat(self.radius, (), dtype))
        return Conic(None, len(on_diagonal), Piecewise(), (rows, budget))


def _bordered(weight: Scalar, shape: Shape) -> tuple[Rows, np.ndarray]:
    """[[U, weight X], [weight Xᵀ, V]] is semidefinite, and which new variables lie on its diagonal.

    The least value of half its trace is weight Σ σ(X).
    """
    m, n = shape
    i, j = np.triu_indices(m + n)
    corner = (i < m) & (j >= m)
    of_x, new = np.flatnonzero(corner), np.flatnonzero(~corner)
    entries = (of_x, np.arange(m * n), math.sqrt(2) * weight), (new, m * n + np.arange(len(new)), 1.0)
    return cones("semidefinite", 1, len(i), weight.dtype, *entries), (i == j)[new]


class _Leading(NamedTuple):
    """A thin singular value decomposition, and which of its values are kept: the largest few.

    A change of X acts through the symmetric and the skew part of Uᵀ dX V, and its part outside U's range.
    Only differences between a kept value and a dropped one appear, so repeated values need no care.
    """

    U: Tall
    s: Values
    Vt: Float[Array, "n n"]
    kept: Shaped[Array, " n"]  # true or one where kept

    def total(self, value: Scalar, X: Tall) -> Scalar:
        """`value`, with the derivatives of the sum of the kept singular values."""
        factors = self._replace(kept=self.kept.astype(X.dtype))
        return expand(value, _Leading._total_first, _Leading._total_second, factors, (X,))

    def _total_first(self, dX: Tall) -> Scalar:
        return jnp.sum(matmul(self.U * self.kept[None, :], self.Vt) * dX)

    def _total_second(self, dX: Tall) -> Scalar:
        turned = matmul(dX, self.Vt.T)
        core = matmul(self.U.T, turned)
        kept, dropped = self.kept[:, None], 1 - self.kept[None, :]
        symmetric = kept * dropped / nonzero(self.s[:, None] - self.s[None, :]) * (core + core.T) ** 2
        skew = kept / nonzero(pair_sums(self.s)) * (core - core.T) ** 2
        outside = (self.kept / nonzero(self.s))[None, :] * (turned - matmul(self.U, core)) ** 2
        return jnp.sum(symmetric + skew) / 4 + jnp.sum(outside) / 2


def _threshold(leading: _Leading, shrunk: Values, X: Tall, t: Scalar) -> Tall:
    """X with its singular values lowered by t, to the given values `shrunk`."""
    U, s, Vt, kept = leading
    factors = (U, s, Vt, kept.astype(X.dtype), shrunk, X, t)
    return expand(matmul(U * shrunk[None, :], Vt), _threshold_first, _threshold_second, factors, (X, t))


def _threshold_first(factors: tuple[Array, ...], dX: Tall, dt: Scalar) -> Tall:
    U, s, Vt, kept, shrunk, _, _ = factors
    both = kept[:, None] * kept[None, :]
    secant = (shrunk[:, None] - shrunk[None, :]) / nonzero(s[:, None] - s[None, :])
    symmetric = jnp.where(both > 0, 1, secant)
    skew = jnp.where(pair_sums(s) == 0, both, pair_sums(shrunk) / nonzero(pair_sums(s)))
    outside = jnp.diagonal(skew)[None, :]
    turned = matmul(dX, Vt.T)
    core = matmul(U.T, turned)
    inner = ((symmetric + skew) / 2 - outside) * core + (symmetric - skew) / 2 * core.T - jnp.diag(kept) * dt
    return matmul(matmul(U, inner) + outside * turned, Vt)


def _threshold_second(factors: tuple[Array, ...], dX: Tall, dt: Scalar) -> Tall:
    """Thresholding is twice a corner of the positive part of [[−t, X], [Xᵀ, −t]]."""

    def embed(X: Tall, t: Scalar) -> Array:
        m, n = X.shape
        return jnp.block([[-t * jnp.eye(m, dtype=X.dtype), X], [X.T, -t * jnp.eye(n, dtype=X.dtype)]])

    X, t = factors[-2:]
    spectrum = Spectrum.of(embed(X, t), zero(X))
    return 2 * spectrum.second(embed(dX, dt), zero(X))[: len(X), len(X) :]


def _svd(X: Tall) -> tuple[Tall, Values, Float[Array, "n n"]]:
    U, s, Vt = jnp.linalg.svd(jax.lax.stop_gradient(X), full_matrices=False)
    return U, s, Vt


def _upright(X: Array, shape: Shape) -> Array:
    """Transposed if `shape` is wide, which turns such a matrix tall and turns it back."""
    return X.T if shape[0] < shape[1] else X


def _resolution(X: Tall, s: Values) -> Scalar:
    return len(X) * jnp.finfo(X.dtype).eps * largest(s)


def _check_matrix(f: Builtin, shape: Shape) -> None:
    f._check_axes(shape, len(shape) == 2 and min(shape) > 0, "be one matrix (map over a batch with jax.vmap)")
