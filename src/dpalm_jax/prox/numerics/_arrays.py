"""Array operations that keep the dtype, broadcast explicitly and have one-sided derivatives at ties."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax._products import matmul
from ...operators._sparse import Coordinates, from_bcoo

Shape = tuple[int, ...]
Argument = Float[Array, "*shape"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Matrix = Float[Array, "rows columns"] | BCOO | Coordinates

_SHORT_ROW = 6  # the gradient of a complex volume


def as_argument(x: Any) -> Argument:
    array = jnp.asarray(x)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def widened(x: Array) -> Array:
    """Half precision as float32, for the factorisations, which have no narrower kernel."""
    return x.astype(jnp.float32) if x.dtype.itemsize < 4 else x


def fit(parameter: ArrayLike, x: Argument) -> Float[Array, "..."]:
    """The parameter in x's dtype: a scalar, or else shaped like x."""
    array = jnp.asarray(parameter, x.dtype)
    return array if array.ndim == 0 else jnp.broadcast_to(array, x.shape)


def scalar(parameter: ArrayLike, x: Argument) -> Scalar:
    return jnp.asarray(parameter, x.dtype).reshape(())


def per_row(parameter: Array, x: Float[Array, "*rows n"]) -> Float[Array, "*rows 1"]:
    """One value for each vector along x's last axis."""
    column = parameter if parameter.ndim == x.ndim else parameter[..., None]
    return jnp.broadcast_to(column.astype(x.dtype), (*x.shape[:-1], 1))


def broadcasts(shape: Shape, target: Shape) -> bool:
    return len(shape) <= len(target) and all(
        size in (1, wanted) for size, wanted in zip(shape[::-1], target[::-1], strict=False)
    )


def is_flattening(shape: Shape, target: Shape) -> bool:
    """Whether `shape` is that of a vector or column with one entry for each of `target`."""
    return shape in ((math.prod(target),), (math.prod(target), 1))


def unflatten(parameter: Float[Array, "..."], shape: Shape) -> Float[Array, "..."]:
    return parameter.reshape(shape) if is_flattening(parameter.shape, shape) else parameter


def plus(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.add(*jnp.broadcast_arrays(a, b))


def times(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.multiply(*jnp.broadcast_arrays(a, b))


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """The maximum. At a tie its derivative is that of `a`, where `jnp.maximum` halves both."""
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.where(a < b, b, a)


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.where(a > b, b, a)


def clip(v: Argument, lower: ArrayLike, upper: ArrayLike) -> Argument:
    """Where the bounds are equal, the result never depends on v."""
    return jnp.where(v < lower, lower, jnp.where(v >= upper, upper, v))


def shrink(v: Argument, threshold: Float[Array, "..."]) -> Argument:
    """Soft thresholding."""
    return v - clip(v, -threshold, threshold)


def nonzero(a: Array) -> Array:
    """A divisor for a quotient that is unused, or whose numerator is zero, wherever `a` is zero."""
    return jnp.where(a == 0, 1, a)


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivatives of zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(nonzero(square)))


def norm(x: Argument) -> Scalar:
    return safe_sqrt(jnp.sum(x * x))


def row_norms(x: Float[Array, "*rows n"]) -> Float[Array, "*rows 1"]:
    if (
        0 < x.shape[-1] <= _SHORT_ROW
    ):  # XLA's CPU back end reduces a short axis several times slower than this
        return safe_sqrt(functools.reduce(jnp.add, jnp.split(x * x, x.shape[-1], axis=-1)))
    return safe_sqrt(jnp.sum(x * x, axis=-1, keepdims=True))


def largest(x: Argument) -> Scalar:
    return jnp.max(jnp.abs(x), initial=0)


def zero(x: Argument) -> Scalar:
    return jnp.zeros((), x.dtype)


def margin(size: Array) -> Array:
    """How far rounding may put a point of this size outside a set."""
    return math.sqrt(jnp.finfo(size.dtype).eps) * (1 + jnp.abs(size))


def matvec(matrix: Matrix, x: Float[Array, " n"], *, transpose: bool = False) -> Float[Array, " m"]:
    """The product in x's dtype."""
    if (entries := sparse(matrix)) is not None:
        return entries.transpose_apply(x) if transpose else entries.apply(x)
    array = jnp.asarray(matrix, x.dtype)
    return matmul(x, array) if transpose else matmul(array, x)


def sparse(matrix: Matrix) -> Coordinates | None:
    """The matrix by its entries, unless it is dense."""
    if isinstance(matrix, BCOO):
        return from_bcoo(matrix)
    return matrix if isinstance(matrix, Coordinates) else None


def dense(matrix: Matrix) -> Float[Array, "rows columns"]:
    return matrix.todense() if isinstance(matrix, (BCOO, Coordinates)) else matrix


def signs(x: Argument) -> Argument:
    """±1, never zero, so that `signs(x) * x` has a one-sided derivative at zero."""
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def log_safe(x: Argument) -> Argument:
    """log x, but zero where x is so small that a second derivative would overflow."""
    return jnp.log(jnp.where(x > 2 * math.sqrt(jnp.finfo(x.dtype).tiny), x, 1))


def soft_positive(v: Argument, t: Array) -> Argument:
    """The root x ≥ 0 of x (x − v) = t, which is the prox of −t log x, and max(v, 0) when t is zero."""
    size = signs(v) * v
    square = v * v + 4 * t
    far = (size + jnp.where(square == 0, size, jnp.sqrt(nonzero(square)))) / 2
    return jnp.where(v < 0, t / jnp.where(v < 0, far, 1), far)
