"""Matrices stored as a list of entries."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float, Int

from .._inputs import known
from .._jax._eager import eagerly
from .._patterns import Pattern, PatternedBCOO, is_small
from ._base import Indices, Operator, Shape, as_shape, squared_moduli

# Each pattern is a new program. Only beyond this many entries does a dense solve take longer than that.
_LARGEST_DENSE = 2**22


class Coordinates(Operator):
    """A matrix with `values` at `rows` and `columns`, all in range. Repeated indices are summed."""

    values: eqx.AbstractVar[Float[Array, " k"]]
    rows: eqx.AbstractVar[Any]
    columns: eqx.AbstractVar[Any]
    shape: eqx.AbstractVar[Shape]

    ndim: ClassVar[int] = 2
    _is_argument: ClassVar[bool] = True

    @property
    def dtype(self) -> Any:
        """The type of the values."""
        return self.values.dtype

    @property
    def in_shape(self) -> Shape:
        return self.shape[1:]

    @property
    def out_shape(self) -> Shape:
        return self.shape[:1]

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self._product(x, self.columns, self.rows, self.shape[::-1])

    def transpose_apply(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        return self._product(y, self.rows, self.columns, self.shape)

    def _product(self, vector: Array, sources: Any, targets: Any, sizes: Shape) -> Float[Array, " _"]:
        vector = jnp.asarray(vector)
        if vector.shape != sizes[:1]:
            raise ValueError(
                f"Sparse: the vector has shape {vector.shape}, but must have {sizes[:1]}. "
                "For several vectors, use jax.vmap."
            )
        dtype = vector.dtype if jnp.issubdtype(vector.dtype, jnp.inexact) else self.dtype
        dtype = jnp.promote_types(dtype, jnp.complex64) if self._is_complex else dtype
        if not self.values.size or 0 in sizes:
            return jnp.zeros(sizes[1], dtype)
        read = vector.astype(dtype).at[sources].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return _sums(self.values.astype(dtype) * read, targets, sizes[1])

    def todense(self) -> Float[Array, "m n"]:
        """The matrix as an array."""
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[self.rows, self.columns].add(self.values) if zeros.size else zeros

    def diagonal(self) -> Float[Array, " n"]:
        return _sums(jnp.where(self.rows == self.columns, self.values, 0), self.rows, self.shape[0])

    def _to_dense(self, dtype: Any) -> Float[Array, "m n"]:
        return self.todense().astype(dtype)

    def _with(self, values: Float[Array, " k"]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), [values, *jax.tree.leaves(self)[1:]])

    def _squared(self, dtype: Any) -> Operator:
        merged = self._merged()
        return merged._with(squared_moduli(merged.values, dtype))

    def _merged(self) -> "Coordinates":
        """The same matrix with no index repeated, if the indices are known."""
        return self


def _sums(terms: Float[Array, " k"], targets: Any, size: int) -> Float[Array, " size"]:
    if isinstance(targets, np.ndarray) and np.array_equal(targets, np.arange(size)):  # as on a diagonal
        return terms
    zeros = jnp.zeros(size, terms.dtype)
    if not size:
        return zeros
    return zeros.at[targets].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(Coordinates):
    """The matrix of `shape` with `values[k]` in row `rows[k]` and column `columns[k]`.

    The indices are static, so the solver knows the pattern under every transformation. `values` may be
    traced, batched and differentiated. Repeated indices are summed. It serves as a term's `A`, as the `P` of
    `Quadratic` and as the `F` of `LeastSquares`.

    Attributes:
        values: The entries, and the only leaf.
        shape: The numbers of rows and of columns.
    """

    values: Float[Array, " k"]
    shape: Shape = eqx.field(static=True)
    _indices: Pattern = eqx.field(static=True)

    def __init__(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: Sequence[int]) -> None:
        self.shape = as_shape(shape, "Sparse: shape")
        if len(self.shape) != 2 or max(self.shape) >= 2**31:
            raise ValueError(f"Sparse: shape is {self.shape}, but must be (rows, columns), each below 2**31.")
        indices = _as_indices(rows, "rows", self.shape[0]), _as_indices(columns, "columns", self.shape[1])
        if len(indices[0]) != len(indices[1]):
            raise ValueError(
                f"Sparse: rows has {len(indices[0])} entries, but columns has {len(indices[1])}. "
                "Give one row and one column for each value."
            )
        self._indices = Pattern(*indices)
        with eagerly():  # so that `Quadratic` can check known values under `jit`
            self.values = self._array("values", values)
        if self.values.shape != (len(self._indices),):
            raise ValueError(
                f"Sparse: values has shape {self.values.shape}, but there are {len(self._indices)} pairs of "
                "indices. Give one value for each; to solve a batch, map over values with jax.vmap."
            )

    @classmethod
    def _of(cls, indices: Pattern, values: Any, shape: Shape) -> Self:
        """An instance made of parts that are already checked."""
        matrix = object.__new__(cls)
        for name, value in (("values", values), ("shape", tuple(shape)), ("_indices", indices)):
            object.__setattr__(matrix, name, value)
        return matrix

    @property
    def rows(self) -> Int[np.ndarray, " k"]:
        """The row of each value."""
        return self._indices.rows

    @property
    def columns(self) -> Int[np.ndarray, " k"]:
        """The column of each value."""
        return self._indices.columns

    @property
    def _count(self) -> int:
        return len(self._indices)

    def _pattern(self) -> Indices:
        return self.rows.astype(np.int64), self.columns.astype(np.int64)

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.asarray(self.values, dtype)

    def _merged(self) -> Coordinates:
        rows, columns = self._pattern()
        positions, slots = np.unique(rows * self.shape[1] + columns, return_inverse=True)
        if len(positions) == len(slots):
            return self
        values = _sums(self.values, slots.astype(np.int32), len(positions))
        return Sparse._of(Pattern(*np.divmod(positions, self.shape[1])), values, self.shape)


def _as_indices(value: Any, name: str, size: int) -> Int[np.ndarray, " k"]:
    indices = known(value)
    if indices is None:
        raise TypeError(
            f"Sparse: {name} is traced, but the pattern must be known. Compute it with NumPy, outside jit "
            "and vmap. For a pattern that varies, pass a BCOO."
        )
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"Sparse: {name} has shape {indices.shape} and dtype {indices.dtype}, but must be a vector of "
            "integers. For a mask, pass the two results of np.nonzero(mask)."
        )
    if np.any(indices < 0) or np.any(indices >= size):
        raise ValueError(
            f"Sparse: {name} runs from {indices.min()} to {indices.max()}, but shape has {size} {name}. "
            "Count from 0, or enlarge shape."
        )
    return indices


class Thinned(Sparse):
    """The nonzero entries of a matrix that the user gave as a dense array."""


class TracedSparse(Coordinates):
    """A sparse matrix whose indices are known only when the program runs."""

    values: Float[Array, " k"]
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]
    shape: Shape = eqx.field(static=True)

    @property
    def _count(self) -> int | None:
        """A small one counts as a full block, or it would hide the pattern of the whole problem."""
        return self.shape[0] * self.shape[1] if is_small(self.shape) else None

    def _pattern(self) -> Indices | None:
        if self._count is None:
            return None
        rows, columns = np.indices(self.shape)
        return rows.ravel(), columns.ravel()

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return self._to_dense(dtype).ravel()


def from_bcoo(matrix: BCOO) -> Coordinates:
    """As in JAX, a negative index counts from the end, and an entry out of range is padding."""
    pattern, (m, n) = PatternedBCOO.of(matrix).pattern, matrix.shape
    rows, columns = matrix.indices.astype(jnp.int32).T if pattern is None else (pattern.rows, pattern.columns)
    inside = (-m <= rows) & (rows < m) & (-n <= columns) & (columns < n)
    rows, columns = rows % max(m, 1), columns % max(n, 1)
    if pattern is None:
        return TracedSparse(jnp.where(inside, matrix.data, 0), rows, columns, matrix.shape)  # type: ignore
    values = matrix.data if inside.all() else matrix.data[np.flatnonzero(inside).astype(np.int32)]
    return Sparse._of(Pattern(rows[inside], columns[inside]), values, matrix.shape)  # type: ignore


def total(matrices: Sequence[Coordinates]) -> Coordinates:
    """The sum of matrices of one shape."""
    shape, values = matrices[0].shape, jnp.concatenate([matrix.values for matrix in matrices])
    rows, columns = [matrix.rows for matrix in matrices], [matrix.columns for matrix in matrices]
    if all(isinstance(matrix, Sparse) for matrix in matrices):
        return Sparse._of(Pattern(np.concatenate(rows), np.concatenate(columns)), values, shape)._merged()
    return TracedSparse(values, jnp.concatenate(rows), jnp.concatenate(columns), shape)


def symmetric_part(matrix: Coordinates) -> Coordinates:
    if isinstance(matrix, Sparse) and np.array_equal(matrix.rows, matrix.columns):
        return matrix._merged()
    half = matrix._with(matrix.values / 2)
    if isinstance(half, Sparse):
        return total([half, Sparse._of(Pattern(half.columns, half.rows), half.values, half.shape)])
    return total([half, TracedSparse(half.values, half.columns, half.rows, half.shape)])


def diagonal_matrix(diagonal: Float[Array, " n"]) -> Sparse:
    indices = np.arange(len(diagonal))
    return Sparse._of(Pattern(indices, indices), diagonal, diagonal.shape * 2)


def thinned(matrix: Float[Array, "m n"]) -> Float[Array, "m n"] | Thinned:
    """The matrix by its nonzero entries, if it is known, too large to factor densely, and mostly zero."""
    if matrix.size <= _LARGEST_DENSE or (entries := known(matrix)) is None:
        return matrix
    if isinstance(matrix, jax.Array) and len(matrix.devices()) > 1:  # its layout is the user's choice
        return matrix
    if 4 * np.count_nonzero(entries) > entries.size:
        return matrix
    indices = np.nonzero(entries)
    return Thinned._of(Pattern(*indices), jnp.asarray(entries[indices]), matrix.shape)
