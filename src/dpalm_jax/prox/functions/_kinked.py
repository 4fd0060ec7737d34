"""Separable functions made of linear or quadratic pieces."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import NON_NEGATIVE, Rule
from .._builtin import Separable, Sublinear
from ..forms._conic import Conic, cones
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Scalar, Shape, clip, fit, larger, shrink

_QUANTILE = Rule(lambda a: (a >= 0) & (a <= 1), "lie between 0 and 1", 0.5)


class L1(Separable, Sublinear):
    """f(x) = Σ weight |x|."""

    weight: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.weight, x) * jnp.abs(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        return shrink(v, step * fit(self.weight, v))

    def _piecewise(self) -> Piecewise:
        return Piecewise(slope=-self.weight, jump=2 * self.weight)


class ElasticNet(Separable):
    """f(x) = Σ l1 |x| + ½ l2 x²."""

    l1: Float[Array, "..."]
    l2: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("l1", "l2")

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0) -> None:
        self.l1 = self._array("l1", l1)
        self.l2 = self._array("l2", l2)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.l1, x) * jnp.abs(x) + fit(self.l2, x) * x * x / 2)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return shrink(v, step * fit(self.l1, v)) / (1 + step * fit(self.l2, v))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        e = jnp.where(fit(self.l2, d) > 0, 0, d)
        return e, self._cost(e)

    def _piecewise(self) -> Piecewise:
        return Piecewise(curvature=self.l2, slope=-self.l1, jump=2 * self.l1)


class Hinge(Separable, Sublinear):
    """f(x) = Σ weight max(x, 0)."""

    weight: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(fit(self.weight, x) * larger(x, 0))

    def _prox(self, v: Argument, step: Array) -> Argument:
        return v - clip(v, 0, step * fit(self.weight, v))

    def _piecewise(self) -> Piecewise:
        return Piecewise(jump=self.weight)


class Pinball(Separable, Sublinear):
    """f(x) = Σ max(quantile x, (quantile − 1) x)."""

    quantile: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = _QUANTILE
    _entrywise: ClassVar[tuple[str, ...]] = ("quantile",)

    def __init__(self, quantile: Any = 0.5) -> None:
        self.quantile = self._array("quantile", quantile)

    def _cost(self, x: Argument) -> Scalar:
        quantile = fit(self.quantile, x)
        return jnp.sum(jnp.where(x < 0, quantile - 1, quantile) * x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        quantile = fit(self.quantile, v)
        return v - clip(v, step * (quantile - 1), step * quantile)

    def _piecewise(self) -> Piecewise:
        return Piecewise(slope=self.quantile - 1, jump=1.0)


class Huber(Separable):
    """f(x) = Σ x²/2 where |x| ≤ threshold, and threshold (|x| − threshold/2) elsewhere."""

    threshold: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _entrywise: ClassVar[tuple[str, ...]] = ("threshold",)

    def __init__(self, threshold: Any = 1.0) -> None:
        self.threshold = self._array("threshold", threshold)

    def _cost(self, x: Argument) -> Scalar:
        threshold = fit(self.threshold, x)
        slope = clip(x, -threshold, threshold)
        return jnp.sum(slope * (x - slope / 2))

    def _prox(self, v: Argument, step: Array) -> Argument:
        threshold, inner = fit(self.threshold, v), v / (1 + step)
        return jnp.where(
            jnp.abs(inner) < threshold, inner, v - step * jnp.where(v < 0, -threshold, threshold)
        )

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, jnp.sum(fit(self.threshold, d) * jnp.abs(d))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        # y = a + b, at a cost of a²/2 + threshold |b|.
        n = math.prod(shape)
        y = np.arange(n)
        weight = jnp.pad(jnp.broadcast_to(flat(self.threshold, shape, dtype), (n,)), (n, 0))
        cost = Piecewise(curvature=jnp.asarray(np.arange(2 * n) < n, dtype), slope=-weight, jump=2 * weight)
        rows = cones("zero", n, 1, dtype, (y, y, 1.0), (y, n + y, -1.0), (y, 2 * n + y, -1.0))
        return Conic(None, 2 * n, cost, (rows,))
