"""The second-order cone, and the scaling that cones of vectors share. Leading axes hold a stack."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Traits
from .._builtin import Cone, per_group
from ..forms._conic import Conic, cones, constraints, stack
from ..numerics._arrays import Argument, Shape, nonzero, row_norms, safe_sqrt, soft_positive
from ._barrier import SetWithSlacks


class SecondOrderCone(SetWithSlacks, Cone):
    """The set ‖x[1:]‖₂ ≤ x[0], along the last axis."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=1)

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
        """In the sum and the difference of the first two entries.

        A product ab ≥ ‖w‖² is written ‖(a − b, 2w)‖ ≤ a + b, whose rows round away the smaller factor.
        """
        if shape[-1] < 3:
            return constraints(stack("second_order", shape, dtype))
        y, half = np.arange(math.prod(shape)).reshape(-1, shape[-1]), math.sqrt(0.5) * np.array([1.0, -1.0])
        entries = (y[:, :2], y[:, :1], half[:1]), (y[:, :2], y[:, 1:2], half), (y[:, 2:], y[:, 2:], 1.0)
        return constraints(cones("rotated", len(y), shape[-1], dtype, *entries))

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
