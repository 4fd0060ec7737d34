"""The convex conjugate."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Prox, Traits
from .._builtin import Builtin, Interval, check_function, contains, interval, positive, prox_of
from ..forms._conic import Conic
from ..forms._piecewise import Piecewise
from ..functions._kinked import L1, Hinge, Huber, Pinball
from ..functions._linear import SquaredDistance
from ..functions._norms import L2Norm, LInfNorm
from ..numerics._arrays import Argument, Flag, Scalar, Shape, largest, margin, zero
from ..sets._balls import L1Ball, L2Ball
from ..sets._boxes import Box
from ._decompose import decompose
from ._merged import Tilted
from ._summands import summands

_ASCENT_STEPS = 24


class Conjugate(Builtin):
    """f*(y) = sup over x of ⟨y, x⟩ − f(x), for an f with an exact prox."""

    f: Prox

    def __init__(self, f: Prox) -> None:
        self.f = check_function(self._label("f"), f)

    def _named(self) -> Prox | None:
        """The conjugate as another member, whose prox is free of the cancellation in Moreau's identity."""
        f = self.f
        if type(f) is L1:
            return Box._of(lower=-f.weight, upper=f.weight)
        if type(f) is Hinge:
            return Box._of(lower=jnp.asarray(0.0), upper=f.weight)
        if type(f) is Pinball:
            return Box._of(lower=f.quantile - 1, upper=f.quantile)
        if type(f) is Huber:
            return Tilted(Box._of(lower=-f.threshold, upper=f.threshold), (SquaredDistance(),))
        if type(f) is L2Norm:
            return L2Ball._of(radius=f.weight)
        if type(f) is LInfNorm:
            return L1Ball._of(radius=f.weight)
        if type(f) is L2Ball:
            return L2Norm._of(weight=f.radius)
        if type(f) is L1Ball:
            return LInfNorm._of(weight=f.radius)
        return f.f if type(f) is Conjugate else None

    @property
    def _traits(self) -> Traits:
        f = self.f._traits
        return Traits(f.group_axes, is_set=f.homogeneous, homogeneous=f.is_set)

    def _interval(self) -> Interval | None:
        named = self._named()
        return None if named is None else interval(named)

    def _shape(self) -> Shape | None:
        return self.f._shape()

    def _check_shape(self, shape: Shape) -> None:
        self.f._check_shape(shape)
        if len(summands(self.f)) > 1 and decompose(self.f, shape, extract=False).split:
            raise ValueError(
                "Conjugate: f is a sum whose prox has no closed form. The conjugate of g + h at y is the "
                "least g*(u) + h*(y − u): state that in a Problem, with a block for each conjugate."
            )

    def _contains(self, x: Argument) -> Flag:
        if (named := self._named()) is not None:
            return contains(named, x)
        if self._traits.is_set:
            gap = prox_of(self.f, x, jnp.ones((), x.dtype))
        elif self.f._traits.is_set:
            gap = x - self.f._support(x)[0]
        else:
            gap = self._ascend(x)[1]
        return largest(gap) <= margin(largest(x))

    def _cost(self, x: Argument) -> Scalar:
        if (named := self._named()) is not None:
            return named._cost(x)
        if self._traits.is_set:
            return zero(x)
        return self.f._support(x)[1] if self.f._traits.is_set else self._ascend(x)[0]

    def _ascend(self, y: Argument) -> tuple[Scalar, Argument]:
        """The supremum, by ever longer proximal steps, and the slope left: zero if it is finite."""
        longest = 1 / math.sqrt(jnp.finfo(y.dtype).eps)

        def step(x: Argument, t: Scalar) -> tuple[Argument, None]:
            return jax.lax.stop_gradient(prox_of(self.f, x + t * y, t)), None

        lengths = jnp.minimum(8 ** jnp.arange(_ASCENT_STEPS, dtype=y.dtype), longest)
        start, _ = jax.lax.scan(step, jnp.zeros_like(y), lengths)
        # One differentiated step is enough: at a maximum, the start has no first-order effect.
        x = prox_of(self.f, start + longest * y, lengths[-1])
        slope = (x - start) / longest
        return jnp.sum(y * x) - self.f._cost(x) - longest * jnp.sum(slope * slope) / 2, slope

    def _prox(self, v: Argument, step: Array) -> Argument:
        if (named := self._named()) is not None:
            return prox_of(named, v, step)
        if self._traits.is_set:  # a projection does not depend on the step
            return v - prox_of(self.f, v, jnp.ones((), v.dtype))
        step = positive(step)
        return v - step * prox_of(self.f, v / step, 1 / step)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.f._recession(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return self.f._support(d)

    def _piecewise(self) -> Piecewise | None:
        named = self._named()
        return None if named is None else named._piecewise()

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        named = self._named()
        return None if named is None else named._conic(shape, dtype)

    def _with_barrier(self, mu: Scalar) -> Prox:
        named = self._named()
        return self if named is None else named._with_barrier(mu)
