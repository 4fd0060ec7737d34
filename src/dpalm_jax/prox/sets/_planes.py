"""Sets given by one linear function."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import Check, known
from .._builtin import Set
from ..forms._conic import Conic, cones, constraints
from ..forms._piecewise import flat
from ..numerics._arrays import (
    Argument,
    Scalar,
    Shape,
    fit,
    larger,
    nonzero,
    scalar,
    soft_positive,
    unflatten,
    zero,
)
from ._barrier import SetWithSlacks


class _Plane(Set):
    a: eqx.AbstractVar[Float[Array, "..."]]
    b: eqx.AbstractVar[Scalar]

    _flat: ClassVar[tuple[str, ...]] = ("a",)
    _scalars: ClassVar[tuple[str, ...]] = ("b",)

    def _normal_array(self, a: Any) -> Float[Array, "..."]:
        array, values = self._array("a", a), known(a)
        if values is not None and not values.any():
            raise ValueError(self._zero_normal())
        return array

    def _zero_normal(self) -> str:
        return f"{self._label('a')} must have a nonzero entry."

    def _relations(self) -> list[Check]:
        return [Check(jnp.any(self.a != 0), self._zero_normal())]

    def _normal(self, x: Argument) -> tuple[Argument, Scalar]:
        """a, shaped like x, and its squared length."""
        a = jnp.broadcast_to(fit(unflatten(self.a, x.shape), x), x.shape)
        return a, nonzero(jnp.sum(a * a))

    def _excess(self, x: Argument) -> Scalar:
        return jnp.sum(self._normal(x)[0] * x) - scalar(self.b, x)

    def _onto_plane(self, v: Argument) -> Argument:
        a, square = self._normal(v)
        x = v - a * (self._excess(v) / square)
        # A distant v leaves a rounding error of its own size, which a second pass removes.
        return x - jax.lax.stop_gradient(a * (self._excess(x) / square))

    def _along_normal(self, d: Argument) -> Scalar:
        a, square = self._normal(d)
        return jnp.sum(a * d) / square

    def _multiple(self, d: Argument) -> Scalar:
        """The multiple of a nearest to d among the directions in which the set is bounded."""
        return self._along_normal(d)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        multiple = self._multiple(d)
        return multiple * self._normal(d)[0], multiple * scalar(self.b, d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return d - self._support(d)[0], zero(d)

    def _row(self, kind: str, shape: Shape, dtype: DTypeLike) -> Conic:
        """b − ⟨a, y⟩ lies in a cone of this kind."""
        entries = 0, np.arange(math.prod(shape)), -flat(self.a, shape, dtype)
        return constraints(cones(kind, 1, 1, dtype, entries, offset=flat(self.b, (), dtype)))


class Hyperplane(_Plane):
    """The set ⟨a, x⟩ = b."""

    a: Float[Array, "..."]
    b: Scalar

    def __init__(self, a: Any, b: Any) -> None:
        self.a = self._normal_array(a)
        self.b = self._array("b", b)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return self._onto_plane(v)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return self._row("zero", shape, dtype)


class Halfspace(_Plane, SetWithSlacks):
    """The set ⟨a, x⟩ ≤ b."""

    a: Float[Array, "..."]
    b: Scalar

    def __init__(self, a: Any, b: Any) -> None:
        self.a = self._normal_array(a)
        self.b = self._array("b", b)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return jnp.where(self._excess(v) > 0, self._onto_plane(v), v)

    def _multiple(self, d: Argument) -> Scalar:
        return larger(self._along_normal(d), 0)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return self._row("nonnegative", shape, dtype)

    def _slacks(self, x: Argument) -> Array:
        return -self._excess(x)

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        a, square = self._normal(v)
        return v - a * (soft_positive(self._excess(v), t * square) / square)
