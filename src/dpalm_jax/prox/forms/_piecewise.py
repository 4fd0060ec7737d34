"""Separable functions in the form that an interior-point method follows, and the calculus on that form."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from ..numerics._arrays import Shape, larger, plus, smaller, times, unflatten


class Piecewise(NamedTuple):
    """A separable function that an interior-point method can follow. Each field broadcasts to x.

    f(x) = Σ ½ curvature x² + slope x + jump max(x − kink, 0) − barrier (log(x − lower) + log(upper − x))
    on lower ≤ x ≤ upper, up to a constant. Infinite and equal bounds have no barrier term.
    """

    lower: ArrayLike = -jnp.inf
    upper: ArrayLike = jnp.inf
    curvature: ArrayLike = 0.0
    slope: ArrayLike = 0.0
    kink: ArrayLike = 0.0
    jump: ArrayLike | None = None  # None: no kink
    barrier: ArrayLike | None = None  # None: hard bounds

    def scaled(self, c: Array) -> "Piecewise":
        return self._replace(
            curvature=c * self.curvature,
            slope=c * self.slope,
            jump=None if self.jump is None else c * self.jump,
            barrier=None if self.barrier is None else c * self.barrier,
        )

    def shifted(self, offset: Array) -> "Piecewise":
        return self._replace(
            lower=plus(self.lower, offset),
            upper=plus(self.upper, offset),
            slope=plus(self.slope, -times(self.curvature, offset)),
            kink=plus(self.kink, offset),
        )

    def tilted(self, curvature: ArrayLike, slope: ArrayLike) -> "Piecewise":
        return self._replace(curvature=plus(self.curvature, curvature), slope=plus(self.slope, slope))

    def clipped(self, lower: ArrayLike, upper: ArrayLike) -> "Piecewise":
        """Only for hard bounds: the form cannot mix them with a barrier."""
        return self._replace(lower=larger(lower, self.lower), upper=smaller(upper, self.upper))

    def flattened(self, shape: Shape, dtype: DTypeLike) -> "Piecewise":
        """For the flattened x. Python numbers stay as they are, so that callers can see them in a trace."""
        fields = self._asdict().items()
        return self._replace(
            **{name: flat(a, shape, dtype) for name, a in fields if not isinstance(a, float | None)}
        )


def flat(parameter: ArrayLike, shape: Shape, dtype: DTypeLike) -> Array:
    """A parameter that broadcasts to `shape`: a scalar, or else one value for each flattened entry."""
    array = jnp.asarray(parameter, dtype)
    if array.size == 1:
        return array.reshape(())
    return jnp.broadcast_to(unflatten(array, shape), shape).reshape(math.prod(shape))
