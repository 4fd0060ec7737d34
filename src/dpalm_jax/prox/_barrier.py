"""A set's inequalities, replaced by a log barrier."""

import abc

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from ._arrays import Flag, Point, Scalar, Shape, log_safe, nonzero, scalar, soft_positive
from ._base import Prox
from ._builtin import Builtin, Interval, Set
from ._conic import Conic, with_barrier
from ._piecewise import Piecewise, flat
from ._roots import newton


class Smoothable(Set):
    """A set whose barrier, −Σ log slack, has a prox."""

    @abc.abstractmethod
    def _slacks(self, x: Point) -> Array:
        """Positive inside the set. An inequality that has no barrier has a slack of one."""

    @abc.abstractmethod
    def _barrier_prox(self, v: Point, t: Array) -> Point:
        """The prox of −t Σ log slack on the set."""

    def _barrier_weight(self, mu: Scalar) -> Scalar:
        """mu, or zero where the set is a single point, which has no barrier."""
        return mu

    def _with_barrier(self, mu: Scalar) -> Prox:
        return Barrier(self, jnp.asarray(mu))


class Barrier(Builtin):
    """f(x) = −mu Σ log slack(x), on the set."""

    set: Smoothable
    mu: Scalar

    @property
    def _separable(self) -> bool:
        return self.set._separable

    @property
    def _group_axes(self) -> int | None:
        return self.set._group_axes

    @property
    def _restricted(self) -> bool:
        return True

    def _interval(self) -> Interval | None:
        return self.set._interval()

    def _shape(self) -> Shape | None:
        return self.set._shape()

    def _check_shape(self, shape: Shape) -> None:
        self.set._check_shape(shape)

    def _contains(self, x: Point) -> Flag:
        return self.set._contains(x) & jnp.all(self.set._slacks(x) > 0)

    def _cost(self, x: Point) -> Scalar:
        return -scalar(self.mu, x) * jnp.sum(log_safe(self.set._slacks(x)))

    def _prox(self, v: Point, step: Array) -> Point:
        return self.set._barrier_prox(v, step * scalar(self.mu, v))

    def _support(self, d: Point) -> tuple[Point, Scalar]:
        return self.set._support(d)

    def _recession(self, d: Point) -> tuple[Point, Scalar]:
        return self.set._recession(d)

    def _piecewise(self) -> Piecewise | None:
        form = self.set._piecewise()
        return None if form is None else form._replace(barrier=self.mu)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        form = self.set._conic(shape, dtype)
        return form and with_barrier(form, self.set._barrier_weight(flat(self.mu, (), dtype)))


def distance_to_bound(a: Point, t: Array, narrowness: Point) -> Point:
    """The prox at a of −t (log d + log(width − d)), for a ≤ width/2 and narrowness = 1/width ≥ 0."""

    def equation(d: Array, a: Array, t: Array, narrowness: Array) -> Array:
        return d * (d - a) - t * (1 - 2 * d * narrowness) / (1 - d * narrowness)

    # The equation is convex, and the start lies above its root by less than a factor of three.
    one_sided = soft_positive(a, t)
    start = jnp.where(2 * one_sided * narrowness > 1, 0.5 / nonzero(narrowness), one_sided)
    return newton(equation, start, (a, t, narrowness), steps=7)
