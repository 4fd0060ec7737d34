"""Maps whose Gram matrix has a closed form."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._inputs import Check, known
from ._base import Operator, Shape, as_shape


class _Square(Operator):
    """A symmetric map from a shape to itself."""

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.apply(y)

    def _normal(self) -> ArrayLike | None:
        return self._gram()


class Identity(_Square):
    """x ↦ x, on arrays of `shape`."""

    in_shape: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.in_shape = as_shape(shape, "Identity: shape")

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return x

    def _squared(self, dtype: Any) -> Operator:
        return self

    def _gram(self) -> ArrayLike:
        return 1.0


class Diagonal(_Square):
    """x ↦ diagonal ⊙ x, on arrays shaped like `diagonal`."""

    diagonal: Float[Array, "..."]

    def __init__(self, diagonal: ArrayLike) -> None:
        self.diagonal = self._array("diagonal", diagonal)

    @property
    def in_shape(self) -> Shape:
        return self.diagonal.shape

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.diagonal * x

    def _squared(self, dtype: Any) -> Operator:
        return Diagonal(self.diagonal**2)

    def _gram(self) -> ArrayLike:
        return self.diagonal**2


class Selection(Operator):
    """x ↦ x.ravel()[indices], on arrays of `shape`.

    `indices` may instead be a boolean mask that is not traced; `shape` then defaults to the mask's.
    """

    indices: Int[Array, "..."]
    in_shape: Shape = eqx.field(static=True)
    _distinct: bool = eqx.field(static=True)

    def __init__(self, indices: ArrayLike, shape: int | Sequence[int] | None = None) -> None:
        values = known(indices)
        if values is not None and values.dtype == bool:
            shape = values.shape if shape is None else shape
            indices = values = np.flatnonzero(values)
        self.indices = jnp.asarray(indices if values is None else values)
        if not jnp.issubdtype(self.indices.dtype, jnp.integer):
            raise TypeError(
                f"Selection: indices has dtype {self.indices.dtype}. Pass integers, or a boolean mask that "
                "is not traced. For a traced mask, use Diagonal(mask)."
            )
        if shape is None:
            raise ValueError("Selection: shape is missing; pass the shape of x beside the indices.")
        self.in_shape = as_shape(shape, "Selection: shape")
        if values is not None and not self._in_range(values).all():
            raise ValueError(self._range_message)
        self._distinct = values is not None and np.unique(values % self._sizes[1]).size == values.size

    def _in_range(self, indices: Any) -> Any:
        return (-self._sizes[1] <= indices) & (indices < self._sizes[1])

    @property
    def _range_message(self) -> str:
        return f"Selection: indices must be below {self._sizes[1]}, the size of shape {self.in_shape}."

    def _relations(self) -> list[Check]:
        return [Check(jnp.all(self._in_range(self.indices)), self._range_message)]

    @property
    def out_shape(self) -> Shape:
        return self.indices.shape

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return x.ravel()[self.indices]

    def _squared(self, dtype: Any) -> Operator:
        return self

    def _gram(self) -> ArrayLike | None:
        return 1.0 if self._distinct else None

    def _normal(self) -> ArrayLike:
        return jnp.zeros(self._sizes[1], int).at[self.indices].add(1).reshape(self.in_shape)


class FiniteDifference(Operator):
    """Forward differences along every axis of an array of `shape`.

    A vector of n entries gives its n − 1 differences. With more axes the result has the shape
    `(*shape, len(shape))`: each entry's gradient is on the last axis, and is zero across the far edge.
    """

    in_shape: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.in_shape = as_shape(shape, "FiniteDifference: shape")
        if not self.in_shape or 0 in self.in_shape:
            raise ValueError(
                f"FiniteDifference: shape is {self.in_shape}, but needs axes that are not empty."
            )

    @property
    def out_shape(self) -> Shape:
        axes = len(self.in_shape)
        return (self.in_shape[0] - 1,) if axes == 1 else (*self.in_shape, axes)

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return _neighbours(x, -1)

    def _squared(self, dtype: Any) -> Operator:
        return _NeighbourSums(self.in_shape, self.out_shape)


class _NeighbourSums(Operator):
    """`FiniteDifference` with its signs dropped."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return _neighbours(x, 1)

    def _squared(self, dtype: Any) -> Operator:
        return self


def _neighbours(x: Float[Array, "..."], sign: int) -> Float[Array, "..."]:
    """x[i + 1] + sign · x[i] along each axis."""
    pairs = [
        lax.slice_in_dim(x, 1, None, axis=axis) + sign * lax.slice_in_dim(x, 0, size - 1, axis=axis)
        for axis, size in enumerate(x.shape)
    ]
    if x.ndim == 1:
        return pairs[0]
    padded = [jnp.pad(pair, [(0, int(i == axis)) for i in range(x.ndim)]) for axis, pair in enumerate(pairs)]
    return jnp.stack(padded, axis=-1)


class Marginals(Operator):
    """A matrix of `shape` ↦ its row sums followed by its column sums."""

    in_shape: Shape = eqx.field(static=True)

    def __init__(self, shape: Sequence[int]) -> None:
        self.in_shape = as_shape(shape, "Marginals: shape")
        if len(self.in_shape) != 2 or not math.prod(self.in_shape):
            raise ValueError(f"Marginals: shape is {self.in_shape}, but must be (rows, columns).")

    @property
    def out_shape(self) -> Shape:
        return (sum(self.in_shape),)

    def apply(self, x: Float[Array, "rows columns"]) -> Float[Array, " sums"]:
        return jnp.concatenate([x.sum(axis=1), x.sum(axis=0)])

    def transpose_apply(self, y: Float[Array, " sums"]) -> Float[Array, "rows columns"]:
        rows = self.in_shape[0]
        return y[:rows, None] + y[None, rows:]

    def _squared(self, dtype: Any) -> Operator:
        return self
