"""Complex maps as real ones. A complex array is stored with a last axis for its real and imaginary parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._jax._meshes import with_automatic_axes
from .._patterns import Pattern
from ._base import Indices, Operator, Shape, Transform, as_complex
from ._function import Function
from ._sparse import Coordinates, Sparse, TracedSparse, from_bcoo

Pairs = Float[Array, "*shape 2"]


def to_pairs(z: Inexact[Array, "*shape"]) -> Pairs:
    return jnp.stack([z.real, z.imag if jnp.iscomplexobj(z) else jnp.zeros_like(z)], axis=-1)


def from_pairs(pairs: Pairs) -> Complex[Array, "*shape"]:
    return jax.lax.complex(*jnp.unstack(pairs, axis=-1))


def real_matrix(matrix: Any, complex_input: bool) -> Float[Array, "rows columns"] | Coordinates:
    """Each entry a + ib as the block [[a, −b], [b, a]], or for a real x as its first column."""
    width = 1 + complex_input
    shape = 2 * matrix.shape[0], width * matrix.shape[1]
    if not isinstance(matrix, (BCOO, Coordinates)):
        columns = [to_pairs(matrix), jnp.stack([-matrix.imag, matrix.real], axis=-1)][:width]
        return jnp.stack(columns, axis=-1).swapaxes(1, 2).reshape(shape)
    matrix = from_bcoo(matrix) if isinstance(matrix, BCOO) else matrix
    a, b = matrix.values.real, matrix.values.imag
    blocks = [(0, 0, a), (1, 1, a), *([(1, 0, b), (0, 1, -b)] if matrix._is_complex else [])]
    blocks = [(2 * matrix.rows + i, width * matrix.columns + j, each) for i, j, each in blocks if j < width]
    rows, columns, values = zip(*blocks, strict=True)
    if isinstance(matrix, Sparse):
        return Sparse._of(
            Pattern(np.concatenate(rows), np.concatenate(columns)), jnp.concatenate(values), shape
        )
    return TracedSparse(jnp.concatenate(values), jnp.concatenate(rows), jnp.concatenate(columns), shape)


def real_operand(A: Any, complex_input: bool) -> Any:
    """An operator or a matrix as a real one that gives pairs, and takes them if its input is complex."""
    if not isinstance(A, Operator) or isinstance(A, Coordinates):
        return with_automatic_axes(real_matrix, A, complex_input)
    if _runs_users_code(A) and (A._is_complex or A._mixes_parts):
        return _real_function(A, complex_input)
    return OnPairs(A, complex_input)


class _PairedProduct(eqx.Module):
    operator: Operator
    complex_input: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, "..."]) -> Pairs:
        return to_pairs(self.operator.apply(from_pairs(x) if self.complex_input else x))


def _runs_users_code(node: Any) -> bool:
    return isinstance(node, Function) or (isinstance(node, Operator) and not node._is_builtin)


def _real_function(A: Operator, complex_input: bool) -> Function:
    # On real arrays alone, or with the parts mixed, AAᵀ may be another matrix than was declared.
    gram = _for_both_parts(A._gram()) if complex_input and A._is_complex else None
    return Function(_PairedProduct(A, complex_input), tuple(A.in_shape) + (2,) * complex_input, gram)


def _for_both_parts(diagonal: ArrayLike | None) -> ArrayLike | None:
    return diagonal if diagonal is None or not jnp.ndim(diagonal) else jnp.stack([diagonal] * 2, axis=-1)


class _FromPairs(Operator):
    """A user's complex map inside a larger operator. The solver meets users' functions only as real."""

    function: Function

    @property
    def in_shape(self) -> Shape:
        return self.function.in_shape[:-1]

    @property
    def out_shape(self) -> Shape:
        return self.function.out_shape[:-1]

    def apply(self, x: Inexact[Array, "..."]) -> Complex[Array, "..."]:
        return from_pairs(self.function.apply(to_pairs(x)))

    @property
    def _is_complex(self) -> bool:
        return True

    def _gram(self) -> ArrayLike | None:
        gram = self.function._gram()
        return gram if gram is None or not jnp.ndim(gram) else jnp.asarray(gram)[..., 0]


class _Parts(NamedTuple):
    """A complex array as two real leaves, which are cast, checked and differentiated like all other data."""

    real: Float[Array, "..."]
    imaginary: Float[Array, "..."]


def _with_real_leaves(node: Any) -> Any:
    if _runs_users_code(node):
        is_real_matrix = not (node._is_complex or node._mixes_parts)
        return node if is_real_matrix else _FromPairs(_real_function(node, complex_input=True))
    return _Parts(node.real, node.imag) if eqx.is_array(node) and jnp.iscomplexobj(node) else node


def _on_each_part(product: Callable[[Array], Array], pairs: Pairs) -> Pairs:
    # Fused with the solver's flat vectors, the interleaved indices would keep XLA from vectorising either.
    stored = jax.lax.optimization_barrier
    return stored(jax.vmap(product, -1, -1)(stored(pairs)))


class OnPairs(Operator):
    """An operator with its result as pairs, and with its argument as pairs if that is complex."""

    stored: Operator
    complex_input: bool = eqx.field(static=True)

    def __init__(self, operator: Operator, complex_input: bool) -> None:
        self.stored = jax.tree.map(_with_real_leaves, operator, is_leaf=_runs_users_code)
        self.complex_input = complex_input

    @property
    def operator(self) -> Operator:
        return jax.tree.map(
            lambda node: jax.lax.complex(*node) if isinstance(node, _Parts) else node,
            self.stored,
            is_leaf=lambda node: isinstance(node, _Parts) or _runs_users_code(node),
        )

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape + (2,) * self.complex_input

    @property
    def out_shape(self) -> Shape:
        return (*self.operator.out_shape, 2)

    @property
    def _is_complex(self) -> bool:
        return False

    @property
    def _acts_on_each_part(self) -> bool:
        return self.complex_input and not self.operator._is_complex

    def apply(self, x: Float[Array, "..."]) -> Pairs:
        if self._acts_on_each_part:
            return _on_each_part(self.operator.apply, x)
        return to_pairs(self.operator._times(from_pairs(x) if self.complex_input else x)).astype(x.dtype)

    def transpose_apply(self, y: Pairs) -> Float[Array, "..."]:
        if self._acts_on_each_part:
            return _on_each_part(self.operator.transpose_apply, y)
        x = as_complex(self.operator._transpose_times(from_pairs(y).conj()))
        return (to_pairs(x.conj()) if self.complex_input else x.real).astype(y.dtype)

    @property
    def _count(self) -> int | None:
        count = self.operator._count if self._acts_on_each_part else None
        return None if count is None else 2 * count

    def _pattern(self) -> Indices | None:
        pattern = self.operator._pattern() if self._acts_on_each_part else None
        if pattern is None:
            return None
        rows, columns = (np.concatenate([2 * indices, 2 * indices + 1]) for indices in pattern)
        return rows, columns

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.tile(self.operator._values(dtype), 2)

    def _squared(self, dtype: Any) -> Operator:
        return _SharedByParts(self.operator._squared(dtype), self.complex_input)

    def _gram(self) -> ArrayLike | None:
        return _for_both_parts(self.operator._gram()) if self.complex_input else None

    def _normal(self) -> ArrayLike | None:
        normal = self.operator._normal()
        return _for_both_parts(normal) if self.complex_input else normal

    @property
    def _basis(self) -> Transform | None:
        basis = self.operator._basis
        return basis and basis._replace(on_pairs=self.complex_input)

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        values, basis = self.operator._eigenvalues(dtype), self.operator._basis
        if self.complex_input or basis is None or basis.kind != "fourier":
            return values
        # A real x sees Re(AᴴA), which averages each frequency with its negative.
        return (values + jnp.roll(jnp.flip(values, basis.axes), [1] * len(basis.axes), basis.axes)) / 2


class _SharedByParts(Operator):
    """Squared moduli, shared evenly by both parts: scales and tolerances then do not depend on the phase."""

    squared: Operator
    complex_input: bool = eqx.field(static=True)

    @property
    def in_shape(self) -> Shape:
        return self.squared.in_shape + (2,) * self.complex_input

    @property
    def out_shape(self) -> Shape:
        return (*self.squared.out_shape, 2)

    def apply(self, x: Float[Array, "..."]) -> Pairs:
        total = self.squared.apply(x[..., 0] + x[..., 1] if self.complex_input else x)
        return jnp.broadcast_to(total[..., None] / 2, self.out_shape)
