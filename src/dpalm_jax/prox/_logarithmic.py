"""Separable functions made of logarithms."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._inputs import NON_NEGATIVE, Rule
from ._arrays import Argument, Flag, Scalar, Shape, fit, log_safe, margin, nonzero, soft_positive, zero
from ._builtin import Interval, Separable
from ._conic import Conic, cones
from ._piecewise import Piecewise, flat
from ._roots import newton


class Logistic(Separable):
    """f(x) = Σ weight log(1 + eˣ)."""

    weight: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.weight, x) * jax.nn.softplus(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        # x + t σ(x) = v. As σ(−x) = 1 − σ(x), solve only for x ≤ 0, where σ is convex and accurate.
        t = step * fit(self.weight, v)
        mirrored = v > t / 2
        u = jnp.where(mirrored, t - v, v)
        # With eˣ/2 for σ(x), the root is u − ω(z) for Wright's omega function, which softplus approximates.
        log_half_t = jnp.log(jnp.maximum(jax.lax.stop_gradient(t) / 2, jnp.finfo(v.dtype).tiny))
        z = jax.lax.stop_gradient(u) + log_half_t
        omega = jax.nn.softplus(z)
        start = jnp.where(z > 0, jnp.log(omega) - log_half_t, u - omega)
        x = newton(lambda x, t, u: x + t * jax.nn.sigmoid(x) - u, jnp.minimum(start, 0), (t, u), steps=6)
        return jnp.where(mirrored, -x, x)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, jnp.sum(fit(self.weight, d) * jnp.maximum(d, 0))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        # t ≥ log(1 + eʸ) when exp(−t) ≤ a and exp(y − t) ≤ 1 − a.
        n = math.prod(shape)
        y, t, a = np.arange(3 * n).reshape(3, n)
        cost, seen = _epigraph_weights(self.weight, shape, dtype)
        first = (3 * y, t, -1.0), (3 * y + 2, a, 1.0)
        second = (3 * t, y, seen), (3 * t, t, -1.0), (3 * t + 2, a, -1.0)
        offset = np.repeat([[0, 1, 0], [0, 1, 1]], n, axis=0)
        rows = cones("exponential", 2 * n, 3, dtype, *first, *second, offset=offset)
        return Conic(None, 2 * n, Piecewise(slope=jnp.pad(cost, (0, n))), (rows,))


class _OnOrthant(Separable):
    """A weighted separable function whose domain has the closure x ≥ 0."""

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    @property
    def _restricted(self) -> bool:
        return True

    def _interval(self) -> Interval:
        return jnp.asarray(0.0), jnp.asarray(jnp.inf)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.minimum(d, 0), zero(d)


class NegativeEntropy(_OnOrthant):
    """f(x) = Σ weight x log x, on x ≥ 0."""

    weight: Float[Array, "..."]

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _contains(self, x: Argument) -> Flag:
        return jnp.all(x >= -margin(x))

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.weight, x) * x * log_safe(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        return _entropy_prox(v, step * fit(self.weight, v))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.where(fit(self.weight, d) > 0, 0, jnp.maximum(d, 0)), zero(d)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        # t ≥ y log y when y exp(−t/y) ≤ 1. Where the cone does not see y, a bound keeps the domain.
        n = math.prod(shape)
        y, t = np.arange(2 * n).reshape(2, n)
        cost, seen = _epigraph_weights(self.weight, shape, dtype)
        offset = jnp.stack([jnp.zeros_like(seen), 1 - seen, jnp.ones_like(seen)], axis=1)
        rows = cones("exponential", n, 3, dtype, (3 * y, t, -1.0), (3 * y + 1, y, seen), offset=offset)
        return Conic(Piecewise(lower=jnp.where(seen > 0, -jnp.inf, seen)), n, Piecewise(slope=cost), (rows,))


class LogBarrier(_OnOrthant):
    """f(x) = −Σ weight log x, on x > 0."""

    weight: Float[Array, "..."]

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _contains(self, x: Argument) -> Flag:
        return jnp.all(x > 0)

    def _cost(self, x: Argument) -> Scalar:
        return -jnp.sum(fit(self.weight, x) * log_safe(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        # The smallest number keeps x in the open domain when the weight is zero.
        return soft_positive(v, step * fit(self.weight, v)) + jnp.finfo(v.dtype).tiny

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.maximum(d, 0), zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(lower=0.0, barrier=self.weight)


def _epigraph_weights(weight: Array, shape: Shape, dtype: DTypeLike) -> tuple[Array, Array]:
    """For each entry, the cost of the variable t that bounds its function, and 1 or 0 as t sees y or not.

    Without a cost t would be unbounded. So a weight of zero leaves it a cost, and cuts it off from y.
    """
    weight = jnp.broadcast_to(flat(weight, shape, dtype), (math.prod(shape),))
    return nonzero(weight), (weight > 0).astype(dtype)


@jax.custom_jvp
def _entropy_prox(v: Argument, t: Array) -> Argument:
    """The root of x + t (log x + 1) = v, which is t ω(v/t − 1 − log t) for Wright's omega function."""
    eps = jnp.finfo(v.dtype).eps
    negligible = t <= eps**2 * jnp.abs(v)
    t = jnp.where(negligible, 1, t)
    exponent = v / t - 1
    z = exponent - jnp.log(t)
    vanishes = z < math.log(eps)  # there ω is below eps, and would underflow further down
    z = jnp.where(vanishes, -1, z)
    omega = jax.lax.fori_loop(0, 5, lambda _, w: w + (z - w - jnp.log(w)) * (w / (1 + w)), jax.nn.softplus(z))
    # For a small ω, this form avoids the rounding of log t.
    x = jnp.where(z < 0, jnp.exp(exponent - jnp.where(vanishes, 0, omega)), t * omega)
    return jnp.where(negligible, jnp.maximum(v, 0), x)


@_entropy_prox.defjvp
def _entropy_prox_jvp(
    primals: tuple[Argument, Array], tangents: tuple[Argument, Array]
) -> tuple[Argument, Argument]:
    (v, t), (dv, dt) = primals, tangents
    x = _entropy_prox(v, t)
    share = x / nonzero(x + t)
    return x, share * dv - share * (log_safe(x) + 1) * dt
