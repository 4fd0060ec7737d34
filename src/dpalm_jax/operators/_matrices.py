"""Stored matrices as operators, and a grid of operators as one."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._inputs import FINITE_COMPLEX, as_matrix
from .._jax._products import matmul
from ._base import Indices, Operator, Shape, squared_moduli
from ._function import Function, LineaxProduct
from ._sparse import Coordinates, from_bcoo


class Dense(Operator):
    matrix: Float[Array, "m n"]

    @property
    def in_shape(self) -> Shape:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> Shape:
        return self.matrix.shape[:1]

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return matmul(self.matrix, x)

    def transpose_apply(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        # y @ A, not A.T @ y: the transposed product is slower on XLA's CPU back end.
        return matmul(y, self.matrix)

    @property
    def _is_dense(self) -> bool:
        return True

    def _to_dense(self, dtype: Any) -> Float[Array, "m n"]:
        return self.matrix.astype(dtype)

    @property
    def _count(self) -> int:
        return self._sizes[0] * self._sizes[1]

    def _pattern(self) -> Indices:
        rows, columns = np.indices(self._sizes)
        return rows.ravel(), columns.ravel()

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return self.matrix.astype(dtype).ravel()

    def _squared(self, dtype: Any) -> Operator:
        return Dense(squared_moduli(self.matrix, dtype))

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.matrix)


class Mirrored(Dense):
    """A matrix stored beside its transpose, for use inside a loop.

    On XLA's CPU back end, a batch times Aᵀ is four times slower than the same batch times a stored matrix.
    """

    transposed: Float[Array, "n m"]

    def __init__(self, matrix: Float[Array, "m n"]) -> None:
        self.matrix, self.transposed = matrix, matrix.T

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return matmul(x, self.transposed)


def for_loops(matrix: Float[Array, "m n"]) -> Dense:
    """Mirrored, unless the matrix is so large that one copy fills the cache."""
    return Mirrored(matrix) if matrix.size < 2**21 else Dense(matrix)


def stored(matrix: Float[Array, "m n"] | BCOO | Coordinates) -> Dense | Coordinates:
    if isinstance(matrix, Coordinates):
        return matrix
    return from_bcoo(matrix) if isinstance(matrix, BCOO) else Dense(matrix)


def as_operand(value: Any, label: str) -> Operator | Float[Array, "m n"] | BCOO:
    """What a constraint keeps of its `A`: a matrix stays a matrix, so that its gradient is one too."""
    if isinstance(value, Operator):
        return value
    if hasattr(value, "in_structure") and hasattr(value, "mv"):  # a Lineax operator
        if type(value).__name__ != "MatrixLinearOperator":
            return _from_lineax(value, label)
        value = value.matrix
    if callable(value) and not hasattr(value, "__jax_array__"):
        raise TypeError(f"{label} is a function; wrap it as operators.Function(matvec, in_shape).")
    matrix = as_matrix(value, label, FINITE_COMPLEX)
    if matrix.ndim > 2:
        raise ValueError(
            f"{label} has shape {matrix.shape}, but must be a matrix. "
            "To solve a batch, map over it with jax.vmap."
        )
    return matrix if matrix.ndim == 2 else matrix.reshape(1, -1)


def as_operator(operand: Operator | Float[Array, "m n"] | BCOO) -> Operator:
    return operand if isinstance(operand, Operator) else stored(operand)


def _from_lineax(operator: Any, label: str) -> Function:
    structure = operator.in_structure()
    if not isinstance(structure, jax.ShapeDtypeStruct):
        raise TypeError(
            f"{label} is a Lineax operator on a pytree; pass one operator a block, each on an array."
        )
    return Function(LineaxProduct(operator), structure.shape)


def split(vector: Float[Array, " _"], sizes: tuple[int, ...]) -> list[Float[Array, " _"]]:
    ends = itertools.accumulate(sizes)
    return [vector[end - size : end] for end, size in zip(ends, sizes, strict=True)]


def join(pieces: list[Array], dtype: Any) -> Float[Array, " _"]:
    return jnp.concatenate([piece.ravel() for piece in pieces]) if pieces else jnp.zeros(0, dtype)


def after_zeros(count: int, vector: Float[Array, " _"]) -> Float[Array, " _"]:
    # Not `jnp.pad`: on an empty vector it makes JAX 0.12 miscompile the program's LAPACK calls.
    return jnp.concatenate([jnp.zeros(count, vector.dtype), vector])


class Grid(Operator):
    """A block matrix on flat vectors. `None` is a block of zeros."""

    cells: tuple[tuple[Operator | None, ...], ...]
    heights: tuple[int, ...] = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)

    @property
    def in_shape(self) -> Shape:
        return (sum(self.widths),)

    @property
    def out_shape(self) -> Shape:
        return (sum(self.heights),)

    @property
    def operators(self) -> list[Operator]:
        return [cell for row in self.cells for cell in row if cell is not None]

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        pieces = split(x, self.widths)
        totals = [jnp.zeros(height, x.dtype) for height in self.heights]
        for i, row in enumerate(self.cells):
            for cell, piece in zip(row, pieces, strict=True):
                if cell is not None:
                    totals[i] += cell.apply(piece.reshape(cell.in_shape)).ravel()
        return join(totals, x.dtype)

    def transpose_apply(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        totals = [jnp.zeros(width, y.dtype) for width in self.widths]
        for row, piece in zip(self.cells, split(y, self.heights), strict=True):
            for j, cell in enumerate(row):
                if cell is not None:
                    totals[j] += cell.transpose_apply(piece.reshape(cell.out_shape)).ravel()
        return join(totals, y.dtype)

    @property
    def _is_dense(self) -> bool:
        """Whether a fair share of the entries is stored already, so that storing all costs little more."""
        entries = sum(cell._sizes[0] * cell._sizes[1] for cell in self.operators if cell._is_dense)
        return 4 * entries >= self._sizes[0] * self._sizes[1]

    def _to_dense(self, dtype: Any) -> Float[Array, "m n"]:
        if not self.cells:
            return jnp.zeros(self._sizes, dtype)
        return jnp.block(
            [
                [
                    jnp.zeros((height, width), dtype) if cell is None else cell._to_dense(dtype)
                    for cell, width in zip(row, self.widths, strict=True)
                ]
                for row, height in zip(self.cells, self.heights, strict=True)
            ]
        )

    @property
    def _count(self) -> int | None:
        counts = [cell._count for cell in self.operators]
        return None if None in counts else sum(filter(None, counts))

    def _pattern(self) -> Indices | None:
        tops, lefts = np.cumsum([0, *self.heights]), np.cumsum([0, *self.widths])
        rows, columns = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for i, row in enumerate(self.cells):
            for j, cell in enumerate(row):
                if cell is None:
                    continue
                if (pattern := cell._pattern()) is None:
                    return None
                rows.append(tops[i] + pattern[0])
                columns.append(lefts[j] + pattern[1])
        return np.concatenate(rows), np.concatenate(columns)

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return join([cell._values(dtype) for cell in self.operators], dtype)

    def _squared(self, dtype: Any) -> Operator:
        cells = tuple(tuple(cell and cell._squared(dtype) for cell in row) for row in self.cells)
        return Grid(cells, self.heights, self.widths)

    def diagonal(self, dtype: Any) -> Float[Array, " n"]:
        """Of a block-diagonal grid of stored matrices."""
        cells = [row[i] for i, row in enumerate(self.cells)]
        pairs = zip(cells, self.widths, strict=True)
        return join(
            [c.diagonal() if isinstance(c, (Dense, Coordinates)) else jnp.zeros(n, dtype) for c, n in pairs],
            dtype,
        )
