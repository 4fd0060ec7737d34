"""Balls of vector norms."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ..._inputs import NON_NEGATIVE, Rule
from .._builtin import Set
from ..forms._conic import Conic, cones, constraints
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Scalar, Shape, largest, nonzero, norm, scalar, signs
from ..numerics._roots import implicit
from ._barrier import SetWithSlacks, distance_to_bound
from ._simplex import project


class L1Ball(Set):
    """The set ‖x‖₁ ≤ radius."""

    radius: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("radius",)

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = self._array("radius", radius)

    def _prox(self, v: Argument, step: Array) -> Argument:
        radius, sign = scalar(self.radius, v), signs(v)
        return jnp.where(jnp.sum(sign * v) < radius, v, sign * project(sign * v, radius)[0])

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, scalar(self.radius, d) * largest(d)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        # u is y's positive part and u − y its negative part.
        n = math.prod(shape)
        y, u = np.arange(n), n + np.arange(n)
        offset = jnp.where(np.arange(n + 1) == n, flat(self.radius, (), dtype), 0)[:, None]
        entries = (y, u, 1.0), (y, y, -1.0), (n, u, -2.0), (n, y, 1.0)
        return Conic(
            None, n, Piecewise(lower=0.0), (cones("nonnegative", n + 1, 1, dtype, *entries, offset=offset),)
        )


class L2Ball(SetWithSlacks):
    """The set ‖x‖₂ ≤ radius."""

    radius: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("radius",)

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = self._array("radius", radius)

    def _prox(self, v: Argument, step: Array) -> Argument:
        radius, length = scalar(self.radius, v), norm(v)
        inside = length < radius
        return v * jnp.where(inside, 1, radius / nonzero(jnp.where(inside, 1, length)))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, scalar(self.radius, d) * norm(d)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        y = np.arange(math.prod(shape))
        offset = jnp.pad(flat(self.radius, (), dtype)[None], (0, len(y)))
        return constraints(cones("second_order", 1, 1 + len(y), dtype, (1 + y, y, 1.0), offset=offset))

    def _barrier_weight(self, mu: Scalar) -> Scalar:
        return jnp.where(self.radius.reshape(()) > 0, mu, 0)

    def _slacks(self, x: Argument) -> Array:
        radius = scalar(self.radius, x)
        return jnp.where(radius > 0, radius**2 - jnp.sum(x * x), 1)

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        # x = c v. Along v the barrier is that of an interval, which gives c; but c takes its derivatives
        # from an equation in ‖v‖², because ‖v‖ has none at zero.
        def equation(c: Scalar, square: Scalar, radius: Scalar, t: Scalar) -> Scalar:
            return (1 - c) * (radius**2 - c * c * square) - 2 * t * c

        radius = scalar(self.radius, v)
        d = distance_to_bound(radius - norm(v), t, 0.5 / nonzero(radius))
        slack = jnp.where(radius > 0, d * (2 * radius - d), 0)
        return v * implicit(equation, slack / nonzero(slack + 2 * t), (jnp.sum(v * v), radius, t))
