"""How far a point is from optimal, measured on the user's unscaled data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._form import StandardForm, Vector


class Tolerance(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, ""]


class Point(NamedTuple):
    """y = (x, s), and a subgradient there of the parts' functions."""

    y: Vector
    gradient: Vector


class Products(NamedTuple):
    Ax: Float[Array, " m"]
    At_nu: Float[Array, " n"]
    Px: Float[Array, " n"]


class Quality(NamedTuple):
    """`error` is the worst ratio of a residual to what the tolerance allows it: 1 or less is solved."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    primal_error: Float[Array, ""]
    error: Float[Array, ""]


def point_at(form: StandardForm, p: Vector, step: Vector) -> Point:
    """Every p stands for one point with its subgradient, and every such pair comes from p = y + step · g."""
    y = form.prox(p, step)
    return Point(y, (p - y) / step)


def products(form: StandardForm, point: Point) -> Products:
    x, nu = point.y[: form.n], point.gradient[form.n :]
    return Products(form.A.apply(x), form.A.transpose_apply(nu), form.curvature(x))


def residual(form: StandardForm, point: Point, known: Products | None = None) -> Vector:
    """The optimality conditions: the Lagrangian's gradient in x, then Ax − b − s."""
    Ax, At_nu, Px = known or products(form, point)
    n = form.n
    return jnp.concatenate([Px + form.q + point.gradient[:n] + At_nu, Ax - form.b - point.y[n:]])


def _ratio(value: Array, allowed: Array) -> Array:
    """value / allowed. Nothing meets a tolerance of zero, so that it runs a solver for all its steps."""
    return jnp.where(allowed > 0, value / jnp.where(allowed > 0, allowed, 1), jnp.inf)


def quality(
    form: StandardForm, point: Point, known: Products, tolerance: Tolerance, unit: Vector | None = None
) -> Quality:
    """The residuals and the duality gap, each against atol + rtol · (the largest term in it).

    With `unit`, the equilibrated residuals must pass too. Otherwise one large row would excuse every
    small one.
    """
    n = form.n
    (x, s), (gradient, nu) = jnp.split(point.y, [n]), jnp.split(point.gradient, [n])
    r = residual(form, point, known)

    def largest(*terms: Array) -> Array:
        return jnp.abs(jnp.stack(terms)).max(axis=0)

    def against_tolerance(r: Vector, terms: Vector, weight: Vector | None) -> tuple[Array, Array]:
        both = jnp.stack([jnp.abs(r), terms])
        both = both[None] if weight is None else jnp.stack([both, both * weight[None]])
        size, scale = both.max(axis=-1, initial=0).T
        return size[0], _ratio(size, tolerance.atol + tolerance.rtol * scale).max()

    dual_terms, primal_terms = largest(known.Px, form.q, gradient, known.At_nu), largest(known.Ax, form.b, s)
    dual, dual_error = against_tolerance(r[:n], dual_terms, None if unit is None else unit[:n])
    primal, primal_error = against_tolerance(r[n:], primal_terms, None if unit is None else 1 / unit[n:])

    # The gap is xᵀr_dual − νᵀr_primal. Its halves are bounded apart, so that they cannot cancel.
    dual_gap, dual_noise = jnp.sum(jnp.stack([x * r[:n], jnp.abs(x) * dual_terms]), axis=1)
    primal_gap, primal_noise = jnp.sum(jnp.stack([nu * r[n:], jnp.abs(nu) * primal_terms]), axis=1)
    rounding = jnp.minimum(4 * jnp.finfo(form.dtype).eps, tolerance.rtol) * (dual_noise + primal_noise)
    allowed = tolerance.atol + tolerance.rtol * jnp.abs(form.value(point.y, known.Px)) + rounding
    gap_error = _ratio(jnp.maximum(jnp.abs(dual_gap), jnp.abs(primal_gap)), allowed)

    # A maximum may drop a NaN; a sum never does.
    broken = ~jnp.isfinite(dual_gap + primal_gap + dual_noise + primal_noise)
    error = jnp.maximum(jnp.maximum(primal_error, dual_error), gap_error)
    return Quality(primal, dual, jnp.where(broken, jnp.nan, primal_error), jnp.where(broken, jnp.nan, error))
