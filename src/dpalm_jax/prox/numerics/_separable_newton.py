"""The prox of a smooth separable function, from its first two derivatives.

Each entry solves h(x) = x − v + step f′(x) = 0. As h′ ≥ 1, the root lies between x and x − h(x). Newton
steps are taken while they stay in that bracket and halve, and otherwise the bracket is bisected.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from .._builtin import Builtin, Interval
from ..forms._conic import Conic, smooth
from ..forms._piecewise import Piecewise
from ._arrays import Argument, Flag, Shape, fit, margin
from ._roots import implicit

_MAX_STEPS = 200  # every other step may bisect, and some 70 bisections exhaust float64


class Differentiable(Builtin):
    """A function that is twice differentiable strictly inside the box `_interval()`, its domain."""

    @abc.abstractmethod
    def _derivatives(self, x: Argument) -> tuple[Argument, Array]:
        """The gradient, and the Hessian: its diagonal, shaped like x, if the function is separable."""

    def _entrywise_derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        """`_derivatives` of a separable function, in which no entry's NaN spreads to the others."""
        return self._derivatives(x)

    def _kinks(self, x: Argument) -> Array | None:
        """Which entries of x lie on a kink, if a separable function can have any."""
        return None

    def _across_kinks(self, x: Argument, kinks: Array) -> Argument:
        """Where `kinks` is positive: an equation in x that says where the kink is."""
        raise NotImplementedError

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        domain = self._interval()
        return domain and smooth(
            self._derivatives, Piecewise(*domain), shape, dtype, coupled=not self._traits.separable
        )

    def _bounds(self, x: Argument) -> Interval:
        bounds = self._interval()
        assert bounds is not None
        return jnp.broadcast_to(fit(bounds[0], x), x.shape), jnp.broadcast_to(fit(bounds[1], x), x.shape)

    def _contains(self, x: Argument) -> Flag:
        lower, upper = self._bounds(x)
        return jnp.all((x >= lower - margin(x)) & (x <= upper + margin(x)))


def weighted(weight: Array, values: Array) -> Array:
    """The product, in which a weight of zero also cancels an overflow."""
    return weight * jnp.where((weight == 0) & jnp.isinf(values), 0, values)


def edges(lower: Array, upper: Array) -> Interval:
    """The outermost finite numbers that lie strictly inside the bounds, unless those are equal."""
    info = jnp.finfo(lower.dtype)
    lower, upper = jnp.maximum(lower, -info.max / 4), jnp.minimum(upper, info.max / 4)
    first = jnp.minimum(lower + (info.eps * jnp.abs(lower) + info.tiny), upper)
    return first, jnp.maximum(upper - (info.eps * jnp.abs(upper) + info.tiny), first)


def centre(lower: Array, upper: Array) -> Array:
    """The point nearest to zero that is well inside the bounds."""
    lower, upper = edges(lower, upper)
    half = (upper - lower) / 2
    low, high = (jnp.minimum(half, jnp.maximum(1, jnp.abs(bound) / 4)) for bound in (lower, upper))
    return jnp.clip(0, lower + low, upper - high)


def _midpoint(low: Array, high: Array) -> Array:
    """Halves the count of floats between the ends, roughly, so that any magnitude is found quickly."""
    tiny = jnp.finfo(low.dtype).tiny
    geometric = jnp.sqrt(jnp.abs(low) + tiny) * jnp.sqrt(jnp.abs(high) + tiny) * jnp.sign(low + high)
    is_wide = jnp.abs(low + high) < 2 * (high - low)
    return jnp.where((low < 0) & (high > 0), 0, jnp.where(is_wide, geometric, (low + high) / 2))


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    longest: Array  # that the next Newton step may be
    undefined_at: Array  # the last point at which f′ was NaN
    done: Bool[Array, "..."]
    steps: Int[Array, ""]


def _root(f: Differentiable, v: Argument, step: Array) -> Argument:
    """The root, or the edge of the domain that is nearest to it. NaN if f is concave or NaN on the way."""
    eps, (lower, upper) = jnp.finfo(v.dtype).eps, f._bounds(v)
    (first, last), inside = edges(lower, upper), centre(lower, upper)

    def advance(search: _Search) -> _Search:
        x = search.x
        gradient, curvature = f._entrywise_derivatives(x)
        scaled = weighted(step, gradient)
        # A NaN, as from an overflow within f, is taken for a point beyond the root.
        undefined = jnp.isnan(scaled)
        h = jnp.where(undefined, jnp.where(x > inside, jnp.inf, -jnp.inf), x - v + scaled)
        low = jnp.where(h > 0, jnp.maximum(search.low, x - 2 * h), x)
        high = jnp.where(h > 0, x, jnp.minimum(search.high, x - 2 * h))
        move = -h / (1 + weighted(step, curvature))
        trial, middle = jnp.clip(x + move, first, last), _midpoint(low, high)

        length = jnp.minimum(jnp.abs(x), jnp.abs(x - v) + eps**0.25 * jnp.abs(x))  # without an offset
        room = jnp.minimum(length, jnp.minimum(x - lower, upper - x))
        exact = jnp.isfinite(h) & (jnp.abs(h) <= eps * (jnp.abs(x) + jnp.abs(v) + jnp.abs(scaled)))
        converged = (jnp.abs(move) < eps**0.75 * room) & (move != 0)
        exhausted = (middle <= low) | (middle >= high)
        undefined_at = jnp.where(undefined, x, search.undefined_at)
        blocked = exhausted & ~exact & ~converged & ((undefined_at == low) | (undefined_at == high))
        failed = blocked | (curvature < 0) | jnp.isnan(v)

        is_newton = (low <= trial) & (trial <= high) & (trial != x) & (jnp.abs(move) <= search.longest)
        following = jnp.where(exact | exhausted, x, jnp.where(is_newton, trial, middle))
        following = jnp.where(failed, jnp.nan, jnp.where(converged, trial, following))
        return _Search(
            jnp.where(search.done, x, following),
            low,
            high,
            jnp.where(is_newton, jnp.abs(trial - x) / 2, jnp.inf),
            undefined_at,
            search.done | exact | converged | exhausted | failed,
            search.steps + 1,
        )

    x, unknown = jnp.where((first < v) & (v < last), v, inside), jnp.full_like(v, jnp.inf)
    start = _Search(x, first, last, unknown, unknown, jnp.zeros(v.shape, bool), jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MAX_STEPS), advance, start)
    return jnp.where(end.done, end.x, jnp.nan)


def _condition(
    x: Argument, f: Differentiable, v: Argument, step: Array, side: Array, free: Array, kinks: Array | None
) -> Argument:
    """h(x) where x is `free`. Elsewhere a kink holds x, or the lower bound (`side` −1) or the upper (1)."""
    lower, upper = f._bounds(v)
    gradient, _ = f._entrywise_derivatives(
        jnp.where(free > 0, x, jax.lax.stop_gradient(centre(lower, upper)))
    )
    held = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
    equation = x - jnp.where(free > 0, v - weighted(step, gradient), held)
    if kinks is None:
        return equation
    on_kinks = jnp.where(kinks > 0, x, jax.lax.stop_gradient(centre(lower, upper)))
    return jnp.where(kinks > 0, f._across_kinks(on_kinks, kinks), equation)


@jax.jit
def separable_prox(f: Differentiable, v: Argument, step: Array) -> Argument:
    fixed = jax.lax.stop_gradient((f, v, step))
    x, (lower, upper) = _root(*fixed), fixed[0]._bounds(v)
    first, last = edges(lower, upper)
    side = jnp.where(x >= last, 1, -(x <= first).astype(v.dtype))
    # Where the curvature overflows, x does not move.
    free = (side == 0) & ~jnp.isinf(weighted(fixed[2], fixed[0]._entrywise_derivatives(x)[1]))
    if (kinks := fixed[0]._kinks(x)) is not None:
        kinks &= free & (step > 0)
        free, kinks = free & ~kinks, kinks.astype(v.dtype)
    x = jnp.where(side == 0, x, jnp.where(side < 0, lower, upper))
    return implicit(_condition, x, (f, v, step, side, free.astype(v.dtype), kinks))
