"""A function multiplied by a number, or moved by an offset."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import FINITE_COMPLEX, NON_NEGATIVE, Rule, as_array
from .._base import Prox, Traits, multiply
from .._builtin import (
    Builtin,
    Interval,
    agree,
    check_function,
    contains,
    interval,
    prox_of,
)
from ..forms._conic import Conic, scaled, scaled_epigraph, shifted
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Flag, Scalar, Shape, fit, plus, scalar


class AbstractSum(Builtin):
    """What the calculus needs to know of a sum, whose own methods are written with that calculus."""

    parts: eqx.AbstractVar[tuple[Prox, ...]]


class Scaled(Builtin):
    """`c * f`, for a scalar c ≥ 0. A factor of zero keeps the domain of f."""

    c: Scalar
    f: Prox

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("c",)

    def __init__(self, c: Any, f: Prox) -> None:
        if isinstance(c, Prox):
            raise TypeError("A product of two functions is not convex in general; in c * f, c is a number.")
        self.c = as_array(c, self._label("c"), NON_NEGATIVE)
        self.f = f

    def _label(self, name: str) -> str:
        return f"c * f: {'the factor c' if name == 'c' else name}"

    @property
    def _traits(self) -> Traits:
        return self.f._traits

    def _interval(self) -> Interval | None:
        return interval(self.f)

    def _shape(self) -> Shape | None:
        return self.f._shape()

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        self.f._check_shape(shape)

    def _contains(self, x: Argument) -> Flag:
        return contains(self.f, x)

    def _cost(self, x: Argument) -> Scalar:
        return scalar(self.c, x) * self.f._cost(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return prox_of(self.f, v, scalar(self.c, v) * step)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.f._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        e, slope = self.f._recession(d)
        c = scalar(self.c, d)
        return (e if self._traits.restricted else jnp.where(c == 0, d, e)), c * slope

    def _piecewise(self) -> Piecewise | None:
        form = self.f._piecewise()
        return form and form.scaled(self.c.reshape(()))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        f, c = self.f, flat(self.c, (), dtype)
        form = f._conic(shape, dtype)
        if form is None or f._traits.is_set:
            return form
        return (
            scaled(form, c)
            if f._traits.restricted or not form.extra
            else scaled_epigraph(form, c, math.prod(shape))
        )

    def _with_barrier(self, mu: Scalar) -> Prox:
        # A barrier's weight is mu whatever factor its set had, so the factor moves inward.
        f, c = self.f, self.c.reshape(())
        if f._traits.is_set:
            return f._with_barrier(mu)
        if isinstance(f, Scaled):
            return Scaled._of(c=c * f.c.reshape(()), f=f.f)._with_barrier(mu)
        if isinstance(f, Shifted):
            return Shifted._of(f=Scaled._of(c=c, f=f.f), offset=f.offset)._with_barrier(mu)
        if isinstance(f, AbstractSum):
            return f._of(parts=tuple(Scaled._of(c=c, f=part)._with_barrier(mu) for part in f.parts))
        return self


@multiply.register
def _multiply(f: Prox, factor: Any) -> Prox:
    return Scaled(factor, f)


class Shifted(Builtin):
    """x ↦ f(x − offset)."""

    f: Prox
    offset: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = FINITE_COMPLEX
    _entrywise: ClassVar[tuple[str, ...]] = ("offset",)

    def __init__(self, f: Prox, offset: Any) -> None:
        self.f = check_function(self._label("f"), f)
        self.offset = self._array("offset", offset)

    @property
    def _traits(self) -> Traits:
        return self.f._traits._replace(homogeneous=False)

    def _interval(self) -> Interval | None:
        bounds = interval(self.f)
        return bounds and (plus(bounds[0], self.offset), plus(bounds[1], self.offset))

    def _shape(self) -> Shape | None:
        return agree(self, [self.f._shape(), self.offset.shape])

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        self.f._check_shape(shape)

    def _contains(self, x: Argument) -> Flag:
        return contains(self.f, x - fit(self.offset, x))

    def _cost(self, x: Argument) -> Scalar:
        return self.f._cost(x - fit(self.offset, x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        offset = fit(self.offset, v)
        return offset + prox_of(self.f, v - offset, step)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        e, bound = self.f._support(d)
        return e, bound + jnp.sum(e * fit(self.offset, d))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.f._recession(d)

    def _piecewise(self) -> Piecewise | None:
        form = self.f._piecewise()
        return form and form.shifted(self.offset)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        form = self.f._conic(shape, dtype)
        return form and shifted(form, flat(self.offset, shape, dtype), math.prod(shape))

    def _with_barrier(self, mu: Scalar) -> Prox:
        return Shifted._of(f=self.f._with_barrier(mu), offset=self.offset)
