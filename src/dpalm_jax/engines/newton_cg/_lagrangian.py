"""The augmented Lagrangian of a standard form as a function of x alone, and its Hessian as a product.

With z = (x, Ax − b), a coupled `Smooth` f or `Sublevel` g enters as it is, and each other part h by its
Moreau envelope, with multipliers μ and λ and penalties ρ and ϱ:

    L(x) = ½xᵀPx + qᵀx + f(z) + min over y of [h(y) + ½ρ (z + μ/ρ − y)²] + max(λ + ϱ g(z), 0)² / 2ϱ

At y = prox(z + μ/ρ) the next multipliers are μ⁺ = μ + ρ (z − y) and λ⁺ = max(λ + ϱ g(z), 0). With C = [I; A],
D the Jacobian of that prox, and J that of the values of g whose λ⁺ is positive,

    ∇L  = Px + q + Cᵀ (∇f + μ⁺ + Jᵀλ⁺)
    ∇²L = P + Cᵀ (∇²f + Σ λ⁺∇²g) C  +  Cᵀ (ρ (I − D) + JᵀϱJ) C

The bounds of f and g are their domain, so they hold at every step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linear._step import Map, Scalar
from ..._model._corners import Corners, prox_jacobian
from ..._model._form import Part, StandardForm, Vector, prox_of
from ..._model._lifting import flat_pieces
from ..._model._local_prox import coupled_form, normal_of
from ..._model._residuals import Point
from ...operators._matrices import join, split
from ...prox.forms._conic import Conic
from ...prox.forms._piecewise import Piecewise

Values = Float[Array, " inequalities"]


class PerConstraint(NamedTuple):
    """(μ, λ), or (ρ, √ϱ): in float32 the square of a gradient of g may overflow."""

    on_parts: Vector
    on_inequalities: Values


class Evaluation(NamedTuple):
    point: Point  # y, and a subgradient there of the parts' functions, but for the normal of their bounds
    multipliers: PerConstraint  # the next
    gradient: Vector  # ∇L, which is NaN where f or g is not finite
    value: Scalar  # |f|
    terms: Vector  # the sizes of the terms of the objective's gradient


class AugmentedLagrangian:
    """Of a form in which no function on rows has a domain."""

    def __init__(self, form: StandardForm) -> None:
        self.form, self.n = form, form.n
        self.coupled = [coupled_form(part, form.dtype) for part in form.parts]
        pairs = list(zip(form.parts, self.coupled, strict=True))
        self.enveloped = tuple(_free(part) if conic else part for part, conic in pairs)
        self.own = flat_pieces(
            [((c and c.own) or Piecewise(), (part.size,)) for part, c in pairs], form.dtype
        )
        self.lower, self.upper = (jnp.asarray(bound)[: form.n] for bound in self.own[:2])
        self.count = sum(conic.inequalities.count for conic in self.coupled if conic and conic.inequalities)
        self.is_free = not self.count and all(
            part.function is None and not part.is_slack for part in self.enveloped
        )
        self.has_domain = any(conic and conic.users and conic.users.has_domain for conic in self.coupled)

    def mask(self, test: Callable[[Part, Conic | None], object]) -> Array:
        pairs = zip(self.form.parts, self.coupled, strict=True)
        return join([jnp.full(part.size, bool(test(part, conic))) for part, conic in pairs], bool)

    def spread(self, x: Vector) -> Vector:
        """Cx."""
        return jnp.concatenate([x, self.form.A.apply(x)])

    def gathered(self, v: Vector) -> Vector:
        """Cᵀv."""
        return v[: self.n] + self.form.A.transpose_apply(v[self.n :])

    def argument(self, x: Vector) -> Vector:
        """z."""
        return jnp.concatenate([x, self.form.A.apply(x) - self.form.b])

    def _pieces(self, z: Vector) -> list[tuple[Conic | None, Vector]]:
        return list(zip(self.coupled, split(z, tuple(part.size for part in self.form.parts)), strict=True))

    def inequalities(self, z: Vector) -> Values:
        return join([c.inequalities.values(y) for c, y in self._pieces(z) if c and c.inequalities], z.dtype)

    def smooth_value(self, z: Vector, measure: Map = jnp.positive) -> Scalar:
        terms = [measure(c.users.terms(y)).sum() for c, y in self._pieces(z) if c and c.users]
        return jnp.stack(terms).sum()

    def smooth_gradient(self, z: Vector) -> Vector:
        pieces = [c.users.gradient(y) if c and c.users else jnp.zeros_like(y) for c, y in self._pieces(z)]
        return join(pieces, z.dtype)

    def normal(self, z: Vector, multipliers: Values) -> Vector:
        """Jᵀλ."""
        return normal_of(self.inequalities, z, multipliers)

    def _envelope(self, z: Vector, mu: Vector, rho: Vector) -> Point:
        y = prox_of(self.enveloped, z + mu / rho, 1 / rho)
        # Off a corner the gradient is known exactly, where ρ would magnify the rounding of y.
        parts = tuple(part if part.has_corners else _free(part) for part in self.enveloped)
        on_corners = Corners.at(parts, point := Point(y, mu + rho * (z - y))).nearest(parts, point, 1 / rho)
        has_corners = self.mask(lambda part, conic: conic or part.has_corners)
        return Point(y, jnp.where(has_corners, on_corners.gradient, rho * (z + mu / rho - y)))

    def at(self, x: Vector, multipliers: PerConstraint, penalties: PerConstraint) -> Evaluation:
        z = self.argument(x)
        y, mu = self._envelope(z, multipliers.on_parts, penalties.on_parts)
        values, root = self.inequalities(z), penalties.on_inequalities
        lam = jnp.maximum(multipliers.on_inequalities + root * (root * values), 0)
        value = self.smooth_value(z, jnp.abs)
        smooth, own = self.smooth_gradient(z), self.own.slope + self.own.curvature * z
        subgradient, linear = smooth + own + mu + self.normal(z, lam), self.form.curvature(x) + self.form.q
        # The derivatives of a function such as log are finite outside its domain.
        is_defined = jnp.isfinite(value + jnp.sum(lam))
        gradient = jnp.where(is_defined, linear + self.gathered(subgradient), jnp.nan)
        # Without the normals of sets, which grow without bound if there is no solution.
        known = self.form.piecewise_field("slope") + self.form.piecewise_field("curvature") * y
        is_cost = self.mask(
            lambda part, conic: not conic and part.function and not part.function._traits.restricted
        )
        terms = jnp.abs(smooth) + jnp.abs(jnp.where(is_cost, mu, known))
        terms = terms.at[: self.n].add(jnp.abs(linear))
        return Evaluation(Point(y, subgradient), PerConstraint(mu, lam), gradient, value, terms)


def _free(part: Part) -> Part:
    return Part(None, part.shape, is_slack=False)


def _finite(linear: Map) -> Map:
    """A second derivative that is infinite at one point, as that of |x|^1.5 at zero, counts as zero."""
    return lambda v: jnp.nan_to_num(linear(v), posinf=0, neginf=0)


class LagrangianHessian:
    """The terms of ∇²L between Cᵀ and C, at z. `point` is the envelopes' own, and `lam` weighs ∇²g."""

    def __init__(
        self, L: AugmentedLagrangian, z: Vector, point: Point, lam: Values, penalties: PerConstraint
    ) -> None:
        self.L, self.lam, self.penalties = L, lam, penalties
        self._smooth = _finite(jax.linearize(lambda z: L.smooth_gradient(z) + L.normal(z, lam), z)[1])
        self.J = _finite(jax.linearize(L.inequalities, z)[1])
        transposed = jax.vjp(L.inequalities, z)[1]
        self.J_transposed = _finite(lambda v: transposed(v)[0])
        self.D = prox_jacobian(L.enveloped, point, 1 / penalties.on_parts)

    def curvature(self, dz: Vector, weight: Vector | float = 1.0) -> Vector:
        """(∇²f + Σ λ∇²g) dz, with the users' functions times `weight`."""
        return weight * self._smooth(dz) + self.L.own.curvature * dz

    def multipliers(self, dz: Vector, change: PerConstraint, active: Array) -> PerConstraint:
        """How (μ⁺, λ⁺) change with z and (μ, λ)."""
        (rho, root), shifted = self.penalties, dz + change.on_parts / self.penalties.on_parts
        dlam = jnp.where(active, change.on_inequalities + root * (root * self.J(dz)), 0)
        return PerConstraint(rho * (shifted - self.D(shifted)), dlam)

    def subgradient(self, dz: Vector, multipliers: PerConstraint) -> Vector:
        """How it changes with z and (μ⁺, λ⁺)."""
        return self.curvature(dz) + multipliers.on_parts + self.J_transposed(multipliers.on_inequalities)

    def product(self, active: Array, dx: Vector) -> Vector:
        """∇²L dx."""
        dz, fixed = self.L.spread(dx), jax.tree.map(jnp.zeros_like, self.penalties)
        change = self.subgradient(dz, self.multipliers(dz, fixed, active))
        return self.L.form.curvature(dx) + self.L.gathered(change)
