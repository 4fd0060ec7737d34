"""Where a sparse matrix has its entries, as static data, and a BCOO that keeps this under `jit`."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Int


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
        return f"<{len(self)} entries>"

    @property
    def tag(self) -> int:
        """A number that stands for the pattern, and fits in an int32."""
        return int.from_bytes(self._digest[:4], "little") >> 1

    @property
    def indices(self) -> Int[np.ndarray, "k 2"]:
        """As a BCOO holds them."""
        return np.stack([self.rows, self.columns], axis=1)

    def matches(self, indices: Any) -> Any:
        """Whether these indices of a BCOO, or all in a stack of them, are this pattern."""
        return (indices == self.indices.astype(indices.dtype)).all()


@dataclasses.dataclass(eq=False)
class Layout:
    """The static part of a `PatternedBCOO`, made anew each time that it is flattened.

    `jit` must tell patterns apart and `jax.tree.map` must not, yet both ask `==`, and neither asks for a
    hash. But `jit` compares finished structures, whereas `map` compares a node of a later tree before it
    reads that node's leaves. So only a layout whose leaves are unread matches another pattern.
    """

    shape: tuple[int, ...]
    pattern: Pattern | None
    has_tag: bool | None = None  # whether the second leaf is a tag or the indices; None if it is neither
    matches_any_pattern: bool = False
    is_unread: bool = False
    others: frozenset[Pattern | None] = frozenset()  # the patterns that it has been combined with

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layout) or self.shape != other.shape:
            return False
        if self.pattern == other.pattern:
            return True
        if (self.is_unread or other.is_unread) and {self.has_tag, other.has_tag} != {True, False}:
            first, later = (self, other) if other.is_unread else (other, self)
            first.others |= {later.pattern}  # the result is built from the first tree's structure
            return True
        return self.matches_any_pattern or other.matches_any_pattern

    def watch(self, leaves: tuple[Any, ...]) -> Iterator[Any]:
        """The leaves, which cannot be had without this layout noting it."""

        def read() -> Iterator[Any]:
            self.is_unread = False
            yield from leaves

        self.is_unread = True
        return read()


@jax.tree_util.register_pytree_with_keys_class
class PatternedBCOO(BCOO):
    """A two-dimensional BCOO whose indices, once known, are also static.

    Its leaves are a BCOO's, since checkpoints hold them. `vmap` maps them like those of any pytree, whereas
    it maps an object of the exact type BCOO as a whole.
    """

    _last: Pattern | None

    @classmethod
    def of(cls, matrix: BCOO) -> Self:
        last = matrix._last if isinstance(matrix, PatternedBCOO) else None
        layout = Layout(matrix.shape, _pattern_of(matrix.indices, last))
        return cls.tree_unflatten(layout, (matrix.data, matrix.indices))

    def with_data(self, data: Array) -> Self:
        return self.tree_unflatten(Layout(self.shape, self._last), (data, self.indices))

    @property
    def pattern(self) -> Pattern | None:
        """That of the indices where they can be read, or else the one that they had when last they could."""
        return _pattern_of(self.indices, self._last)

    def has_its_pattern(self) -> Bool[Array, ""]:
        """False if traced indices have been put in place of those that gave the pattern."""
        pattern = self.pattern
        return jnp.asarray(pattern is None or pattern.matches(self.indices))

    def _parts(self) -> tuple[tuple[Any, Any], Layout]:
        return (self.data, self.indices), Layout(self.shape, self.pattern)

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves, layout = self._parts()
        return layout.watch(leaves), layout

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        # Equinox compares what it loaded with the skeleton by this method, and the loaded indices may differ.
        # `jit` tells its programs apart by the other one.
        leaves, layout = self._parts()
        layout.matches_any_pattern = layout.pattern != self._last
        return [(jax.tree_util.FlattenedIndexKey(i), leaf) for i, leaf in enumerate(leaves)], layout

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: Any) -> Self:
        matrix = object.__new__(cls)
        matrix.data, matrix.indices = children
        matrix.shape, matrix._last = aux_data.shape, None if aux_data.others else aux_data.pattern
        matrix.indices_sorted = matrix.unique_indices = False
        return matrix


def _pattern_of(indices: Any, last: Pattern | None) -> Pattern | None:
    # A filter, a gradient or a tree of axes has something else in place of the indices.
    if not isinstance(indices, (jax.Array, np.ndarray)) or not is_known(indices):
        return last
    if not jnp.issubdtype(indices.dtype, jnp.integer) or indices.ndim < 2 or indices.shape[-1] != 2:
        return last
    indices = np.asarray(indices)
    # A tree of zeros, such as an accumulator, must keep the structure of the tree that it was made like.
    is_blank = indices.shape[-2] > 1 and not indices.any()
    if last is not None and len(last) == indices.shape[-2] and (is_blank or last.matches(indices)):
        return last
    return Pattern(*indices.T) if indices.ndim == 2 else None
