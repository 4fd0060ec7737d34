"""Ways for a module to hold arrays that no optimiser may touch.

Weight decay changes a float leaf even if its gradient is zero, so none has such an array as a leaf.
"""

import hashlib
import io
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jax._eager import eagerly
from .._patterns import Pattern, PatternedBCOO, is_blank, is_known
from ..operators import Sparse

Result = TypeVar("Result")

# Followed by each array in NumPy's .npy format, and optionally by a table for each `Sparse`: see `_table`.
_FORMAT = b"dpalm_jax arrays 1\n"


class Packed:
    """Arrays as one string of bytes, which is empty if they were traced.

    To Equinox this is a scalar, like a Python float: it is saved as `np.asarray(leaf)`, loaded as
    `type(leaf)(saved.item())`, and static under `filter_jit`.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content
        self.memo: dict[Hashable, Any] = {}

    @property
    def content(self) -> bytes:
        if not self._content:
            raise ValueError(
                "The layer's fixed data was traced when the layer was built. Build it outside jit and vmap, "
                "or load a checkpoint into it. Pass data that varies as an input."
            )
        return self._content

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.void(self.content))

    def __jax_array__(self) -> Any:
        # Having this method is what makes `eqx.is_array_like` true.
        raise TypeError("A layer's fixed data is not an array. Use eqx.filter_jit and eqx.filter_grad.")

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Packed) and self._content == other._content

    def __repr__(self) -> str:
        return f"<{len(self._content)} bytes>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self._content,)


class _Type(NamedTuple):
    """What the stored numbers do not tell of an array."""

    shape: tuple[int, ...]
    dtype: Any
    weak: bool  # as a Python scalar is, so that it does not widen other data
    generator: Any  # of a random key, which is stored as its integers

    @classmethod
    def of(cls, array: Any) -> "_Type":
        numbers = _numbers(array)
        generator = None if numbers is array else jax.random.key_impl(array)
        return cls(numbers.shape, jnp.result_type(numbers), getattr(array, "weak_type", False), generator)

    def restore(self, numbers: np.ndarray) -> jax.Array:
        array = jnp.asarray(numbers, self.dtype)
        if self.generator is not None:
            return jax.random.wrap_key_data(array, impl=self.generator)
        # An update keeps the type of what it updates.
        return (
            jnp.full(self.shape, np.zeros((), self.dtype).item()).at[...].set(array) if self.weak else array
        )


def _numbers(array: Any) -> Any:
    return jax.random.key_data(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else array


class Frozen(eqx.Module):
    """A pytree whose arrays are in checkpoints, but hidden from every filter for arrays."""

    packed: Packed | None
    others: tuple[Any, ...]  # the leaves that are not arrays, with None in place of those that are
    structure: "Constant" = eqx.field(static=True, repr=False)  # the pytree, with a zero for each leaf
    types: tuple[_Type, ...] = eqx.field(static=True, repr=False)

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.leaves(tree), Constant(jax.tree.map(lambda _: 0, tree))
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.types = tuple(map(_Type.of, arrays))
        tables = [_table(matrix) for matrix in _sparse_matrices(tree)]
        self.packed = Packed(_pack(arrays + tables) if is_concrete(arrays) else b"") if arrays else None

    def thaw(self) -> Any:
        """The pytree that was frozen, or the one that a checkpoint has put in its place."""
        arrays, structure = self.once((self.types, self.structure), self._unpack)
        supply = iter(arrays)
        return structure.unflatten([next(supply) if leaf is None else leaf for leaf in self.others])

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """What `compute` returns, kept with the arrays. It runs at once, even while `jit` is tracing."""
        memo = {} if self.packed is None else self.packed.memo
        key = key, _home_of_new_arrays()
        if key in memo:
            return memo[key]
        with eagerly():
            result = compute()
        # An operator's function may close over a traced value, which must not outlive its trace.
        if is_concrete(result):
            memo[key] = result
        return result

    def _unpack(self) -> tuple[list[jax.Array], Any]:
        """The arrays, and the structure with the stored patterns in it."""
        if self.packed is None:
            return [], jax.tree.structure(self.structure.value)
        file, arrays = io.BytesIO(self.packed.content), []
        if file.read(len(_FORMAT)) != _FORMAT:
            raise ValueError(
                "The checkpoint has something else in place of a layer's fixed data. Check the model."
            )
        while file.tell() < len(self.packed.content):
            arrays.append(np.load(file, allow_pickle=False))
        stored, expected = [array.shape for array in arrays], [kind.shape for kind in self.types]
        tree, tables = self.structure.value, arrays[len(expected) :]
        if stored[len(expected) :] == [(len(matrix.rows) + 1, 2) for matrix in _sparse_matrices(tree)]:
            arrays, stored = arrays[: len(expected)], stored[: len(expected)]
        if stored != expected:
            raise ValueError(
                f"The checkpoint has fixed data of shapes {stored}, but the layer was built with {expected}. "
                "Load it into a layer of the same shapes."
            )
        restored = [kind.restore(array) for array, kind in zip(arrays, self.types, strict=True)]
        return restored, jax.tree.structure(_with_patterns(tree, tables) if tables else tree)


def _home_of_new_arrays() -> Hashable:
    """Arrays that were made under a mesh stay on it, and cannot meet those of other devices."""
    if jax.sharding.get_abstract_mesh().empty:
        return None
    with eagerly():
        return jax.sharding.get_abstract_mesh(), frozenset(jnp.zeros(()).devices())


def _is_sparse(node: Any) -> bool:
    return isinstance(node, Sparse)


def _sparse_matrices(tree: Any) -> list[Sparse]:
    return list(filter(_is_sparse, jax.tree.leaves(tree, is_leaf=_is_sparse)))


def _table(matrix: Sparse) -> np.ndarray:
    """Its shape, and below that the row and the column of each entry."""
    return np.vstack([matrix.shape, matrix._indices.indices]).astype(np.int32)


def _with_patterns(tree: Any, tables: list[np.ndarray]) -> Any:
    supply = iter(tables)

    def convert(node: Any) -> Any:
        if not _is_sparse(node):
            return node
        table = next(supply)
        if (shape := tuple(table[0].tolist())) != node.shape:
            raise ValueError(
                f"The checkpoint has a sparse pattern of shape {shape}, but the layer was built with "
                f"{node.shape}. Load it into a layer of the same shapes."
            )
        return node._of(Pattern(*table[1:].T), node.values, shape)

    return jax.tree.map(convert, tree, is_leaf=_is_sparse)


def _pack(arrays: list[Any]) -> bytes:
    file = io.BytesIO()
    file.write(_FORMAT)
    with eagerly():
        arrays = [np.asarray(_numbers(array)) for array in arrays]
    for array in arrays:
        # The .npy format has no bfloat16.
        np.save(file, array.astype(np.float32) if array.dtype == jnp.bfloat16 else array, allow_pickle=False)
    return file.getvalue()


@jax.tree_util.register_pytree_node_class
class TrainableBCOO(PatternedBCOO):
    """A BCOO whose tree of zeros has no indices, like its gradient.

    So the state of an optimiser that was initialised on `eqx.filter(model, eqx.is_array)` matches both.
    """

    def tree_flatten(self) -> tuple[Any, Any]:
        (data, indices), aux_data = super().tree_flatten()
        return (data, None if is_blank(indices) else indices), aux_data


def is_concrete(tree: Any) -> bool:
    return all(is_known(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


class Constant:
    """A pytree for a static field, so outside checkpoints. It compares by value, as `jit` needs."""

    def __init__(self, value: Any) -> None:
        self.value = value
        leaves, structure = jax.tree.flatten(value)
        self._key = (structure, *map(_identity, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied PyTreeDef would hold a copy of Equinox's sentinel, and equal no other.
        return Constant, (self.value,)


def _identity(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
