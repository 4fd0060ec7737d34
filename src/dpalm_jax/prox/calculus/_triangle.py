"""A function of symmetric matrices, on their upper triangles alone."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._base import Traits
from .._builtin import Builtin, per_group
from ..forms._conic import Conic, constraints, stack, with_barrier
from ..forms._piecewise import flat
from ..functions._eigen import NegLogDet, PSDCone
from ..numerics._arrays import Argument, Flag, Scalar, Shape


def unpacked(triangles: Float[Array, "..."], side: int) -> Float[Array, "count side side"]:
    """The matrices whose upper triangles these are: by rows, with the off-diagonals times √2."""
    place, (i, j) = np.zeros((side, side), np.int32), np.triu_indices(side)
    place[i, j] = place[j, i] = np.arange(len(i))
    scale = jnp.asarray(np.where(np.eye(side), 1, math.sqrt(0.5))[None], triangles.dtype)
    return triangles.reshape(-1, len(i))[:, place] * scale


class OnTriangles(Builtin):
    """f of the `unpacked` x. That keeps lengths, and saves the rows that would make a matrix symmetric."""

    f: PSDCone | NegLogDet
    side: int = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return Traits(group_axes=1, is_set=self.f._traits.is_set)

    def _packed(self, matrices: Float[Array, "count side side"], shape: Shape) -> Argument:
        i, j = (index.astype(np.int32) for index in np.triu_indices(self.side))
        scale = jnp.asarray(np.where(i == j, 1, math.sqrt(2))[None], matrices.dtype)
        return (matrices[:, i, j] * scale).reshape(shape)

    def _contains(self, x: Argument) -> Flag:
        return self.f._contains(unpacked(x, self.side))

    def _cost(self, x: Argument) -> Scalar:
        return self.f._cost(unpacked(x, self.side))

    def _prox(self, v: Argument, step: Array) -> Argument:
        step = per_group(step, 1).reshape(-1, 1, 1) if step.ndim else step
        return self._packed(self.f._prox(unpacked(v, self.side), step), v.shape)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        e, bound = self.f._support(unpacked(d, self.side))
        return self._packed(e, d.shape), bound

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        e, slope = self.f._recession(unpacked(d, self.side))
        return self._packed(e, d.shape), slope

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        length = self.side * (self.side + 1) // 2
        form = constraints(stack("semidefinite", (math.prod(shape) // length, length), dtype))
        return form if isinstance(self.f, PSDCone) else with_barrier(form, flat(self.f.weight, (), dtype))
