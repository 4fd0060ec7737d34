"""Sums, products, adjoints and stacks of operators, with what is known of their Gram matrices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ._base import Indices, Multiple, Operator, Shape, Transform, add, compose
from ._matrices import as_operand, as_operator, split
from ._structured import Diagonal, Identity

Values = Inexact[Array, "..."]


def _operator(value: Any, label: str) -> Operator:
    if not isinstance(value, Operator) and getattr(value, "ndim", 2) != 2:
        raise TypeError(
            f"{label} has shape {value.shape}, but must be an operator or a matrix. "
            "To apply an operator to an array, call A.apply(x)."
        )
    return as_operator(as_operand(value, label))


def _is_scalar(diagonal: ArrayLike | None) -> bool:
    return diagonal is not None and jnp.ndim(diagonal) == 0


def _shaped(diagonal: ArrayLike, shape: Shape) -> ArrayLike:
    return jnp.reshape(diagonal, shape) if jnp.ndim(diagonal) else diagonal


def common_basis(operators: Sequence[Operator]) -> Transform | None:
    """The basis in which every AᵀA is diagonal, if there is one and any of them needs it."""
    normals = [A._normal() for A in operators]
    bases = {A._basis for A, normal in zip(operators, normals, strict=True) if not _is_scalar(normal)}
    return bases.pop() if len(bases) == 1 else None


def _is_diagonal(A: Operator) -> bool:
    return _is_diagonal(A.operator) if isinstance(A, Multiple) else isinstance(A, (Diagonal, Identity))


class Product(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    @property
    def in_shape(self) -> Shape:
        return self.inner.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.outer.out_shape

    def apply(self, x: Values) -> Values:
        return self.outer._times(self.inner._times(x))

    def transpose_apply(self, y: Values) -> Values:
        return self.inner._transpose_times(self.outer._transpose_times(y))

    def _squared(self, dtype: Any) -> Operator:
        return Product(self.outer._squared(dtype), self.inner._squared(dtype))

    def _gram(self) -> ArrayLike | None:
        outer, inner = self.outer._gram(), self.inner._gram()
        if outer is None or inner is None or not (_is_scalar(inner) or _is_diagonal(self.outer)):
            return None
        return jnp.multiply(outer, _shaped(inner, self.out_shape))

    def _normal(self) -> ArrayLike | None:
        outer, inner = self.outer._normal(), self.inner._normal()
        if outer is None or inner is None or not (_is_scalar(outer) or _is_diagonal(self.inner)):
            return None
        return jnp.multiply(_shaped(outer, self.in_shape), inner)

    @property
    def _basis(self) -> Transform | None:
        if _is_scalar(self.outer._normal()):
            return self.inner._basis
        if self.outer._normal() is not None:
            return self.inner._transform
        return self.outer._basis if self.outer._basis == self.inner._eigenbasis else None

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        outer, inner = (_diagonal_of_normal(A, dtype) for A in (self.outer, self.inner))
        assert self._basis is not None
        return jnp.multiply(_shaped(outer, self._basis.shape), inner)


def _diagonal_of_normal(A: Operator, dtype: Any) -> ArrayLike:
    """That of AᵀA, in the basis that makes it diagonal."""
    normal = A._normal()
    return A._eigenvalues(dtype) if normal is None else jnp.asarray(normal, dtype)


@compose.register(object)
def _compose(A: Any, B: Any) -> Operator:
    outer, inner = _operator(A, "A @ B: A"), _operator(B, "A @ B: B")
    if outer._sizes[1] != inner._sizes[0]:
        raise ValueError(
            f"A @ B: A takes shape {outer.in_shape}, but B gives shape {inner.out_shape}. "
            "Their sizes must agree. To apply A to an array, call A.apply(x)."
        )
    if isinstance(inner, Product):  # the factor next to x decides the basis
        return Product(_compose(outer, inner.outer), inner.inner)
    return Product(outer, inner)


class _Several(Operator):
    """Operators that act on the same x."""

    parts: eqx.AbstractVar[tuple[Operator, ...]]

    @property
    def in_shape(self) -> Shape:
        return max((A.in_shape for A in self.parts), key=len)

    def _total(self, terms: list[Values], shape: Shape) -> Values:
        return functools.reduce(jnp.add, [term.reshape(shape) for term in terms])

    @property
    def _count(self) -> int | None:
        counts = [A._count for A in self.parts]
        return None if None in counts else sum(filter(None, counts))

    def _rows_of(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Where these rows of a part are in the whole."""
        return rows

    def _pattern(self) -> Indices | None:
        patterns = [pattern for A in self.parts if (pattern := A._pattern()) is not None]
        if len(patterns) < len(self.parts):
            return None
        rows = [self._rows_of(index, pattern[0]) for index, pattern in enumerate(patterns)]
        return np.concatenate(rows), np.concatenate([pattern[1] for pattern in patterns])

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return jnp.concatenate([A._values(dtype) for A in self.parts])

    def _squared(self, dtype: Any) -> Operator:
        return eqx.tree_at(lambda A: A.parts, self, tuple(A._squared(dtype) for A in self.parts))


class OperatorSum(_Several):
    """x ↦ Σ part(x)."""

    parts: tuple[Operator, ...]

    @property
    def out_shape(self) -> Shape:
        return max((A.out_shape for A in self.parts), key=len)

    def apply(self, x: Values) -> Values:
        return self._total([A._times(x) for A in self.parts], self.out_shape)

    def transpose_apply(self, y: Values) -> Values:
        return self._total([A._transpose_times(y) for A in self.parts], self.in_shape)


@add.register
def _add(A: Operator, B: Any) -> Operator:
    if isinstance(B, (int, float, complex)):
        if B == 0:
            return A
        raise TypeError(f"A + B: B is the number {B}. For a multiple of x, add {B} * Identity(shape).")
    B = _operator(B, "A + B: B")
    if A._sizes != B._sizes:
        raise ValueError(
            f"A + B: A maps shape {A.in_shape} to {A.out_shape}, but B maps {B.in_shape} to {B.out_shape}. "
            "Their sizes must agree."
        )
    return OperatorSum(
        tuple(part for each in (A, B) for part in (each.parts if isinstance(each, OperatorSum) else (each,)))
    )


class Stack(_Several):
    """The parts' results along a new `axis`, or for `None` flat and end to end."""

    parts: tuple[Operator, ...]
    axis: int | None = eqx.field(static=True)

    @property
    def out_shape(self) -> Shape:
        if self.axis is None:
            return (sum(A._sizes[0] for A in self.parts),)
        shape = self.parts[0].out_shape
        return (*shape[: self.axis], len(self.parts), *shape[self.axis :])

    def apply(self, x: Values) -> Values:
        results = [A._times(x) for A in self.parts]
        return jnp.concatenate(results, axis=None) if self.axis is None else jnp.stack(results, self.axis)

    def transpose_apply(self, y: Values) -> Values:
        heights = tuple(A._sizes[0] for A in self.parts)
        pieces = split(y, heights) if self.axis is None else jnp.unstack(y, axis=self.axis)
        pairs = zip(self.parts, pieces, strict=True)
        return self._total([A._transpose_times(piece) for A, piece in pairs], self.in_shape)

    def _rows_of(self, index: int, rows: np.ndarray) -> np.ndarray:
        if self.axis is None:
            return sum(A._sizes[0] for A in self.parts[:index]) + rows
        return (
            np.arange(math.prod(self.out_shape)).reshape(self.out_shape).take(index, self.axis).ravel()[rows]
        )

    def _normal(self) -> ArrayLike | None:
        normals = [_shaped(normal, self.in_shape) for A in self.parts if (normal := A._normal()) is not None]
        return functools.reduce(jnp.add, normals) if len(normals) == len(self.parts) else None

    @property
    def _basis(self) -> Transform | None:
        return common_basis(self.parts)

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        return jnp.asarray(functools.reduce(jnp.add, [_diagonal_of_normal(A, dtype) for A in self.parts]))


def _on_one_variable(operators: Sequence[Any], name: str) -> tuple[Operator, ...]:
    if not isinstance(operators, Sequence) or not operators:
        raise TypeError(f"{name}: operators must be a list of at least one operator or matrix.")
    parts = tuple(_operator(A, f"{name}: operators[{i}]") for i, A in enumerate(operators))
    if len({A._sizes[1] for A in parts}) > 1:
        raise ValueError(
            f"{name}: operators take shapes {[A.in_shape for A in parts]}, but must act on the same x. "
            "For several blocks of variables, give the term a tuple of operators."
        )
    return parts


def concatenate(operators: Sequence[Any]) -> Operator:
    """x ↦ the results of all the operators or matrices, flattened and laid end to end."""
    return Stack(_on_one_variable(operators, "concatenate"), None)


def stack(operators: Sequence[Any], axis: int = 0) -> Operator:
    """x ↦ `jnp.stack([A.apply(x) for A in operators], axis)`. `GroupL2` joins the results along axis −1."""
    parts = _on_one_variable(operators, "stack")
    if len(shapes := {A.out_shape for A in parts}) > 1:
        raise ValueError(f"stack: operators give shapes {sorted(shapes)}, which differ. Use concatenate.")
    rank = len(parts[0].out_shape) + 1
    if not isinstance(axis, int) or not -rank <= axis < rank:
        raise ValueError(f"stack: axis must be an integer from {-rank} to {rank - 1}; got {axis!r}.")
    return Stack(parts, axis % rank)


class Adjoint(Operator):
    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    def apply(self, x: Values) -> Values:
        return self.operator._transpose_times(x.conj()).conj()

    def transpose_apply(self, y: Values) -> Values:
        return self.operator._times(y.conj()).conj()

    @property
    def _count(self) -> int | None:
        return self.operator._count

    def _pattern(self) -> Indices | None:
        pattern = self.operator._pattern()
        return pattern and (pattern[1], pattern[0])

    def _values(self, dtype: Any) -> Float[Array, " k"]:
        return self.operator._values(dtype)

    def _squared(self, dtype: Any) -> Operator:
        return Adjoint(self.operator._squared(dtype))

    def _gram(self) -> ArrayLike | None:
        return self.operator._normal()

    def _normal(self) -> ArrayLike | None:
        return self.operator._gram()


def adjoint(A: Any) -> Operator:
    """The conjugate transpose Aᴴ, which for a real A is Aᵀ. It inverts an `FFT` or a `Wavelet`."""
    return A.operator if isinstance(A, Adjoint) else Adjoint(_operator(A, "adjoint: A"))
