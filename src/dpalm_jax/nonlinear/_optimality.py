"""The first-order conditions, each measured against its own terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierPoint, BarrierProblem, sides
from ._hessian import LocalModel
from ._system import Flags

_TIGHTER = 1e-2  # Newton's method meets the rows and closes the gaps well before the gradient vanishes
_CENTRED = 10  # times μ: the error at which a barrier problem counts as solved


class Accuracy(NamedTuple):
    rtol: PerLane
    atol: PerLane
    eps: float  # of the user's functions


class Optimality(NamedTuple):
    size: Lanes  # of each variable
    reach: Lanes  # the tolerance on it
    gradient_scale: Lanes  # the magnitude of the terms in its entry of the Lagrangian's gradient
    gradient: Lanes  # that entry, with the bounds' multipliers
    active: Bool[Array, "gaps lanes"]
    merit_noise: PerLane  # what rounding leaves in the objective
    row_noise: Lanes  # and in each row
    is_finite: Flags  # the functions and their derivatives are
    is_feasible: Flags
    is_nearly_feasible: Flags
    is_centred: Flags  # the barrier problem is solved well enough to lower μ
    is_complementary: Flags
    is_stationary: Flags  # all the conditions hold
    is_flat: Flags  # the first two derivatives say nothing about some variable


def objective_unit(weights: Lanes) -> PerLane:
    """1 in the user's units, or the objective's own size if that is smaller."""
    return jnp.where(weights[0] > 0, jnp.minimum(weights[0], 1), 1)


def term_scales(model: LocalModel, y: Lanes, size: Lanes, unit: PerLane) -> tuple[Lanes, Lanes, Lanes]:
    """The magnitude of the gradient's terms, the part of it that is curvature, and |A| size.

    The rows' terms count for little, since the multipliers of dependent rows can be huge and cancel.
    """
    curvature, spans = model.of_columns(size)
    Jt_y = model.matrix.product(jnp.concatenate([jnp.zeros_like(size), y]))[: len(size)]
    terms = jnp.abs(model.gradient - Jt_y) + jnp.abs(Jt_y) + _TIGHTER * model.of_rows(y)
    return terms + curvature + _TIGHTER * unit / size, curvature, spans


def relaxation(
    model: LocalModel, point: BarrierPoint, size: Lanes, weights: Lanes, accuracy: Accuracy
) -> Lanes:
    """How far each row is moved outward: a little more than its rounding, for an inequality.

    Inequalities such as c ≤ 0 and −c ≤ 0 leave no interior, and rounding may leave no point at all.
    """
    terms, spans = model.of_columns(point.x)[1], model.of_columns(size)[1]
    room = 2 * accuracy.eps * terms + _TIGHTER * accuracy.atol * jnp.minimum(weights[1:], spans)
    return room.at[: len(point.y)].set(0)


def optimality(barrier: BarrierProblem, model: LocalModel, weights: Lanes, accuracy: Accuracy) -> Optimality:
    (region, point, mu, softness), (rtol, atol, eps) = barrier, accuracy
    n, p, y, unit = len(point.x), len(point.y), point.multipliers, objective_unit(weights)
    size, tolerance = region.size(point.x), jnp.maximum(rtol, atol)
    reach = atol * jnp.minimum(size, 1) + rtol * jnp.abs(point.x)
    gradient_scale, curvature, spans = term_scales(model, y, size, unit)

    below, above, _ = sides(point.z, n)
    gradient = jnp.where(region.fixed, 0, model.gradient - below + above)
    allowed_gradient = gradient_scale * jnp.minimum(reach / size, tolerance)

    terms = model.of_columns(point.x)[1]
    row_noise = 4 * eps * (terms + jnp.abs(model.c))
    allowed_row = _TIGHTER * rtol * terms + atol * jnp.minimum(weights[1:], spans + 1e-3) + 2 * row_noise
    violation = jnp.concatenate([jnp.abs(model.c[:p]), model.c[p:]])
    residual = jnp.abs(point.residual(model.c) - softness * y)

    # A gap is settled once it is small, or its multiplier is. It is active if it is the smaller.
    per_gradient_scale = jnp.where(region.fixed, 0, 1 / gradient_scale)
    strength = point.z * jnp.concatenate(
        [per_gradient_scale, per_gradient_scale, model.of_columns(per_gradient_scale)[1][p:]]
    )
    distance = point.gap / jnp.concatenate([size, size, spans[p:]])
    is_settled = (strength <= tolerance) | (distance <= _TIGHTER * tolerance)
    is_complementary = is_settled.all(axis=0) & (
        ~region.present.any(axis=0)
        | (jnp.max(point.gap * point.z, axis=0) <= _TIGHTER * tolerance * jnp.maximum(unit, jnp.abs(model.f)))
    )

    def within(slack: PerLane | float) -> Flags:
        allowed = jnp.maximum(allowed_gradient, slack * jnp.maximum(1, _TIGHTER * gradient_scale))
        rows = jnp.all(residual <= jnp.maximum(allowed_row, slack), axis=0)
        return jnp.all(jnp.abs(gradient) <= allowed, axis=0) & rows

    first_order = jnp.sum(jnp.abs(model.gradient * point.x), axis=0) + jnp.sum(jnp.abs(y) * terms, axis=0)
    return Optimality(
        size=size,
        reach=reach,
        gradient_scale=gradient_scale,
        gradient=gradient,
        active=region.present & (strength > distance),
        merit_noise=4 * eps * (jnp.abs(model.f) + first_order + (softness > 0))
        + unit * (_TIGHTER * tolerance) ** 2,
        row_noise=row_noise,
        is_finite=jnp.isfinite(model.f + gradient_scale.sum(axis=0) + row_noise.sum(axis=0)),
        is_feasible=jnp.all(violation <= allowed_row, axis=0),
        is_nearly_feasible=jnp.all(violation <= allowed_row + 1e-3 * spans, axis=0),
        is_centred=within(_CENTRED * mu) & jnp.all(point.gap * point.z <= (1 + _CENTRED) * mu, axis=0),
        is_complementary=is_complementary,
        is_stationary=within(0.0) & is_complementary,
        is_flat=jnp.any((curvature == 0) & (model.gradient == 0) & ~region.fixed, axis=0),
    )
