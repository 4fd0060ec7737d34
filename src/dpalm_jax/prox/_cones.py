"""The second-order cone, and the scaling that cones of vectors share. Leading axes hold a stack."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ._barrier import Inequalities
from ._base import Prox
from ._builtin import Cone, per_group
from ._forms._conic import LONGEST_CONE, Conic, cones, constraints, stack
from ._forms._piecewise import Piecewise
from ._numerics._arrays import Argument, Scalar, Shape, nonzero, row_norms, safe_sqrt, soft_positive


class SecondOrderCone(Inequalities, Cone):
    """The set ‖x[1:]‖₂ ≤ x[0], along the last axis."""

    @property
    def _group_axes(self) -> int:
        return 1

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, len(shape) > 0 and shape[-1] > 0, "have a last axis that is not empty")

    def _prox(self, v: Argument, step: Array) -> Argument:
        head, tail = v[..., :1], v[..., 1:]
        length = row_norms(tail)
        inside, polar = length <= head, length <= -head
        height = (head + length) / 2
        rim = jnp.concatenate([height, tail * (height / jnp.where(inside | polar, 1, length))], axis=-1)
        return jnp.where(inside, v, jnp.where(polar, 0, rim))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return constraints(stack("second_order", shape, dtype))

    def _slacks(self, x: Argument) -> Array:
        return x[..., 0] ** 2 - jnp.sum(x[..., 1:] ** 2, axis=-1)

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        # Each of head ± ‖tail‖ goes through soft_positive(·, 2t). This form of the result uses only ‖tail‖²,
        # so it is smooth on the axis.
        t = per_group(t, 1)
        size = cone_size(v) + jax.lax.stop_gradient(jnp.sqrt(t))  # keeps fourth powers in range
        head, tail, t = v[..., :1] / size, v[..., 1:] / size, t / size**2
        gap = soft_positive(jnp.sum(tail**2, axis=-1, keepdims=True) + 8 * t - head**2, 8 * t * head**2)
        height = soft_positive(head, gap / 4)
        return size * jnp.concatenate([height, tail * (height / nonzero(safe_sqrt(head**2 + gap)))], axis=-1)


def cone_size(v: Argument) -> Array:
    """A constant scale for each cone. A projection on a cone commutes with it."""
    return nonzero(jnp.max(jnp.abs(jax.lax.stop_gradient(v)), axis=-1, keepdims=True))


def log_reach(v: Argument) -> float:
    return -2 * math.log(jnp.finfo(v.dtype).eps)


def normalised(v: Argument, t: Array) -> tuple[Array, Argument, Array]:
    """A scale for each cone, with v and a barrier's weight t in its units.

    t is raised to where it moves the prox by a few roundings, which keeps its powers in range.
    """
    t = per_group(t, 1)
    size = cone_size(jnp.maximum(jnp.abs(v), jnp.sqrt(jax.lax.stop_gradient(t))))
    t = t / size / size
    return size, v / size, t + jax.lax.stop_gradient(jnp.maximum(jnp.finfo(v.dtype).eps ** 2 - t, 0))


class RotatedCone(SecondOrderCone):
    """The same set, where it stands for a product ab ≥ ‖w‖², as CVXPY's squares and means do.

    In ‖(a − b, 2w)‖ ≤ a + b the smaller of a and b is lost to rounding. So Newton steps see both apart.
    """

    may_split: bool = eqx.field(static=True)

    def __init__(self, may_split: bool = True) -> None:
        self.may_split = may_split

    def _with_barrier(self, mu: Scalar) -> Prox:
        return SecondOrderCone._with_barrier(RotatedCone(may_split=False), mu)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        y = np.arange(math.prod(shape)).reshape(-1, shape[-1])
        count, half = len(y), math.sqrt(0.5) * np.array([1.0, -1.0])

        def rotated(w: np.ndarray) -> Conic:
            rows = np.arange(count * (2 + w.shape[1])).reshape(count, -1)
            entries = (rows[:, :2], y[:, :1], half[:1]), (rows[:, :2], y[:, 1:2], half), (rows[:, 2:], w, 1.0)
            return constraints(cones("rotated", count, rows.shape[1], dtype, *entries))

        if shape[-1] <= LONGEST_CONE or not self.may_split:
            return rotated(y[:, 2:])
        # With a new u ≥ ‖w‖, whose cone may become a tree of short ones.
        u, rows = y.size + np.arange(count)[:, None], np.arange(y.size - count).reshape(count, -1)
        norms = cones("second_order", count, shape[-1] - 1, dtype, (rows, np.c_[u, y[:, 2:]], 1.0))
        return Conic(None, count, Piecewise(), (*rotated(u).rows, norms))
