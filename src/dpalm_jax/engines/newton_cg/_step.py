"""One damped Newton step on the augmented Lagrangian, inside the domain of the users' functions.

    (∇²L + δ + |∇L| / room) d = −∇L

`room` is the distance to the bound that the gradient presses toward, as in Coleman and Li's affine scaling.
δ = ‖∇L‖ / radius keeps d within the radius where L is flat, and vanishes with the gradient.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ..._linear._step import Scalar
from ..._model._form import Vector
from ..._model._residuals import Point
from ...prox.numerics._arrays import Flag, largest, nonzero
from ...prox.numerics._separable_newton import edges
from ._lagrangian import AugmentedLagrangian, Evaluation, LagrangianHessian, PerConstraint
from ._metric import Preconditioned, Scales, estimated, newton_direction
from ._search import line_search

_TO_BOUNDARY = 0.01  # the share of its room that an entry keeps, since f may be steep at the bound
_CG_ITERATIONS = 500
_FIRST_DAMPING = 1e-3
_FLATTEST = 1e-4  # the least level, as a share of the gradient over 1 + |x|
_OVERSHOOT = 3  # times the other terms, beyond which Jᵀλ⁺ tells of the penalty and not of the solution


class Subproblem(NamedTuple):
    """What stays fixed during a step."""

    multipliers: PerConstraint
    penalties: PerConstraint
    units: PerConstraint  # of the constraints

    def violation(self, following: PerConstraint) -> Scalar:
        """The largest of Δμ / ρ and Δλ / ϱ, in their units."""
        (dmu, dlam), (rho, root) = map(jnp.subtract, following, self.multipliers), self.penalties
        on_parts, on_inequalities = (
            dmu / rho / self.units.on_parts,
            dlam / root / (root * self.units.on_inequalities),
        )
        return jnp.maximum(largest(on_parts), largest(on_inequalities))


class NewtonStep(NamedTuple):
    """Sizes are the largest entries, in `scales.unit`. A gradient is divided by `scales.level`."""

    x: Vector
    at: Evaluation
    scales: Scales
    length: Scalar  # the share of the direction that was taken
    direction: Scalar
    radius: Scalar
    before: Scalar  # the projected gradient
    after: Scalar
    terms: Scalar  # of the objective's gradient, before
    is_curved: Flag  # the level is the Hessian's
    is_concave: Flag


def room(L: AugmentedLagrangian, x: Vector, gradient: Vector) -> Vector:
    first, last = edges(L.lower, L.upper)
    return jnp.where(gradient > 0, x - first, last - x) if L.has_domain else jnp.full_like(x, jnp.inf)


def projected_size(L: AugmentedLagrangian, x: Vector, gradient: Vector, scales: Scales) -> Scalar:
    unit, level = scales
    return largest(jnp.minimum(jnp.abs(gradient) * unit / level, room(L, x, gradient) / unit))


def largest_term(at: Evaluation, units: PerConstraint) -> Scalar:
    return largest(at.terms * units.on_parts)


def norm_of_terms(at: Evaluation, units: PerConstraint) -> Scalar:
    """About the most that one inequality's λ ‖∇g‖ can be at a solution."""
    peak = largest_term(at, units)
    return peak * jnp.linalg.norm(at.terms * units.on_parts / nonzero(peak))


def _scales(
    hessian: LagrangianHessian, x: Vector, at: Evaluation, problem: Subproblem, given: Vector, last: Scales
) -> tuple[Scales, Flag]:
    """Without curvature, the level is that at which the gradient would change by itself over |x|."""
    L, normal = hessian.L, largest(hessian.lam * problem.units.on_inequalities)
    share = jnp.fmin(_OVERSHOOT * norm_of_terms(at, problem.units) / normal, 1)
    weight = jnp.where(L.mask(lambda _, conic: conic and conic.inequalities), share, 1)
    enveloped = jnp.where(L.mask(lambda _, conic: conic), 0, L.form.piecewise_field("curvature"))

    def H(dx: Vector) -> Vector:
        dz = L.spread(dx)
        return L.form.curvature(dx) + L.gathered(hessian.curvature(dz, weight) + enveloped * dz)

    unit, level = estimated(H, given, last.unit)
    slope, reach = largest_term(at, problem.units), largest(x / unit)
    least = _FLATTEST * slope / (1 + reach)
    flat = jnp.where((slope > 0) & (reach > 0), slope / reach, last.level)
    return Scales(unit, jnp.where(level > 0, jnp.maximum(level, least), flat)), level > least


def newton_step(
    metric: Preconditioned,
    problem: Subproblem,
    x: Vector,
    given: Vector,
    last: Scales,
    radius: Scalar,
    forcing: Scalar,
) -> NewtonStep:
    """`given` are the data's units. The first `radius` is infinite."""
    L, (multipliers, penalties, _) = metric.L, problem
    at = L.at(x, multipliers, penalties)
    # An inequality that a step has just left keeps its curvature, or the next step would leave it far behind.
    active = at.multipliers.on_inequalities > 0
    lam = jnp.where(active, at.multipliers.on_inequalities, multipliers.on_inequalities)
    hessian = LagrangianHessian(L, L.argument(x), Point(at.point.y, at.multipliers.on_parts), lam, penalties)
    new, is_curved = _scales(hessian, x, at, problem, given, last)
    unit, level = new

    before, scaled = projected_size(L, x, at.gradient, new), at.gradient * unit / level
    terms = largest_term(at, problem.units) / level
    radius = jnp.where(jnp.isinf(radius), before / _FIRST_DAMPING, radius)
    added = before / nonzero(radius) + jnp.where(scaled == 0, 0, jnp.abs(scaled) * unit / room(L, x, scaled))
    added = jnp.where(added > 1 / jnp.finfo(x.dtype).eps, jnp.inf, added)
    product, diagonal = functools.partial(hessian.product, active), metric.penalty_diagonal(hessian)
    d, is_bent = newton_direction(product, new, diagonal, added, -at.gradient, forcing, _CG_ITERATIONS)

    limits = [edge + _TO_BOUNDARY * (x - edge) for edge in edges(L.lower, L.upper)]
    size = largest(d / unit)
    heading = jnp.where(jnp.where(d < 0, limits[0], limits[1]) == x, 0, d / unit / nonzero(size))
    descent = -jnp.sum(scaled * heading)

    def along(length: Scalar) -> tuple[Scalar, tuple[Vector, Evaluation]]:
        free = x + length * d
        trial = jnp.clip(free, *limits) if L.has_domain else free
        there = L.at(trial, multipliers, penalties)
        slope = jnp.sum(there.gradient * unit / level * jnp.where(trial == free, heading, 0))
        return jnp.where(descent > 0, slope / descent, 0), (trial, there)

    (length, (x, at)), steepened = line_search(along, (x, at), x.dtype)
    after = projected_size(L, x, at.gradient, new)
    # Either sign alone may be rounding, where f is all but linear or the gradient all but zero.
    return NewtonStep(x, at, new, length, size, radius, before, after, terms, is_curved, is_bent & steepened)
