"""Exponentials and powers, which CVXPY's atoms become."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import NON_NEGATIVE, Rule
from .._base import Traits
from .._builtin import Interval, Separable
from ..numerics._arrays import Argument, Scalar, fit, zero
from ..numerics._separable_newton import Differentiable, separable_prox, weighted


class _Elementary(Differentiable, Separable):
    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return separable_prox(self, v, step)


class Exponential(_Elementary):
    """f(x) = Σ weight eˣ."""

    weight: Float[Array, "..."]

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(self._derivatives(x)[0])

    def _derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        # Short of an overflow, which a weight of zero would turn into a NaN in the derivatives.
        value = fit(self.weight, x) * jnp.exp(jnp.minimum(x, math.log(jnp.finfo(x.dtype).max) - 1))
        return value, value

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.where(fit(self.weight, d) > 0, jnp.minimum(d, 0), d), zero(d)


class AbsolutePower(_Elementary):
    """f(x) = Σ weight |x|ᵖ, for p > 2."""

    weight: Float[Array, "..."]
    p: float = eqx.field(static=True)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(weighted(fit(self.weight, x), jnp.abs(x) ** self.p))

    def _derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        weight, p = fit(self.weight, x), self.p
        gradient = p * jnp.sign(x) * jnp.abs(x) ** (p - 1)
        return weighted(weight, gradient), weighted(weight, p * (p - 1) * jnp.abs(x) ** (p - 2))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.where(fit(self.weight, d) > 0, 0, d), zero(d)


def _power(x: Argument, p: float) -> Argument:
    """xᵖ for x > 0. XLA vectorises roots and products, but calls a library for each entry of a power."""
    if abs(p) > 4 or (2 * p) % 1:
        return x**p
    return jnp.sqrt(x) ** int(2 * p) if p % 1 else x ** int(p)


class Power(_Elementary):
    """f(x) = Σ weight xᵖ on x ≥ 0, for p > 1 or p < 0, and its negative for 0 < p < 1."""

    weight: Float[Array, "..."]
    p: float = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(restricted=True)

    def _interval(self) -> Interval:
        return jnp.asarray(0.0), jnp.asarray(jnp.inf)

    def _term(self, x: Argument, order: int) -> Argument:
        """±weight x^(p − order), with the sign that makes f convex."""
        positive = jnp.maximum(x, jnp.finfo(x.dtype).tiny)
        return (-1 if 0 < self.p < 1 else 1) * weighted(fit(self.weight, x), _power(positive, self.p - order))

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(self._term(x, 0))

    def _derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        return self.p * self._term(x, 1), self.p * (self.p - 1) * self._term(x, 2)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.minimum(d, 0), zero(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.where((fit(self.weight, d) > 0) & (self.p > 1), 0, jnp.maximum(d, 0)), zero(d)
