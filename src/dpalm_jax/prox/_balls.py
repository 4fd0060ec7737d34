"""Norm balls and the simplex."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import NON_NEGATIVE, Rule
from ._arrays import Flag, Point, Scalar, nonzero, norm, scalar, slack
from ._builtin import Set


class L2Ball(Set):
    """The set ‖x‖₂ ≤ radius."""

    radius: Scalar

    _default_rule: ClassVar[Rule] = NON_NEGATIVE
    _scalars: ClassVar[tuple[str, ...]] = ("radius",)

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = self._array("radius", radius)

    def _contains(self, x: Point) -> Flag:
        radius = scalar(self.radius, x)
        return norm(x) <= radius + slack(radius)

    def _prox(self, v: Point, step: Array) -> Point:
        radius, length = scalar(self.radius, v), norm(v)
        inside = length < radius
        return v * jnp.where(inside, 1, radius / nonzero(jnp.where(inside, 1, length)))

    def _support(self, d: Point) -> tuple[Point, Scalar]:
        return d, scalar(self.radius, d) * norm(d)
