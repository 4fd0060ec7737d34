"""How far a point is from optimal, measured on the user's unscaled data."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._reduce import statistics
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
    imbalance: Float[Array, ""]  # the primal side's share of the error over the dual side's

    @classmethod
    def unknown(cls, dtype: Any) -> "Quality":
        far = jnp.asarray(jnp.inf, dtype)
        return cls(far, far, far, far, jnp.ones((), dtype))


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


def quality(
    form: StandardForm, point: Point, known: Products, tolerance: Tolerance, unit: Vector | None = None
) -> Quality:
    """The residuals and the duality gap, each against atol + rtol · (the largest term in it).

    With `unit`, the equilibrated residuals must pass too. Otherwise one large row would excuse every
    small one.
    """
    n, (y, gradient) = form.n, point
    r, unit = residual(form, point, known), jnp.ones_like(y) if unit is None else unit

    # Errors are first taken against shares of 1, which keeps their ratio where both tolerances are zero.
    total, tiny = tolerance.rtol + tolerance.atol, jnp.finfo(form.dtype).tiny
    rtol, atol = (jnp.where(total > 0, share / total, 0.5) for share in tolerance)

    def side(r: Vector, partner: Vector, weight: Vector, *terms: Vector) -> tuple[Array, Array, Array, Array]:
        size = functools.reduce(jnp.maximum, map(jnp.abs, terms))
        gap, noise, *largest = statistics(
            [partner * r, jnp.abs(partner) * size], [jnp.abs(r), size, weight * jnp.abs(r), weight * size]
        )
        plain, weighted = (a / (atol + rtol * b + tiny) for a, b in (largest[:2], largest[2:]))
        return largest[0], jnp.maximum(plain, weighted), jnp.abs(gap), noise

    dual, dual_error, dual_gap, dual_noise = side(
        r[:n], y[:n], unit[:n], known.Px, form.q, gradient[:n], known.At_nu
    )
    primal, primal_error, primal_gap, primal_noise = side(
        r[n:], gradient[n:], 1 / unit[n:], known.Ax, form.b, y[n:]
    )

    # The gap is xᵀr_dual − νᵀr_primal. Its halves are bounded apart, so that they cannot cancel.
    rounding = jnp.minimum(4 * jnp.finfo(form.dtype).eps / total, rtol) * (dual_noise + primal_noise)
    allowed = atol + rtol * jnp.abs(form.value(y, known.Px)) + rounding + tiny
    primal_side, dual_side = (
        jnp.maximum(primal_error, primal_gap / allowed),
        jnp.maximum(dual_error, dual_gap / allowed),
    )

    # A maximum may drop a NaN; a sum never does. Nothing meets a tolerance of zero.
    broken = ~jnp.isfinite(dual_gap + primal_gap + dual_noise + primal_noise)
    feasibility, error = (
        jnp.where(broken, jnp.nan, jnp.where(total > 0, each / total, jnp.inf))
        for each in (primal_error, jnp.maximum(primal_side, dual_side))
    )
    noise = 10 * jnp.finfo(form.dtype).eps
    return Quality(primal, dual, feasibility, error, (primal_side + noise) / (dual_side + noise))
