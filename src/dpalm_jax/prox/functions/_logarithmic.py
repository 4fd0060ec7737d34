"""Separable functions made of logarithms."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import NON_NEGATIVE, Rule
from .._base import Traits
from .._builtin import Interval, Separable
from ..forms._conic import Conic, smooth
from ..forms._piecewise import Piecewise
from ..numerics._arrays import (
    Argument,
    Flag,
    Scalar,
    Shape,
    fit,
    log_safe,
    margin,
    nonzero,
    soft_positive,
    zero,
)
from ..numerics._roots import newton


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

    def _derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        gradient = fit(self.weight, x) * jax.nn.sigmoid(x)
        return gradient, gradient * jax.nn.sigmoid(-x)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return smooth(self._derivatives, Piecewise(), shape, dtype)


class _OnOrthant(Separable):
    """A weighted separable function whose domain has the closure x ≥ 0."""

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(restricted=True)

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

    def _derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        return fit(self.weight, x) * (jnp.log(x) + 1), fit(self.weight, x) / x

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return smooth(self._derivatives, Piecewise(lower=0.0), shape, dtype)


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
