"""Maps whose Gram matrix has a closed form."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._inputs import Check, known, narrowed, with_fields
from .._jax._eager import eagerly
from .._patterns import Pattern
from ._base import Indices, Operator, Shape, Transform, as_shape, squared_moduli


class _Square(Operator):
    """A diagonal map from a shape to itself."""

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.apply(y)

    @property
    def _count(self) -> int:
        return self._sizes[1]

    def _pattern(self) -> Indices:
        return np.arange(self._count), np.arange(self._count)

    def _normal(self) -> ArrayLike | None:
        return self._gram()


class Identity(_Square):
    """x ↦ x, on arrays of `shape`."""

    in_shape: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.in_shape = as_shape(shape, "Identity: shape")

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return x

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.ones(self._count, dtype)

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

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return self.diagonal.astype(dtype).ravel()

    def _squared(self, dtype: Any) -> Operator:
        return Diagonal(squared_moduli(self.diagonal))

    def _gram(self) -> ArrayLike:
        return squared_moduli(self.diagonal)


class Selection(Operator):
    """x ↦ x.ravel()[indices], on arrays of `shape`.

    `indices` may instead be a boolean mask that is not traced; `shape` then defaults to the mask's.
    """

    indices: Int[Array, "..."]
    in_shape: Shape = eqx.field(static=True)
    _distinct: bool = eqx.field(static=True)
    _pinned: Pattern | None = eqx.field(static=True, repr=False)

    def __init__(self, indices: ArrayLike, shape: int | Sequence[int] | None = None) -> None:
        values = known(indices)
        if values is not None and values.dtype == bool:
            shape = values.shape if shape is None else shape
            indices = values = np.flatnonzero(values)
        with eagerly():
            self.indices = jnp.asarray(indices if values is None else narrowed(values))
        self._pinned = None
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

    def _pin(self) -> "Selection":
        """With known indices made static. Not at construction: selections must stack, and load others."""
        indices = known(self.indices)
        if indices is None or not self._in_range(indices).all():
            return self
        columns = indices.ravel().astype(np.int64) % max(self._sizes[1], 1)
        pattern = Pattern(np.arange(indices.size), columns)
        return with_fields(self, _pinned=pattern, _distinct=np.unique(columns).size == columns.size)

    @property
    def _count(self) -> int | None:
        return None if self._pinned is None and known(self.indices) is None else self._sizes[0]

    def _pattern(self) -> Indices | None:
        pattern = self._pin()._pinned if self._pinned is None else self._pinned
        return None if pattern is None else (pattern.rows.astype(np.int64), pattern.columns.astype(np.int64))

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.ones(self._sizes[0], dtype)

    def _squared(self, dtype: Any) -> Operator:
        return self

    def _gram(self) -> ArrayLike | None:
        return 1.0 if self._distinct else None

    def _normal(self) -> ArrayLike:
        return jnp.full(self._sizes[1], 0.0).at[self.indices].add(1.0).reshape(self.in_shape)  # weakly typed


class FiniteDifference(Operator):
    """Forward differences along every axis of an array of `shape`.

    A vector of n entries gives its n − 1 differences. With more axes the result has the shape
    `(*shape, len(shape))`: each entry's gradient is on the last axis, and is zero across the far edge.
    `periodic` differences wrap around instead, and a vector then has n of them.
    """

    in_shape: Shape = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int], *, periodic: bool = False) -> None:
        self.in_shape, self.periodic = as_shape(shape, "FiniteDifference: shape"), bool(periodic)
        if not self.in_shape or 0 in self.in_shape:
            raise ValueError(
                f"FiniteDifference: shape is {self.in_shape}, but needs axes that are not empty."
            )

    @property
    def out_shape(self) -> Shape:
        axes = len(self.in_shape)
        return (self.in_shape[0] - (not self.periodic),) if axes == 1 else (*self.in_shape, axes)

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        if not self.periodic:
            return _neighbours(x, -1)
        differences = [jnp.roll(x, -1, axis) - x for axis in range(x.ndim)]
        return differences[0] if x.ndim == 1 else jnp.stack(differences, axis=-1)

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        if not self.periodic:
            return super().transpose_apply(y)
        differences = jnp.unstack(y, axis=-1) if y.ndim > 1 else (y,)
        return functools.reduce(jnp.add, [jnp.roll(d, 1, axis) - d for axis, d in enumerate(differences)])

    @property
    def _basis(self) -> Transform:
        return Transform(
            "fourier" if self.periodic else "cosine", self.in_shape, tuple(range(len(self.in_shape)))
        )

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        half_turn = np.pi if self.periodic else np.pi / 2
        axes = [jnp.asarray(4 * np.sin(half_turn * np.arange(n) / n) ** 2, dtype) for n in self.in_shape]
        return functools.reduce(jnp.add, jnp.meshgrid(*axes, indexing="ij", sparse=True))

    @property
    def _count(self) -> int:
        return 2 * sum(self._sizes[1] // size * (size - (not self.periodic)) for size in self.in_shape)

    def _pattern(self) -> Indices:
        position, axes = np.arange(self._sizes[1]).reshape(self.in_shape), range(len(self.in_shape))
        if self.periodic:
            here, ahead = ([np.roll(position, shift, axis).ravel() for axis in axes] for shift in (0, -1))
        else:
            here, ahead = ([np.delete(position, edge, axis).ravel() for axis in axes] for edge in (-1, 0))
        rows = [here[axis] * len(axes) + axis for axis in axes]
        return np.concatenate(rows + rows), np.concatenate(here + ahead)

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.repeat(jnp.array([-1, 1], dtype), self._count // 2)

    def _squared(self, dtype: Any) -> Operator:
        # Beside an FFT, as for any map that mixes all entries, a row is judged against the whole image. Its
        # own two pixels would ask for thousands of steps wherever the background is nearly zero.
        return super()._squared(dtype) if self.periodic else _NeighbourSums(self.in_shape, self.out_shape)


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

    @property
    def _count(self) -> int:
        return 2 * self._sizes[1]

    def _pattern(self) -> Indices:
        entries = np.arange(self._sizes[1])
        row, column = np.divmod(entries, self.in_shape[1])
        return np.concatenate([row, self.in_shape[0] + column]), np.tile(entries, 2)

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.ones(self._count, dtype)

    def _squared(self, dtype: Any) -> Operator:
        return self
