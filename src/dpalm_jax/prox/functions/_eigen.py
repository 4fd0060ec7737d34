"""Functions of a symmetric matrix's eigenvalues. Leading axes hold a stack of matrices."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import NON_NEGATIVE, Rule
from ..._jax._products import matmul
from .._base import Prox, Traits
from .._builtin import Builtin, Cone, per_group
from ..forms._conic import Conic, Rows, cones, constraints, with_barrier
from ..forms._piecewise import flat
from ..numerics._arrays import (
    Argument,
    Flag,
    Scalar,
    Shape,
    largest,
    margin,
    nonzero,
    scalar,
    soft_positive,
    widened,
    zero,
)
from ..numerics._expansion import expand

Square = Float[Array, "*stack n n"]
Weight = Scalar | Float[Array, "*stack 1 1"]


class PSDCone(Cone):
    """The set of symmetric positive semidefinite matrices, on the last two axes."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=2)

    def _check_shape(self, shape: Shape) -> None:
        _check_square(self, shape)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return _positive_part(v, zero(v))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return constraints(*_semidefinite_rows(shape, dtype))

    def _with_barrier(self, mu: Scalar) -> Prox:
        return NegLogDet._of(weight=jnp.asarray(mu))


class NegLogDet(Builtin):
    """f(X) = −weight log det X, for symmetric positive definite X on the last two axes."""

    weight: Weight

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    @property
    def _traits(self) -> Traits:
        return Traits(group_axes=2)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        _check_square(self, shape)

    def _contains(self, x: Argument) -> Flag:
        x = jax.lax.stop_gradient(x)
        allowed = margin(largest(x))
        floor = jnp.where(scalar(self.weight, x) > 0, 0, -allowed)
        return (largest(x - x.mT) <= allowed) & jnp.all(jnp.linalg.eigh(widened(x))[0] > widened(floor))

    def _cost(self, x: Argument) -> Scalar:
        dtype, x = x.dtype, widened(x)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(x))
        # Rounding may have taken a small eigenvalue of the prox to zero or below.
        values = jnp.where(values > 0, values, nonzero(jnp.finfo(x.dtype).eps * largest(values)))
        whitening = vectors / jnp.sqrt(values)[..., None, :]
        change = matmul(whitening.mT, matmul(_symmetric(x - jax.lax.stop_gradient(x)), whitening))
        # The change is zero; it carries the first two derivatives.
        expansion = jnp.sum(jnp.trace(change, axis1=-2, axis2=-1)) - jnp.sum(change * change) / 2
        return (-scalar(self.weight, x) * (jnp.sum(jnp.log(values)) + expansion)).astype(dtype)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return _positive_part(v, per_group(step, 2) * scalar(self.weight, v))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return PSDCone()._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return PSDCone()._recession(d)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return with_barrier(PSDCone()._conic(shape, dtype), flat(self.weight, (), dtype))


class Spectrum(NamedTuple):
    """X = Y − Z with YZ = tI and Y, Z semidefinite, in their common eigenbasis.

    Perturbing YZ = tI gives each order of Y from an equation whose divisors are sums of eigenvalues of
    Y + Z. No difference of eigenvalues appears, so repeated ones need no care.
    """

    vectors: Square
    y: Float[Array, "*stack n"]
    z: Float[Array, "*stack n"]

    @classmethod
    def of(cls, X: Square, t: Weight) -> "Spectrum":
        X, t = jax.lax.stop_gradient((X, t))
        t = t[..., 0] if t.ndim else t
        values, vectors = jnp.linalg.eigh(X)
        return cls(vectors, soft_positive(values, t), soft_positive(-values, t))

    def _rotate(self, dX: Square) -> Square:
        return matmul(self.vectors.mT, matmul(_symmetric(dX), self.vectors))

    def _restore(self, dY: Square) -> Square:
        return _symmetric(matmul(matmul(self.vectors, dY), self.vectors.mT))

    def _changes(self, dX: Square, dt: Weight) -> tuple[Square, Square]:
        """The first-order changes of Y and Z, in the eigenbasis."""
        y, z, rotated = pair_sums(self.y), pair_sums(self.z), self._rotate(dX)
        kink, inverse = y + z == 0, 1 / nonzero(y + z)
        identity = jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=bool), y.shape)
        lift = jnp.where(identity & ~kink, 2 * inverse, 0) * dt
        return jnp.where(kink, 1, y * inverse) * rotated + lift, lift - z * inverse * rotated

    def first(self, dX: Square, dt: Weight) -> Square:
        return self._restore(self._changes(dX, dt)[0])

    def second(self, dX: Square, dt: Weight) -> Square:
        sums = pair_sums(self.y + self.z)
        kink = sums <= 8 * jnp.finfo(sums.dtype).eps * jnp.max(sums, axis=(-2, -1), keepdims=True)
        return self._restore(jnp.where(kink, 0, -2 / nonzero(sums)) * matmul(*self._changes(dX, dt)))


def pair_sums(values: Float[Array, "*stack n"]) -> Square:
    return values[..., :, None] + values[..., None, :]


def _positive_part(X: Square, t: Weight) -> Square:
    """soft_positive(·, t) of the eigenvalues of X's symmetric part."""
    dtype, X, t = X.dtype, widened(X), widened(t)
    spectrum = Spectrum.of(X, t)
    Y = _symmetric(matmul(spectrum.vectors * spectrum.y[..., None, :], spectrum.vectors.mT))
    return expand(Y, Spectrum.first, Spectrum.second, spectrum, (X, t)).astype(dtype)


def _semidefinite_rows(shape: Shape, dtype: DTypeLike) -> list[Rows]:
    """Each matrix's symmetric part is semidefinite, and its skew part is zero."""
    count, k = math.prod(shape[:-2]), shape[-1]
    y = np.arange(count * k * k).reshape(count, k, k)
    i, j = np.triu_indices(k)
    row, off = np.arange(count * len(i)).reshape(count, len(i)), i != j
    above, below = y[:, i[off], j[off]], y[:, j[off], i[off]]
    halves = [(row[:, off], side, math.sqrt(0.5)) for side in (above, below)]
    rows = [cones("semidefinite", count, len(i), dtype, (row[:, ~off], y.diagonal(0, 1, 2), 1.0), *halves)]
    if above.size:
        pair = np.arange(above.size).reshape(above.shape)
        rows.append(cones("zero", above.size, 1, dtype, (pair, above, 1.0), (pair, below, -1.0)))
    return rows


def _symmetric(X: Square) -> Square:
    return (X + X.mT) / 2


def _check_square(f: Builtin, shape: Shape) -> None:
    f._check_axes(shape, len(shape) >= 2 and shape[-1] == shape[-2], "be square in its last two axes")
