"""Vector norms that couple their entries."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import NON_NEGATIVE, Rule
from .._base import Traits
from .._builtin import Sublinear, per_group
from ..forms._conic import Conic, cones
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import (
    Argument,
    Scalar,
    Shape,
    largest,
    nonzero,
    norm,
    per_row,
    row_norms,
    scalar,
    signs,
)
from ..sets._simplex import project


class L2Norm(Sublinear):
    """f(x) = weight ‖x‖₂."""

    weight: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return scalar(self.weight, x) * norm(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return v * _shrinkage(norm(v), step * scalar(self.weight, v))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return _sum_of_norms(flat(self.weight, (), dtype), 1, math.prod(shape))


class GroupL2(Sublinear):
    """f(x) = Σ weight ‖g‖₂, over the vectors g along the last axis. `weight` may be one for each."""

    weight: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NON_NEGATIVE

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=1)

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, len(shape) > 0, "have an axis that holds the groups")
        self._check_one_per_row("weight", shape)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(per_row(self.weight, x) * row_norms(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        shrinkage = _shrinkage(row_norms(v), per_group(step, 1) * per_row(self.weight, v))
        return v * jax.lax.optimization_barrier(shrinkage)  # XLA would compute it anew for each entry

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        weight = per_row(self.weight, jnp.zeros(shape, dtype)).reshape(-1, 1)
        return _sum_of_norms(weight, len(weight), shape[-1])


class LInfNorm(Sublinear):
    """f(x) = weight max |x|."""

    weight: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = self._array("weight", weight)

    def _cost(self, x: Argument) -> Scalar:
        return scalar(self.weight, x) * largest(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        # v minus its projection on an ℓ₁ ball, written so that the capped entries are exactly equal.
        t, sign = step * scalar(self.weight, v), signs(v)
        size = sign * v
        _, capped = project(size, t)
        count = jnp.sum(capped, dtype=v.dtype)
        cap = jnp.where(t > 0, jnp.sum(jnp.where(capped, size, 0)) / count, size) - t / count
        return jnp.where(jnp.sum(size) < t, 0, jnp.where(capped, sign * cap, v))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        n, weight = math.prod(shape), flat(self.weight, (), dtype)
        y = np.arange(n)
        rows = cones(
            "nonnegative", 2 * n, 1, dtype, (y, y, weight), (n + y, y, -weight), (np.arange(2 * n), n, 1.0)
        )
        return Conic(None, min(n, 1), Piecewise(slope=1.0), (rows,))


def _sum_of_norms(weight: Array, count: int, length: int) -> Conic:
    """Σ u with ‖weight g‖ ≤ u for each group g. As the cost of u, a zero weight would leave it unbounded."""
    group, y = np.arange(count), np.arange(count * length).reshape(count, length)
    entries = (group * (length + 1), y.size + group, 1.0), (y + group[:, None] + 1, y, weight)
    rows = cones("second_order", count, length + 1, weight.dtype, *entries)
    return Conic(None, count, Piecewise(slope=1.0), (rows,))


def _shrinkage(length: Array, threshold: Array) -> Array:
    vanishes = length < threshold
    return jnp.where(vanishes, 0, 1 - threshold / nonzero(jnp.where(vanishes, 1, length)))
