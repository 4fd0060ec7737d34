"""A sum as the user wrote it, read as a flat list of scaled and shifted functions."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import Prox
from .._builtin import Interval
from ..numerics._arrays import Scalar, larger, plus, smaller
from ._scaled_shifted import AbstractSum, Scaled, Shifted


class Summand(NamedTuple):
    """x ↦ factor f(x − offset). None stands for a factor of one and for an offset of zero."""

    f: Prox
    factor: Scalar | None = None
    offset: Float[Array, "..."] | None = None

    def scale(self, value: Array) -> Array:
        return value if self.factor is None else self.factor * value

    def shift(self, value: Array) -> Array:
        return value if self.offset is None else plus(value, self.offset)

    def function(self) -> Prox:
        f = self.f if self.factor is None or self.f._traits.is_set else Scaled._of(c=self.factor, f=self.f)
        return f if self.offset is None else Shifted._of(f=f, offset=self.offset)


def summands(f: Prox) -> list[Summand]:
    if isinstance(f, AbstractSum):
        return [term for part in f.parts for term in summands(part)]
    if isinstance(f, Scaled):
        return [term._replace(factor=term.scale(f.c.reshape(()))) for term in summands(f.f)]
    if isinstance(f, Shifted):
        return [term._replace(offset=term.shift(f.offset)) for term in summands(f.f)]
    return [Summand(f)]


def intersect(intervals: list[Interval]) -> Interval:
    lowers, uppers = zip(*intervals, strict=True)
    return jnp.asarray(reduce(larger, lowers)), jnp.asarray(reduce(smaller, uppers))
