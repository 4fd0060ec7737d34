"""A line search that reads only slopes. Rounding hides the change of a value long before theirs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._linear._step import Scalar
from ...prox.numerics._arrays import Flag

# A length is accepted where the slope is between these shares of its size at zero. Staying near the minimum
# takes a step past the kink that ends it, so that the next Hessian knows of that kink.
_STEEPEST, _STEEPEST_RISE = -0.25, 0.1
_MAX_TRIALS = 60
_NARROW, _NARROWEST = 1e-3, 1e-6  # of the bracket, relative to its upper end


class _Bracket(NamedTuple):
    length: Scalar  # to try next
    low: Scalar
    low_slope: Scalar
    high: Scalar
    high_slope: Scalar
    best: tuple[Scalar, Any]  # the accepted length or else `low`, with what was found there
    steepened: Flag  # a slope was below that at zero, which no convex function's is
    trials: Int[Array, ""]
    going: Flag


def _next_length(at: _Bracket) -> Scalar:
    """The secant's root and the midpoint in turn, after ever bolder moves toward an open end."""
    boldness, width = 2 ** jnp.minimum(at.trials, 16).astype(at.low.dtype), at.high - at.low
    share = jnp.nan_to_num(at.low_slope / (at.low_slope - at.high_slope))
    inside = jnp.where(at.trials % 2 == 0, 0.5, jnp.clip(share, 0.1, 0.9))
    between = jnp.where(at.high > 8 * at.low, jnp.sqrt(at.low) * jnp.sqrt(at.high), at.low + inside * width)
    shorter = at.high * jnp.clip(share, 0.2 / boldness, 0.9)
    return jnp.where(jnp.isinf(at.high), boldness * at.low, jnp.where(at.low == 0, shorter, between))


def line_search(
    evaluate: Callable[[Scalar], tuple[Scalar, Any]], start: Any, dtype: Any
) -> tuple[tuple[Scalar, Any], Flag]:
    """A length, what `evaluate` found there, and `steepened`. It gives the slope first: −1 at zero."""

    def advance(at: _Bracket) -> _Bracket:
        slope, found = evaluate(at.length)
        accepted, is_short = (slope >= _STEEPEST) & (slope <= _STEEPEST_RISE), slope < 0
        ends = select(is_short, (at.length, slope, *at[3:5]), (*at[1:3], at.length, slope))
        # At a wall no slope is small, and the search ends just beyond it.
        accepted |= ~is_short & jnp.isfinite(slope) & (at.low >= (1 - _NARROW) * at.length)
        best = select(accepted | is_short, (at.length, found), at.best)
        at = _Bracket(at.length, *ends, best, at.steepened | (slope < -1.01), at.trials + 1, at.going)
        going = ~accepted & (at.trials < _MAX_TRIALS) & (at.low < (1 - _NARROWEST) * at.high)
        return at._replace(length=_next_length(at), going=going)

    zero = jnp.zeros((), dtype)
    first = _Bracket(
        zero + 1,
        zero,
        zero - 1,
        zero + jnp.inf,
        zero + 1,
        (zero, start),
        jnp.array(False),
        jnp.int32(0),
        jnp.array(True),
    )
    end = jax.lax.while_loop(lambda at: at.going, advance, first)
    return end.best, end.steepened
