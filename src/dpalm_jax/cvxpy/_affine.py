"""Arrays that are affine in a layer's parameters, evaluated in JAX."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .._patterns import Pattern
from ..operators import Sparse

CONSTANT = -1
NO_BOUND = 1e20


def as_index(positions: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """JAX remembers what it made of a NumPy array, and only int32 is the same with 64-bit mode on and off."""
    return np.asarray(positions, np.int32)


class Entries(NamedTuple):
    """Terms `matrix[row, column] += weight * vectors[source][element]`, or `+= weight` for `CONSTANT`."""

    row: Int[np.ndarray, " k"]
    column: Int[np.ndarray, " k"]
    source: Int[np.ndarray, " k"]
    element: Int[np.ndarray, " k"]
    weight: Float[np.ndarray, " k"]

    def where(self, chosen: np.ndarray) -> "Entries":
        return Entries(*(field[chosen] for field in self))

    def in_rows(self, rows: Int[np.ndarray, "..."]) -> "Entries":
        """The entries in these distinct rows, each with its place among them as its row."""
        place = places(rows, self.row)
        return self._replace(row=place).where(place >= 0)

    def in_columns(self, columns: Int[np.ndarray, " _"]) -> "Entries":
        return self.transposed().in_rows(columns).transposed()

    def transposed(self) -> "Entries":
        return self._replace(row=self.column, column=self.row)

    def scaled(self, factors: Any) -> "Entries":
        """Times a number, or one for each row."""
        return self._replace(weight=self.weight * (factors[self.row] if np.ndim(factors) else factors))

    def joined(self, *others: "Entries") -> "Entries":
        return Entries(*map(np.concatenate, zip(self, *others, strict=True)))

    def vector(self, *shape: int) -> "Affine":
        """The sum of each row."""
        return Affine(shape, self.row, self)


def constants(rows: Int[np.ndarray, " k"], values: Float[np.ndarray, " k"]) -> Entries:
    zeros = np.zeros_like(rows)
    return Entries(rows, zeros, zeros + CONSTANT, zeros, values)


def places(chosen: Int[np.ndarray, "..."], indices: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """Where each index is in the flattened `chosen`, or −1."""
    # The extra slot takes the entries of `chosen` that are −1.
    place = np.full(max(chosen.max(initial=0), indices.max(initial=0)) + 2, -1)
    place[chosen.ravel()] = np.arange(chosen.size)
    return place[indices]


class Affine:
    """A dense array. It reads only the vectors that it depends on, so the others cannot batch it."""

    def __init__(self, shape: tuple[int, ...], position: Int[np.ndarray, " k"], entries: Entries) -> None:
        self._shape = shape
        size, fixed = math.prod(shape), entries.source == CONSTANT
        self._constant = np.bincount(position[fixed], entries.weight[fixed], size).astype(float)
        self._maps: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        for source in np.unique(entries.source[~fixed]):
            own = entries.source == source
            index = entries.element[own]
            matrix = scipy.sparse.coo_array(
                (entries.weight[own], (position[own], index)), (size, index.max() + 1)
            )
            matrix = matrix.tocsr().tocoo()  # sorted, and without duplicates
            self._maps[int(source)] = as_index(matrix.row), as_index(matrix.col), matrix.data

    def __call__(self, vectors: Sequence[Float[Array, " _"]], dtype: Any) -> Any:
        # A constant stays in NumPy, where `Problem` can check it even under `jit`.
        with np.errstate(over="ignore"):  # a bound beyond float32 is no bound
            total = self._constant.astype(dtype)
        for source, (rows, columns, weights) in self._maps.items():
            terms = weights.astype(dtype) * vectors[source][columns]
            if np.array_equal(rows, np.arange(len(total))):
                total = terms + total
            else:
                total = jnp.asarray(total).at[rows].add(terms, indices_are_sorted=True)
        return total.reshape(self._shape)


class AffineMatrix:
    """A matrix: `Sparse` with the exact pattern if it is at most half full, else dense."""

    def __init__(self, shape: tuple[int, int], entries: Entries) -> None:
        position = entries.row * shape[1] + entries.column
        pattern, slot = np.unique(position, return_inverse=True)
        self._shape, self._indices = shape, None
        if 2 * len(pattern) <= math.prod(shape):
            self._indices = Pattern(*np.divmod(pattern, shape[1]))
            self._values = Affine(pattern.shape, slot, entries)
        else:
            self._values = Affine(shape, position, entries)

    def __call__(self, vectors: Sequence[Float[Array, " _"]], dtype: Any) -> Any:
        values = self._values(vectors, dtype)
        return values if self._indices is None else Sparse._of(self._indices, values, self._shape)
