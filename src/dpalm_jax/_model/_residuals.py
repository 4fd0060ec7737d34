"""How far a point is from optimal, in the user's units and entry by entry."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax._reduce import statistics
from ..operators import Operator
from ._form import StandardForm, Vector

ROUNDINGS = 20  # that a sum of many terms is allowed
_AT_REST = 1e-2  # of the largest |x|. A variable below it counts the less, the nearer it is to zero
_FINEST_MISS = 1e-7  # of a typical term. No row is held to less, unless the tolerance is


class Tolerance(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    by_norms: (
        bool  # whether the residuals' norms must meet atol + rtol · (the largest term), whatever the units
    )

    @property
    def relative(self) -> Float[Array, ""]:
        """What each entry is allowed, against its own terms."""
        return jnp.maximum(self.rtol, self.atol)


class Point(NamedTuple):
    """y = (x, s), and a subgradient there of the parts' functions."""

    y: Vector
    gradient: Vector


class Sizes(NamedTuple):
    """What the matrices alone tell of the sizes of the residual's entries."""

    scale: Vector  # of each coordinate of (x, s)
    A_squared: Operator
    P_squared: Operator | None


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
    miss: Float[Array, ""]  # of the rows' bounds, by `_miss`: 1 or less is as near as steps need go

    @classmethod
    def unknown(cls, dtype: Any) -> "Quality":
        far = jnp.asarray(jnp.inf, dtype)
        return cls(far, far, far, far, jnp.ones((), dtype), far)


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


def smallest_data(
    bounds: list[Array], slope: Array, jump: Array | None, curvature: Array
) -> tuple[Array, Array]:
    """A hundredth of the least size that the data suggest for y, and for a gradient, or else zero.

    An entry whose terms all vanish at the solution is judged against these.
    """
    inverse_bound, inverse_slope = (
        functools.reduce(jnp.maximum, [jnp.where(v == 0, 0, 1 / jnp.abs(v)) for v in values if v is not None])
        for values in (bounds, (slope, jump))
    )
    through_curvature = jnp.where(curvature > 0, inverse_bound / curvature, 0)
    inverses = statistics(
        maxima=[
            jnp.maximum(inverse_bound, inverse_slope * curvature),
            jnp.maximum(inverse_slope, through_curvature),
        ]
    )
    primal, dual = (jnp.where(inverse > 0, 1e-2 / inverse, 0) for inverse in inverses)
    return primal, dual


class Conditions(NamedTuple):
    """The optimality conditions at one point, entry by entry, in equilibrated units. Lanes may follow."""

    is_variable: Array
    z: Array  # (x, ν)
    residual: Array  # of the Lagrangian's gradient in x, then of the rows
    coupled: Array  # the size of the terms that the matrices add to each residual
    own: Array  # that of its other terms. Far bounds and huge costs are here, and so excuse no other entry
    linear: Array  # the objective's terms: the sizes of those that are not quadratic,
    quadratic: Array  # those of xᵀPx off its diagonal,
    diagonal: Array  # and those on it


class Errors(NamedTuple):
    residual: Array  # the largest, relative to its own terms
    gap: Array  # relative to `cost`
    cost: Array  # the size of the objective's terms
    gradient_scale: Array  # the largest term in the gradient of a variable that is not at rest


def relative_errors(
    at: Conditions, floors: tuple[Array, Array], complementarity: Any, data_dtype: Any
) -> Errors:
    """The test of every solve. A point is `SOLVED` if both errors are within the tolerance.

    Each entry is judged against the terms that make it up, so no choice of units changes the verdict. What
    the rounding of the largest terms explains is excused.
    """
    sides = at.is_variable, ~at.is_variable
    # The gap is xᵀr_dual − νᵀr_primal. Its halves are bounded apart, so that they cannot cancel.
    x = jnp.where(at.is_variable, jnp.abs(at.z), 0)
    *halves, noise, linear, quadratic, diagonal, dual, primal, work, size = statistics(
        [*(jnp.where(side, at.z * at.residual, 0) for side in sides), jnp.abs(at.z) * at.coupled, *at[-3:]],
        [*(jnp.where(side, at.coupled, 0) for side in sides), x * at.coupled, x],
    )
    # A huge cost that holds its variable at zero needs a huge multiplier, which no other entry feels.
    gradient_scale = dual = jnp.where(work > 0, jnp.minimum(dual, work / (_AT_REST * size)), dual)
    # Where the data suggest no size, the other side's rounding is the only floor there is.
    primal, dual = (
        jnp.where(floor > 0, side, jnp.maximum(primal, dual))
        for floor, side in zip(floors, (primal, dual), strict=True)
    )
    rounding, tiny = _rounding(at.z.dtype), jnp.finfo(at.z.dtype).tiny
    excess = jnp.abs(at.residual) - rounding * jnp.where(at.is_variable, dual, primal)
    allowed = at.coupled + at.own + jnp.where(at.is_variable, floors[1], floors[0]) + tiny
    # In two halves: XLA's CPU back end gives a lone maximum to a library kernel, which is slower.
    residual = jnp.maximum(*statistics(maxima=[jnp.where(side, excess / allowed, 0) for side in sides]))

    cost = linear + jnp.abs(quadratic + diagonal) + floors[0] * floors[1] + tiny
    # Far out along a ray, rounding would excuse the whole gap, and that of P alone can make a minimum.
    excused = jnp.where(linear > 0, jnp.minimum(rounding * noise, cost / 100), rounding * noise)
    spurious = (linear > 0) & (10 * jnp.finfo(data_dtype).eps * diagonal > cost)
    gap = (jnp.abs(halves[0]) + jnp.abs(halves[1]) + complementarity - excused) / cost
    return Errors(
        residual, jnp.where(spurious | jnp.isnan(gap + residual), jnp.inf, gap), cost, gradient_scale
    )


def _rounding(dtype: Any) -> float:
    """Float32 has so few digits to spare that it gets a fifth of the allowance."""
    return float(jnp.finfo(dtype).eps) * (ROUNDINGS if dtype == jnp.float64 else ROUNDINGS / 5)


def _miss(form: StandardForm, outside: Vector, terms: Vector, lengths: Vector, tolerance: Array) -> Array:
    """How far the rows are `outside` their bounds, over half the tolerance times one typical term.

    In equilibrated units a row of k entries has norm 1, so such a term is rms(`lengths`) / √k. Only the
    allowance for rounding grows with the size of all its `terms`.
    """
    beyond_rounding = outside - _rounding(form.dtype) * terms
    squares, worst = statistics([lengths**2], [beyond_rounding])
    entries = max((form.A._count or 0) / max(form.m, 1), 1)
    share = jnp.maximum(tolerance / (2 * entries**0.5), jnp.minimum(tolerance, _FINEST_MISS))
    return worst / (share * jnp.sqrt(squares / max(form.n, 1)) + jnp.finfo(form.dtype).tiny)


def _entrywise_errors(
    form: StandardForm, point: Point, known: Products, r: Vector, sizes: Sizes, tolerance: Array
) -> tuple[Array, Array]:
    """`relative_errors` and `_miss` for a standard form, whose matrices are known only by products."""
    n, (y, gradient), scale, field = form.n, point, sizes.scale, form.piecewise_field
    x_squared, zeros = y[:n] ** 2, jnp.zeros(form.m, form.dtype)
    squares = sizes.A_squared.transpose_apply(gradient[n:] ** 2)
    squares += 0 if sizes.P_squared is None else sizes.P_squared.transpose_apply(x_squared)
    coupled = jnp.sqrt(jnp.concatenate([squares, sizes.A_squared.apply(x_squared)]))
    slope, curvature = field("slope") + jnp.concatenate([form.q, zeros]), field("curvature")
    offset, is_variable = jnp.concatenate([jnp.zeros(n, form.dtype), form.b]), jnp.arange(len(y)) < n
    weight = jnp.where(is_variable, scale, 1 / scale)
    coupled = weight * (coupled + jnp.where(is_variable, curvature * jnp.abs(y), 0))
    own = weight * jnp.where(is_variable, jnp.abs(slope) + jnp.abs(gradient), jnp.abs(y) + jnp.abs(offset))

    bounds = [(field(name) + offset) / scale for name in ("lower", "upper")] + [offset / scale]
    curvatures = curvature + (0 if form.P is None else jnp.concatenate([form.P.diagonal(form.dtype), zeros]))
    floors = smallest_data(bounds, slope * scale, field("jump") * scale, curvatures * scale**2)
    is_opaque = form.spread(lambda part: part.piecewise() is None)
    unlisted = is_opaque | (field("jump") > 0)
    conditions = Conditions(
        is_variable=is_variable,
        z=jnp.where(is_variable, y, gradient) / weight,
        residual=r * weight,
        coupled=coupled,
        own=form.pooled(coupled + own) - coupled,  # a prox mixes the rounding of the entries of a group
        linear=jnp.abs(y) * (jnp.abs(slope) + jnp.where(unlisted, jnp.abs(gradient), 0)),
        quadratic=jnp.abs(y * jnp.concatenate([known.Px, zeros])),
        diagonal=curvature * y**2,
    )
    errors = relative_errors(conditions, floors, 0, form.dtype)
    # The distance by which the rows have moved x against its curvature has no offset in it.
    moved = jnp.abs(jnp.concatenate([known.At_nu, zeros])) / (curvatures * scale)
    lengths = jnp.where(is_variable, jnp.fmin(jnp.abs(y) / scale + floors[0], moved), 0)
    rows = y + r
    outside = jnp.where(is_variable, 0, jnp.maximum(field("lower") - rows, rows - field("upper")) / scale)
    outside = jnp.where(
        is_opaque & ~is_variable, jnp.abs(r) / scale, outside
    )  # y is in its set, whatever it is
    return jnp.maximum(errors.residual, errors.gap) / tolerance, _miss(
        form, outside, coupled + own / 4, lengths, tolerance
    )


def quality(
    form: StandardForm, point: Point, known: Products, tolerance: Tolerance, sizes: Sizes | None = None
) -> Quality:
    """The residuals and the gap: by norms if the tolerance says so, and with `sizes` entry by entry."""
    n, (y, gradient) = form.n, point
    r, scale = residual(form, point, known), jnp.ones_like(y) if sizes is None else sizes.scale

    # Errors are first taken against shares of 1, which keeps their ratio where both tolerances are zero.
    total, tiny = tolerance.rtol + tolerance.atol, jnp.finfo(form.dtype).tiny
    rtol, atol = (jnp.where(total > 0, share / total, 0.5) for share in tolerance[:2])

    def side(r: Vector, partner: Vector, weight: Vector, *terms: Vector) -> tuple[Array, ...]:
        size = functools.reduce(jnp.maximum, map(jnp.abs, terms))
        gap, noise, *largest = statistics(
            [partner * r, jnp.abs(partner) * size], [jnp.abs(r), size, weight * jnp.abs(r), weight * size]
        )
        plain, weighted = (a / (atol + rtol * b + tiny) for a, b in (largest[:2], largest[2:]))
        return largest[0], jnp.maximum(plain, weighted), jnp.abs(gap), noise

    dual, dual_error, dual_gap, dual_noise = side(
        r[:n], y[:n], scale[:n], known.Px, form.q, gradient[:n], known.At_nu
    )
    primal, primal_error, primal_gap, primal_noise = side(
        r[n:], gradient[n:], 1 / scale[n:], known.Ax, form.b, y[n:]
    )

    # The gap is xᵀr_dual − νᵀr_primal. Its halves are bounded apart, so that they cannot cancel.
    rounding = jnp.minimum(4 * jnp.finfo(form.dtype).eps / total, rtol) * (dual_noise + primal_noise)
    allowed = atol + rtol * jnp.abs(form.value(y, known.Px)) + rounding + tiny
    primal_side, dual_side = (
        jnp.maximum(primal_error, primal_gap / allowed),
        jnp.maximum(dual_error, dual_gap / allowed),
    )
    error = jnp.maximum(primal_side, dual_side) / total if tolerance.by_norms else 0
    miss = jnp.zeros_like(total)
    if sizes is not None:
        entrywise, miss = _entrywise_errors(form, point, known, r, sizes, tolerance.relative)
        error = jnp.maximum(error, entrywise)

    # A maximum may drop a NaN; a sum never does. Nothing meets a tolerance of zero.
    broken = ~jnp.isfinite(dual_gap + primal_gap + dual_noise + primal_noise)
    feasibility, error = (
        jnp.where(broken, jnp.nan, jnp.where(total > 0, each, jnp.inf))
        for each in (primal_error / total, error)
    )
    noise = 10 * jnp.finfo(form.dtype).eps
    return Quality(primal, dual, feasibility, error, (primal_side + noise) / (dual_side + noise), miss)
