"""Linear and diagonal quadratic functions."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import FINITE_COMPLEX, NON_NEGATIVE, Rule
from .._base import Traits
from .._builtin import Separable, Sublinear
from ..forms._piecewise import Piecewise
from ..numerics._arrays import Argument, Scalar, fit, times, unflatten, zero


class Zero(Separable, Sublinear):
    """f(x) = 0."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(is_set=True)

    def _cost(self, x: Argument) -> Scalar:
        return zero(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return v

    def _piecewise(self) -> Piecewise:
        return Piecewise()


class Linear(Separable, Sublinear):
    """f(x) = ⟨c, x⟩, or Re Σ c̄ x for complex numbers."""

    c: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = FINITE_COMPLEX
    _flat: ClassVar[tuple[str, ...]] = ("c",)

    def __init__(self, c: Any) -> None:
        self.c = self._array("c", c)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(unflatten(self.c, x.shape), x) * x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return v - step * fit(unflatten(self.c, v.shape), v)

    def _piecewise(self) -> Piecewise:
        return Piecewise(slope=self.c)


class SquaredDistance(Separable):
    """f(x) = ½ Σ weight |x − target|²."""

    target: Float[Array, "..."]
    weight: Float[Array, "..."]

    _rules: ClassVar[dict[str, Rule]] = {"target": FINITE_COMPLEX, "weight": NON_NEGATIVE}
    _entrywise: ClassVar[tuple[str, ...]] = ("target", "weight")

    def __init__(self, target: Any = 0.0, weight: Any = 1.0) -> None:
        self.target = self._array("target", target)
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.weight, x) * (x - fit(self.target, x)) ** 2) / 2

    def _prox(self, v: Argument, step: Array) -> Argument:
        ratio = step * fit(self.weight, v)
        return (v + ratio * fit(self.target, v)) / (1 + ratio)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.where(fit(self.weight, d) > 0, 0, d), zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(curvature=self.weight, slope=-times(self.weight, self.target))
