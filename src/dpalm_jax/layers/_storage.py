"""Ways for a module to hold arrays that no optimiser may touch.

None has such an array as a leaf. Weight decay changes a float leaf even if its gradient is zero, and an
integer leaf breaks an optimiser that was initialised on `eqx.filter(model, eqx.is_array)`.
"""

import hashlib
import io
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._patterns import Layout, Pattern, PatternedBCOO, is_known

Result = TypeVar("Result")

_FORMAT = b"dpalm_jax arrays 1\n"  # followed by each array in NumPy's .npy format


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
    structure: Any = eqx.field(static=True, repr=False)
    types: tuple[_Type, ...] = eqx.field(static=True, repr=False)

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.types = tuple(map(_Type.of, arrays))
        self.packed = Packed(_pack(arrays) if is_concrete(arrays) else b"") if arrays else None

    def thaw(self) -> Any:
        """The pytree that was frozen, or the one that a checkpoint has put in its place."""
        arrays = iter(self.once(self.types, self._unpack))
        return jax.tree.unflatten(
            self.structure, [next(arrays) if leaf is None else leaf for leaf in self.others]
        )

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """What `compute` returns, kept with the arrays. It runs at once, even while `jit` is tracing."""
        memo = {} if self.packed is None else self.packed.memo
        if key in memo:
            return memo[key]
        with jax.ensure_compile_time_eval():
            result = compute()
        # An operator's function may close over a traced value, which must not outlive its trace.
        if is_concrete(result):
            memo[key] = result
        return result

    def _unpack(self) -> list[jax.Array]:
        if self.packed is None:
            return []
        file, arrays = io.BytesIO(self.packed.content), []
        if file.read(len(_FORMAT)) != _FORMAT:
            raise ValueError(
                "The checkpoint has something else in place of a layer's fixed data. Check the model."
            )
        while file.tell() < len(self.packed.content):
            arrays.append(np.load(file, allow_pickle=False))
        stored, expected = [array.shape for array in arrays], [kind.shape for kind in self.types]
        if stored != expected:
            raise ValueError(
                f"The checkpoint has fixed data of shapes {stored}, but the layer was built with {expected}. "
                "Load it into a layer of the same shapes."
            )
        return [kind.restore(array) for array, kind in zip(arrays, self.types, strict=True)]


def _pack(arrays: list[Any]) -> bytes:
    file = io.BytesIO()
    file.write(_FORMAT)
    with jax.ensure_compile_time_eval():
        arrays = [np.asarray(_numbers(array)) for array in arrays]
    for array in arrays:
        # The .npy format has no bfloat16.
        np.save(file, array.astype(np.float32) if array.dtype == jnp.bfloat16 else array, allow_pickle=False)
    return file.getvalue()


class _Indices(int):
    """A sparse matrix's indices as a leaf that is no array, but that Equinox saves and loads as one.

    Python's numbers are the only other leaves that `jax.jit` takes. So to JAX this is the pattern's tag,
    from which `TrainableBCOO` finds the indices again.
    """

    indices: Any
    pattern: Pattern | None

    def __new__(cls, indices: Any, pattern: Pattern | None) -> Self:
        leaf = super().__new__(cls, 0 if pattern is None else pattern.tag)
        leaf.indices, leaf.pattern = indices, pattern
        return leaf

    @property
    def __class__(self) -> type:  # type: ignore
        # This makes Equinox load an array in its place. No class can inherit from both.
        return jax.ShapeDtypeStruct

    def __getattr__(self, name: str) -> Any:
        # For code that treats every leaf as an array.
        if name in ("astype", "block_until_ready", "copy", "nbytes", "reshape"):
            return getattr(jnp.asarray(int(self)), name)
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(jax.ShapeDtypeStruct((), jnp.result_type(int), weak_type=True), name)

    def __getitem__(self, key: Any) -> jax.Array:
        return jnp.asarray(int(self))[key]

    __iter__ = None  # or else Python would iterate by `__getitem__`

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # Equinox saves by `np.save`, and a checkpoint must hold the indices themselves.
        def convert(leaf: Any) -> Any:
            if not isinstance(leaf, _Indices):
                return leaf
            return np.asarray(leaf.indices) if function in (np.save, np.savez) else int(leaf)

        args, kwargs = jax.tree.map(convert, (args, kwargs))
        return function(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _as_leaf, (self.indices, self.pattern)


def _as_leaf(indices: Any, pattern: Pattern | None) -> _Indices:
    """Pickle refuses to call a class that its instances do not name as theirs."""
    return _Indices(indices, pattern)


@jax.tree_util.register_pytree_with_keys_class
class TrainableBCOO(PatternedBCOO):
    """A BCOO whose only array leaf is its data."""

    def _parts(self) -> tuple[tuple[Any, Any], Layout]:
        (data, indices), layout = super()._parts()
        if _is_integer(indices):
            is_abstract = isinstance(indices, jax.ShapeDtypeStruct)
            can_hide = is_abstract or (layout.pattern is not None and is_known(indices))
            layout.has_tag = can_hide and indices.ndim == 2
        return (data, _Indices(indices, layout.pattern) if layout.has_tag else indices), layout

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: Any) -> Self:
        data, indices = children
        patterns = [pattern for pattern in (aux_data.pattern, *aux_data.others) if pattern is not None]
        if isinstance(indices, _Indices):
            indices = indices.indices
        elif _is_integer(indices):
            indices = _untagged(indices, patterns)
        elif isinstance(indices, int) and any(indices == pattern.tag for pattern in patterns):
            indices = _untagged(np.int32(indices), patterns)  # any other number is an axis or a flag
        return super().tree_unflatten(aux_data, (data, indices))


def _is_integer(leaf: Any) -> bool:
    is_array = eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.integer)


def _untagged(leaf: Any, patterns: list[Pattern]) -> Any:
    """The indices of the pattern that each tag names, or the leaf itself if it holds no tags."""
    if not patterns or (leaf.ndim >= 2 and leaf.shape[-1] == 2 and leaf.shape[-2] in map(len, patterns)):
        return leaf
    tags = np.array([pattern.tag for pattern in patterns], np.int32)
    # Tags from a file may be of another pattern. Those on a device are not read, since that would wait.
    if isinstance(leaf, (np.ndarray, np.generic)) and not np.isin(leaf, tags).all():
        return leaf
    table = np.stack([pattern.indices for pattern in patterns])
    with jax.ensure_compile_time_eval():
        if len(patterns) == 1 or isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.asarray(np.broadcast_to(table[0], leaf.shape + table.shape[1:]))
        matches = jnp.asarray(leaf)[..., None] == tags.reshape((1,) * leaf.ndim + (-1,))
        return jnp.asarray(table)[jnp.argmax(matches, -1)]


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


def _identity(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
