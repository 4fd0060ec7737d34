"""The simplex, whose projection also serves the ℓ₁ ball, the ℓ∞ norm and the nuclear ball."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from ..._inputs import NON_NEGATIVE, Rule
from ..forms._conic import Conic, cones
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Scalar, Shape, nonzero, scalar, soft_positive
from ..numerics._roots import implicit, value_and_slope
from ._barrier import SetWithSlacks

Mask = Bool[Array, "*shape"]


class Simplex(SetWithSlacks):
    """The set x ≥ 0, Σ x = total."""

    total: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("total",)

    def __init__(self, total: Any = 1.0) -> None:
        self.total = self._array("total", total)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        self._check_axes(shape, math.prod(shape) > 0, "have at least one entry")

    def _prox(self, v: Argument, step: Array) -> Argument:
        return project(v, scalar(self.total, v))[0]

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, scalar(self.total, d) * jnp.max(d)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        entries = 0, np.arange(math.prod(shape)), -1.0
        total = cones("zero", 1, 1, dtype, entries, offset=flat(self.total, (), dtype))
        return Conic(Piecewise(lower=0.0), 0, Piecewise(), (total,))

    def _barrier_weight(self, mu: Scalar) -> Scalar:
        return jnp.where(self.total.reshape(()) > 0, mu, 0)

    def _slacks(self, x: Argument) -> Array:
        return jnp.where(scalar(self.total, x) > 0, x, 1)

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        total = scalar(self.total, v)
        u = _from_largest(v)
        parameters = (u, t, nonzero(total))
        level = implicit(_excess, _barrier_level(*jax.lax.stop_gradient(parameters)), parameters)
        return jnp.where(total == 0, total / v.size, soft_positive(u - level, t))


def _from_largest(v: Argument) -> Argument:
    """v less its largest entry, so that a total far smaller than v is not rounded away."""
    largest = jax.lax.stop_gradient(jnp.max(v, initial=-jnp.inf))
    u = v - largest
    # Where v is a product, a fused multiply-add leaves that entry a rounding error away from zero.
    return u - jax.lax.stop_gradient(jnp.where(v == largest, u, 0))


def project(v: Argument, total: Scalar) -> tuple[Argument, Mask]:
    """The projection on the simplex, and the entries that it does not hold at zero."""
    u = _from_largest(v)
    free = u >= _level(*jax.lax.stop_gradient((u, total)))
    count = jnp.sum(free, dtype=v.dtype)
    spread = jnp.where(total > 0, u - jnp.sum(jnp.where(free, u, 0)) / count, 0)
    x = jnp.where(free, spread + total / count, 0)
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0)), free


def _level(u: Argument, total: Scalar) -> Scalar:
    """The root of Σ max(u − level, 0) = total, where max u = 0, by Newton's method from below.

    Each step drops an entry or is the last. A handful is usual, which is far cheaper than a sort.
    """

    def step(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        level, _ = state
        free = u >= level
        root = (jnp.sum(jnp.where(free, u, 0)) - total) / jnp.sum(free, dtype=u.dtype)
        return jnp.maximum(root, level), level

    start = (-total, jnp.full_like(total, -jnp.inf))
    return jax.lax.while_loop(lambda state: state[0] > state[1], step, start)[0]


def _excess(level: Scalar, u: Argument, t: Scalar, total: Scalar) -> Scalar:
    return jnp.sum(soft_positive(u - level, t)) - total


def _barrier_level(u: Argument, t: Scalar, total: Scalar) -> Scalar:
    """The root of `_excess`, which is convex and falling, by Newton's method from below."""

    def step(state: tuple[Scalar, Scalar, int]) -> tuple[Scalar, Scalar, int]:
        level, _, count = state
        value, slope = value_and_slope(_excess, level, (u, t, total))
        return level - value / slope, level, count + 1

    # Both are lower bounds: no entry exceeds the total, and Jensen's inequality.
    start = jnp.maximum(t / total - total, jnp.mean(u) + t * u.size / total - total / u.size)
    state = (start, jnp.full_like(start, -jnp.inf), 0)
    return jax.lax.while_loop(lambda state: (state[0] > state[1]) & (state[2] < 100), step, state)[0]
