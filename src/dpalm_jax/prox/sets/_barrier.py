"""A set's inequalities, replaced by a log barrier."""

import abc

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Prox, Traits
from .._builtin import Builtin, Interval, Set
from ..forms._conic import Conic, with_barrier
from ..forms._piecewise import Piecewise, flat
from ..numerics._arrays import Argument, Flag, Scalar, Shape, log_safe, nonzero, scalar, soft_positive
from ..numerics._roots import newton


class Smoothable(Set):
    """A set whose barrier has a prox."""

    @abc.abstractmethod
    def _inside(self, x: Argument) -> Flag:
        """Whether x is strictly inside every inequality that has a barrier."""

    @abc.abstractmethod
    def _barrier(self, x: Argument) -> Scalar:
        """The barrier's value. It stays finite where rounding has put x on the boundary."""

    @abc.abstractmethod
    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        """The prox of t times the barrier."""

    def _barrier_weight(self, mu: Scalar) -> Scalar:
        """mu, or zero where the set is a single point, which has no barrier."""
        return mu

    def _with_barrier(self, mu: Scalar) -> Prox:
        return Barrier(self, jnp.asarray(mu))


class SetWithSlacks(Smoothable):
    """A set whose barrier is −Σ log slack."""

    @abc.abstractmethod
    def _slacks(self, x: Argument) -> Array:
        """Positive inside the set. An inequality that has no barrier has a slack of one."""

    def _inside(self, x: Argument) -> Flag:
        return jnp.all(self._slacks(x) > 0)

    def _barrier(self, x: Argument) -> Scalar:
        return -jnp.sum(log_safe(self._slacks(x)))


class Barrier(Builtin):
    """mu times a set's barrier."""

    set: Smoothable
    mu: Scalar

    @property
    def _traits(self) -> Traits:
        return Traits(self.set._traits.group_axes)

    def _interval(self) -> Interval | None:
        return self.set._interval()

    def _shape(self) -> Shape | None:
        return self.set._shape()

    def _check_shape(self, shape: Shape) -> None:
        self.set._check_shape(shape)

    def _contains(self, x: Argument) -> Flag:
        return self.set._contains(x) & self.set._inside(x)

    def _cost(self, x: Argument) -> Scalar:
        return scalar(self.mu, x) * self.set._barrier(x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        return self.set._barrier_prox(v, step * scalar(self.mu, v))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.set._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.set._recession(d)

    def _piecewise(self) -> Piecewise | None:
        form = self.set._piecewise()
        return None if form is None else form._replace(barrier=self.mu)

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        form = self.set._conic(shape, dtype)
        return form and with_barrier(form, self.set._barrier_weight(flat(self.mu, (), dtype)))


def distance_to_bound(a: Argument, t: Array, narrowness: Argument) -> Argument:
    """The prox at a of −t (log d + log(width − d)), for a ≤ width/2 and narrowness = 1/width ≥ 0."""

    def equation(d: Array, a: Array, t: Array, narrowness: Array) -> Array:
        return d * (d - a) - t * (1 - 2 * d * narrowness) / (1 - d * narrowness)

    # The equation is convex, and the start lies above its root by less than a factor of three.
    one_sided = soft_positive(a, t)
    start = jnp.where(2 * one_sided * narrowness > 1, 0.5 / nonzero(narrowness), one_sided)
    return newton(equation, start, (a, t, narrowness), steps=7)
