"""The two kinds of sum whose prox follows exactly from the prox of one part."""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Prox, Traits
from .._builtin import Builtin, agree, contains, interval, prox_of
from ..forms._conic import Conic, cones
from ..forms._piecewise import Piecewise, flat
from ..functions._linear import Linear, SquaredDistance
from ..numerics._arrays import Argument, Flag, Scalar, Shape, fit, plus
from ..sets._boxes import Box, NonNegative
from ._summands import intersect


class Tilted(Builtin):
    """f plus linear and diagonal quadratic terms. Unless f is separable, their curvature is a scalar."""

    f: Prox
    smooth: tuple[Linear | SquaredDistance, ...]

    @property
    def _traits(self) -> Traits:
        return self.f._traits._replace(is_set=False, homogeneous=False)

    def _shape(self) -> Shape | None:
        return agree(self, [part._shape() for part in (self.f, *self.smooth)])

    def _check_shape(self, shape: Shape) -> None:
        for part in (self.f, *self.smooth):
            part._check_shape(shape)

    def _coefficients(self) -> tuple[Array, Array]:
        forms = [part._piecewise() for part in self.smooth]
        curvature = reduce(plus, [form.curvature for form in forms])
        return jnp.asarray(curvature), jnp.asarray(reduce(plus, [form.slope for form in forms]))

    def _contains(self, x: Argument) -> Flag:
        return contains(self.f, x)

    def _cost(self, x: Argument) -> Scalar:
        return sum((part._cost(x) for part in self.smooth), self.f._cost(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        curvature, slope = self._coefficients()
        damping = 1 + step * fit(curvature, v)
        return prox_of(self.f, (v - step * fit(slope, v)) / damping, step / damping)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.f._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        curvature, slope = self._coefficients()
        e, bound = self.f._recession(jnp.where(fit(curvature, d) > 0, 0, d))
        return e, bound + jnp.sum(fit(slope, d) * e)

    def _piecewise(self) -> Piecewise | None:
        form = self.f._piecewise()
        return form and form.tilted(*self._coefficients())

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        form = self.f._conic(shape, dtype)
        if form is None:
            return None
        curvature, slope = (flat(coefficient, shape, dtype) for coefficient in self._coefficients())
        return form._replace(own=(form.own or Piecewise()).tilted(curvature, slope))


class Clipped(Builtin):
    """A separable f on a box. In one dimension, the constrained minimiser is the free one, clipped."""

    f: Prox
    box: Box | NonNegative

    @property
    def _traits(self) -> Traits:
        return Traits(group_axes=0)

    def _shape(self) -> Shape | None:
        return agree(self, [self.f._shape(), self.box._shape()])

    def _check_shape(self, shape: Shape) -> None:
        self.f._check_shape(shape)
        self.box._check_shape(shape)

    def _contains(self, x: Argument) -> Flag:
        return contains(self.f, x) & self.box._contains(x)

    def _cost(self, x: Argument) -> Scalar:
        return self.f._cost(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return self.box._prox(prox_of(self.f, v, step), step)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        lower, upper = intersect([bounds for part in (self.f, self.box) if (bounds := interval(part))])
        return Box._of(lower=lower, upper=upper)._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        # A separable f only sets entries to zero, which keeps the direction in the box's cone.
        return self.f._recession(self.box._recession(d)[0])

    def _piecewise(self) -> Piecewise | None:
        form = self.f._piecewise()
        return None if form is None or form.barrier is not None else form.clipped(*self.box._interval())

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        form = self.f._conic(shape, dtype)
        if form is None:
            return None
        own, (lower, upper) = (
            form.own or Piecewise(),
            (flat(bound, shape, dtype) for bound in self.box._interval()),
        )
        if own.barrier is None:
            return form._replace(own=own.clipped(lower, upper))
        if form.rows:
            return None
        # One variable cannot have both hard bounds and a barrier, so f moves to a copy of y.
        n = math.prod(shape)
        y = np.arange(n)
        return Conic(
            Piecewise(lower, upper), n, own, (cones("zero", n, 1, dtype, (y, y, 1.0), (y, n + y, -1.0)),)
        )
