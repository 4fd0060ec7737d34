"""Where a sparse matrix has its entries, as static data, and a BCOO that keeps this under `jit`."""

import hashlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Int

from ._jax._eager import eagerly

_SMALL_SIDE = 64


def is_known(leaf: Any) -> bool:
    """Whether the leaf has a value that this host can read now."""
    return not isinstance(leaf, (Tracer, jax.ShapeDtypeStruct)) and getattr(
        leaf, "is_fully_addressable", True
    )


class Pattern:
    """The row and the column of each entry. It is hashed once, and compared by that hash."""

    def __init__(self, rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " k"]) -> None:
        # int32 means the same to JAX with 64-bit mode on and off.
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self._digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<sparse pattern {self._digest[:4].hex()} of {len(self)} entries>"

    @property
    def indices(self) -> Int[np.ndarray, "k 2"]:
        """As a BCOO holds them."""
        return np.stack([self.rows, self.columns], axis=1)

    def matches(self, indices: Any) -> Any:
        """Whether these indices of a BCOO, or all in a stack of them, are this pattern."""
        return (indices == self.indices.astype(indices.dtype)).all()


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether a matrix is so small that, if its pattern is hidden, a solver can take it for a full block."""
    return max(shape) <= _SMALL_SIDE


@jax.tree_util.register_pytree_node_class
class PatternedBCOO(BCOO):
    """A two-dimensional BCOO. Unless it is small, its pattern is also part of its pytree structure.

    `jit` needs that to show the pattern to the solver, and then `jax.tree.map` refuses two patterns, as it
    does for `operators.Sparse`. The leaves are a BCOO's, since checkpoints hold them. `vmap` maps them like
    those of any pytree, whereas it maps an object of the exact type BCOO as a whole.
    """

    indices_sorted = unique_indices = False
    _index_leaf: Any
    _static: Pattern | None  # that of the structure that it was unflattened with

    @classmethod
    def of(cls, matrix: BCOO, data: Any = None) -> Self:
        """The matrix, or the one with other `data`."""
        is_ours = isinstance(matrix, PatternedBCOO)
        indices, static = (matrix._index_leaf, matrix._static) if is_ours else (matrix.indices, None)
        pattern = None if is_small(matrix.shape) else _pattern_of(indices, static)
        return cls.tree_unflatten((matrix.shape, pattern), (matrix.data if data is None else data, indices))

    @property
    def indices(self) -> Any:  # type: ignore
        """Known even under `jit` if the pattern is static, so that a matrix built from them has it too."""
        leaf = self._index_leaf
        if isinstance(leaf, Tracer) and leaf.ndim == 2 and self._static is not None:
            with eagerly():
                return jnp.asarray(self._static.indices, leaf.dtype if _holds(leaf, jnp.integer) else None)
        # An average of two models has averaged their indices.
        return jnp.round(leaf).astype(jnp.int32) if _holds(leaf, jnp.floating) else leaf

    @property
    def pattern(self) -> Pattern | None:
        """That of the indices where they can be read, or else the static one."""
        with eagerly():
            return _pattern_of(self.indices, self._static)

    def is_intact(self) -> Bool[Array, ""]:
        """False if the indices are no whole numbers, or traced ones have replaced a static pattern's."""
        leaf = self._index_leaf
        return jnp.all(jnp.abs(leaf - self.indices.astype(leaf.dtype)).astype(jnp.float32) < 0.1)

    def tree_flatten(self) -> tuple[Any, Any]:
        pattern = None if self._static is None else _pattern_of(self._index_leaf, self._static)
        return (self.data, self._index_leaf), (self.shape, pattern)

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: Any) -> Self:
        matrix = object.__new__(cls)
        (matrix.shape, matrix._static), (matrix.data, matrix._index_leaf) = aux_data, children
        return matrix


def _holds(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray)) and jnp.issubdtype(leaf.dtype, kind)


def is_blank(indices: Any) -> bool:
    """Whether these are the indices in a tree of zeros, such as an optimiser's state."""
    is_readable = _holds(indices, jnp.integer) and is_known(indices) and indices.ndim >= 2
    return is_readable and indices.shape[-2] > 1 and not np.asarray(indices).any()


def _pattern_of(indices: Any, last: Pattern | None) -> Pattern | None:
    # A filter, a gradient or a tree of axes has something else in place of the indices.
    if not (_holds(indices, jnp.integer) and is_known(indices)) or indices.ndim < 2 or indices.shape[-1] != 2:
        return last
    indices = np.asarray(indices)
    if last is not None and len(last) == indices.shape[-2] and (last.matches(indices) or is_blank(indices)):
        return last
    return Pattern(*indices.T) if indices.ndim == 2 else None
