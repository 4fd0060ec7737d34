"""The first iterate, and the weights that bring f and the rows to moderate sizes."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierPoint, Region
from ._hessian import Evaluator
from ._system import Flags

_COLD_MU = 0.1
_WARM_MU = 1e-5
_INSIDE = 1e-2  # how far a cold start is moved from a bound, relative to the variable's size
_STEEPEST = 100


class InitialGuess(NamedTuple):
    """In the user's units. The multipliers count only if it `is_warm`."""

    x: Lanes
    y: Lanes
    z: Lanes  # that of the lower bound, less that of the upper
    is_warm: Flags


def _weight(slope: Lanes, fallback: Lanes) -> Lanes:
    """Brings a slope into [1, 100]. A small one may be so only here, so `fallback` must be small too."""
    small = jnp.maximum(slope, fallback)
    return jnp.where(
        slope > _STEEPEST, _STEEPEST / slope, jnp.where(small > 0, jnp.clip(1 / small, 1, 1e8), 1)
    )


def first_point(
    evaluator: Evaluator, region: Region, guess: InitialGuess, equalities: int
) -> tuple[BarrierPoint, Lanes, PerLane, PerLane]:
    """The iterate, the weights, μ and the violation."""
    x, p, warm = jnp.clip(guess.x, region.lower, region.upper), equalities, guess.is_warm
    margin = jnp.where(warm, _WARM_MU, _INSIDE) * jnp.where(region.fixed, 0, region.size(x))
    x = jnp.clip(x, region.lower + margin, region.upper - margin)

    model = evaluator.model(x, jnp.zeros_like(guess.y), jnp.ones((1 + len(guess.y), x.shape[1]), x.dtype))
    curvature, slopes = model.of_columns(jnp.where(region.fixed, 0, jnp.ones_like(x)))
    gradient = jnp.where(region.fixed, 0, jnp.abs(model.gradient))
    of_f = _weight(gradient.max(axis=0), curvature.max(axis=0))
    of_rows = _weight(slopes, jnp.abs(model.c) / region.size(x).max(axis=0))
    weights = jnp.concatenate([of_f[None], of_rows])

    c = of_rows * model.c
    y, z, mu = guess.y * of_f / of_rows, guess.z * of_f, jnp.where(warm, _WARM_MU, _COLD_MU).astype(x.dtype)
    least_slack = jnp.where(warm, mu / jnp.maximum(y[p:], jnp.sqrt(mu)), _INSIDE * jnp.maximum(1, c[p:]))
    slack = jnp.maximum(-c[p:], least_slack)
    gap = jnp.where(region.present, jnp.concatenate([x - region.lower, region.upper - x, slack]), 1)
    z = jnp.where(warm, jnp.maximum(jnp.concatenate([z, -z, y[p:]]), mu / gap), jnp.minimum(1, 10 / gap))
    point = BarrierPoint(x, jnp.where(warm, y[:p], 0), gap, jnp.where(region.present, z, 0))
    return point, weights, mu, jnp.abs(point.residual(c)).sum(axis=0)
