"""The base class of linear maps, and what the linear solvers may ask of one."""

import abc
import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._inputs import FINITE_COMPLEX, Checked, Rule
from ._holomorphy import mixes_parts

Shape = tuple[int, ...]
Indices = tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]  # the row and the column of each entry


def as_shape(value: int | Sequence[int], label: str) -> Shape:
    try:
        shape = tuple(map(operator.index, value if isinstance(value, Sequence) else [value]))
    except TypeError:
        shape = (-1,)
    if any(size < 0 for size in shape):
        raise ValueError(f"{label} must be a size or a tuple of sizes, such as (3, 4); got {value!r}.")
    return shape


def probe(shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """A fixed array of unit variance that looks random to any operator."""
    # An integer hash: jax.random would take longer to compile than the rest of a small solve.
    bits = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return (((bits >> 8).astype(dtype) / 2**23 - 1) * 3**0.5).reshape(shape)


def squared_moduli(values: Inexact[Array, "..."], dtype: Any = None) -> Float[Array, "..."]:
    parts = (values.real, values.imag) if jnp.iscomplexobj(values) else (values,)
    return functools.reduce(jnp.add, [(part if dtype is None else part.astype(dtype)) ** 2 for part in parts])


def as_complex(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    return jnp.asarray(x, jnp.promote_types(jnp.result_type(x), jnp.complex64))


class Transform(NamedTuple):
    """The orthonormal transform along `axes` of an array of `shape`."""

    kind: Literal["fourier", "cosine"]
    shape: Shape
    axes: tuple[int, ...]
    on_pairs: bool = False  # whether the array is complex, and stored with a further axis for its two parts


# Sums and products are themselves subclasses of `Operator`, so `_algebra.py` registers these two.
@functools.singledispatch
def add(A: Any, B: Any) -> "Operator":
    raise NotImplementedError


@functools.singledispatch
def compose(A: Any, B: Any) -> "Operator":
    raise NotImplementedError


class Operator(Checked):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    `A @ B`, `A + B`, `A - B`, `-A`, `c * A` and `A / c` are operators. A or B may be a matrix.

    A subclass needs those two shapes, as static fields or properties, and `apply`.
    """

    if TYPE_CHECKING:  # a type checker would take an abstract variable for a constructor's argument
        in_shape: Shape = eqx.field(init=False)
        out_shape: Shape = eqx.field(init=False)
    else:
        in_shape: eqx.AbstractVar[Shape]
        out_shape: eqx.AbstractVar[Shape]

    _default_rule: ClassVar[Rule] = FINITE_COMPLEX

    @abc.abstractmethod
    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Ax."""

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        """Aᵀy. As in JAX, a complex A is not conjugated: `operators.adjoint` does that."""
        y = as_complex(y) if self._is_complex else y
        apply = (lambda x: as_complex(self.apply(x))) if jnp.iscomplexobj(y) else self.apply
        _, transpose = jax.vjp(apply, jnp.zeros(self.in_shape, y.dtype))
        return transpose(y)[0]

    def __mul__(self, factor: Any) -> "Operator":
        return Multiple(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that `numpy_scalar * A` reaches __rmul__

    def __neg__(self) -> "Operator":
        return Multiple(self, -1.0)

    def __truediv__(self, divisor: Any) -> "Operator":
        return Multiple(self, 1 / divisor)

    def __add__(self, other: Any) -> "Operator":
        return add(self, other)

    __radd__ = __add__  # `sum` starts from 0

    def __sub__(self, other: Any) -> "Operator":
        return add(self, -other)

    def __rsub__(self, other: Any) -> "Operator":
        return add(-self, other)

    def __matmul__(self, other: Any) -> "Operator":
        return compose(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return compose(other, self)

    @property
    def _is_builtin(self) -> bool:
        return type(self).__module__.startswith("dpalm_jax.")

    @property
    def _is_complex(self) -> bool:
        """Whether a real x may have a complex image."""
        if not self._is_builtin:  # it may use complex arrays for a real result
            with contextlib.suppress(TypeError, ValueError):  # from one that insists on a narrower float type
                return jnp.iscomplexobj(jax.eval_shape(lambda: self.apply(jnp.zeros(self.in_shape))))
            return False
        held = jax.tree.leaves(self, is_leaf=lambda node: node is not self and isinstance(node, Operator))
        return any(
            node._is_complex if isinstance(node, Operator) else jnp.iscomplexobj(node) for node in held
        )

    @property
    def _mixes_parts(self) -> bool:
        """Whether it may be linear only over the reals, as conj is, so that it must see a complex x whole."""
        if not self._is_builtin:
            return mixes_parts(self.apply, self.in_shape, float)
        held = jax.tree.leaves(self, is_leaf=lambda node: node is not self and isinstance(node, Operator))
        return any(node._mixes_parts for node in held if isinstance(node, Operator))

    def _times(self, x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """Ax, for a real or complex x of any shape with the right size."""
        return self._extended(self.apply, x.reshape(self.in_shape))

    def _transpose_times(self, y: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """Aᵀy, likewise."""
        return self._extended(self.transpose_apply, y.reshape(self.out_shape))

    def _extended(self, product: Callable[[Array], Array], v: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        if self._is_complex or not jnp.iscomplexobj(v):
            return product(v)
        if self._mixes_parts:
            return as_complex(product(v))
        return jax.lax.complex(product(v.real), product(v.imag))

    @property
    def _sizes(self) -> tuple[int, int]:
        """The rows and columns of the matrix that this map stands for."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def _is_dense(self) -> bool:
        """Whether every entry is stored already."""
        return False

    def _to_dense(self, dtype: Any) -> Float[Array, "m n"]:
        rows, columns = self._sizes
        if rows < columns:
            basis = jnp.eye(rows, dtype=dtype).reshape(rows, *self.out_shape)
            return jax.vmap(self.transpose_apply)(basis).reshape(rows, columns)
        basis = jnp.eye(columns, dtype=dtype).reshape(columns, *self.in_shape)
        return jax.vmap(self.apply)(basis).reshape(columns, rows).T

    @property
    def _count(self) -> int | None:
        """The length of `_pattern`, without building it."""
        return None

    def _pattern(self) -> Indices | None:
        """Where the entries are, on the flattened shapes, if static data tells. Repeats are summed."""
        return None

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        """The entries at `_pattern`, if there is one."""
        raise NotImplementedError

    def _squared(self, dtype: Any) -> "Operator":
        """The map of these entries' squared moduli, or an estimate: scaling needs nothing else."""
        norms = self._gram()
        if norms is None:
            norms = jnp.mean(squared_moduli(self.apply(probe(self.in_shape, dtype))))
        return _EvenRows(totals=jnp.broadcast_to(norms, self.out_shape), in_shape=self.in_shape)

    def _gram(self) -> ArrayLike | None:
        """The diagonal of AAᵀ, as a scalar or in `out_shape`, if AAᵀ is known to be diagonal."""
        return None

    def _normal(self) -> ArrayLike | None:
        """The diagonal of AᵀA, as a scalar or in `in_shape`, if AᵀA is known to be diagonal."""
        return None

    @property
    def _basis(self) -> Transform | None:
        """Otherwise, a basis in which AᵀA is known to be diagonal. For a complex A, read Aᴴ in all three."""
        return None

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        """That diagonal, in the shape of `_basis`."""
        raise NotImplementedError

    @property
    def _transform(self) -> Transform | None:
        """The basis to which A itself, up to a factor, is the transform."""
        return None

    @property
    def _eigenbasis(self) -> Transform | None:
        """A basis in which A itself is diagonal."""
        return None


class _EvenRows(Operator):
    """The map whose row i spreads `totals[i]` evenly over its entries."""

    totals: Float[Array, "..."]
    in_shape: Shape = eqx.field(static=True)

    @property
    def out_shape(self) -> Shape:
        return self.totals.shape

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.totals * jnp.mean(x)

    def _squared(self, dtype: Any) -> Operator:
        return _EvenRows(totals=self.totals**2 / self._sizes[1], in_shape=self.in_shape)


class Multiple(Operator):
    """factor · A."""

    operator: Operator
    factor: Float[Array, ""]

    def __init__(self, operator: Operator, factor: Any) -> None:
        self.operator = operator
        self.factor = self._array("factor", factor)
        if self.factor.ndim:
            raise ValueError(f"An operator takes only a scalar factor; got shape {self.factor.shape}.")

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.factor * self.operator._times(x)

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        if jnp.iscomplexobj(self.factor):  # it does not commute with a map such as conj
            return self.operator._transpose_times(self.factor * y)
        return self.factor * self.operator._transpose_times(y)

    @property
    def _count(self) -> int | None:
        return self.operator._count

    def _pattern(self) -> Indices | None:
        return self.operator._pattern()

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return self.factor.astype(dtype) * self.operator._values(dtype)

    def _squared(self, dtype: Any) -> Operator:
        return Multiple(self.operator._squared(dtype), squared_moduli(self.factor))

    def _gram(self) -> ArrayLike | None:
        gram = self.operator._gram()
        return None if gram is None else squared_moduli(self.factor) * gram

    def _normal(self) -> ArrayLike | None:
        normal = self.operator._normal()
        return None if normal is None else squared_moduli(self.factor) * normal

    @property
    def _basis(self) -> Transform | None:
        return self.operator._basis

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        return squared_moduli(self.factor, dtype) * self.operator._eigenvalues(dtype)

    @property
    def _transform(self) -> Transform | None:
        return self.operator._transform

    @property
    def _eigenbasis(self) -> Transform | None:
        return self.operator._eigenbasis
