"""A group of problems as one equilibrated cone program:

    minimise  ½xᵀPx + Σ f(y)   subject to   Ax + offset = s,   with y = (x, s) and the last rows in cones

Each f is ½ curvature y² + slope y + jump max(y − kink, 0) + smooth(y), between bounds, and
`smooth` may couple variables, or bound them by inequalities g(y) ≤ 0. The unknowns of the linear algebra are
z = (x, ν). Every vector has an item in each lane, and is scaled so that x and ν are of one size. The offset
of a row that is in no cone moves into its bounds, so that s is never huge merely because a bound is far away.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax._loop import select
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ..._model._lifting import ConeStack
from ...prox.forms._piecewise import Piecewise
from .cones._base import Flags, NewtonCone, Pair
from .cones._orthant import Orthant
from .cones._stack import Curved
from .cones._sublevel import SmoothInequalities

Mask = Bool[Array, "unknowns lanes"]
Each = TypeVar("Each")


class SmoothTerms(NamedTuple):
    on: Bool[Array, "unknowns 1"]
    # The first and the diagonal of the second; zero elsewhere.
    derivatives: Callable[[Lanes], tuple[Lanes, Lanes]]
    # From y and the inequalities' pairs: the program's matrix, with the rest of the Hessian added to P, and
    # the diagonal of the inequalities' curvature.
    matrix: Callable[[Lanes, Array], tuple[KKTSolver, Lanes]] | None
    sublevels: tuple[SmoothInequalities, ...]


class Program(NamedTuple):
    kkt: KKTSolver
    bounds: Float[Array, "2 unknowns lanes"]
    curvature: Lanes
    slope: Lanes
    kink: Lanes | None
    jump: Lanes | None  # zero unless the kink lies strictly between the bounds
    barrier: Lanes | None
    offset: Lanes | float  # of the cones' rows
    smooth: SmoothTerms | None
    curved: tuple[Curved, ...]
    unit: Lanes  # of y; the gradient's is the inverse
    shift: Lanes  # y as it was given, less unit · y here
    sided: tuple[int, int] | None = None  # a range beyond which all coordinates are free or fixed
    # δ ≥ 0 in Ax + offset − δν = s, on the rows in no cone. That is, they may be violated by r, at the cost
    # ‖r‖² / 2δ.
    relaxation: PerLane | float = 0.0

    @classmethod
    def of(
        cls,
        kkt: Any,
        pieces: Piecewise,
        offset: Lanes,
        smooth: SmoothTerms | None = None,
        curved: tuple[Curved, ...] = (),
    ) -> "Program":
        """In the units in which it is given."""
        lower, upper, curvature, slope, kink = map(jnp.asarray, pieces[:5])
        jump, barrier = (None if field is None else jnp.asarray(field) for field in pieces[5:])
        if jump is not None:
            slope += jnp.where(kink <= lower, jump, 0)
            jump = jnp.where((lower < kink) & (kink < upper), jump, 0)
        bounds, kink = jnp.stack(jnp.broadcast_arrays(lower, upper)), None if jump is None else kink
        return cls(kkt, bounds, curvature, slope, kink, jump, barrier, offset, smooth, curved, 1.0, 0.0)  # type: ignore

    @property
    def lower(self) -> Lanes:
        return self.bounds[0]

    @property
    def upper(self) -> Lanes:
        return self.bounds[1]

    @property
    def is_variable(self) -> Mask:
        return self.kkt.is_variable

    @property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @property
    def stacks(self) -> list[ConeStack]:
        return [cone.rows for cone in self.curved]

    @property
    def _first_in_cone(self) -> int:
        return self.curved[0].rows.start if self.curved else self.kkt.size

    @property
    def in_cone(self) -> Mask:
        return jnp.asarray(np.arange(self.kkt.size)[:, None] >= self._first_in_cone)

    @property
    def orthant(self) -> Orthant:
        fields = self.bounds, self.kink, self.jump, self.barrier, self.smooth and self.smooth.on
        start, stop = self.sided or (0, self._first_in_cone)
        bounds, kink, jump, barrier, is_smooth = jax.tree.map(lambda v: v[..., start:stop, :], fields)
        return Orthant(bounds, kink, jump, barrier, is_smooth, start, self.kkt.size)

    @property
    def sublevels(self) -> tuple[SmoothInequalities, ...]:
        return self.smooth.sublevels if self.smooth else ()

    @property
    def cones(self) -> tuple[NewtonCone, ...]:
        return self.orthant, *self.curved, *self.sublevels

    def of_curved(self, each: Sequence[Each]) -> Sequence[Each]:
        """From something for each cone."""
        return each[1 : 1 + len(self.curved)]

    def of_sublevels(self, each: Sequence[Each]) -> Sequence[Each]:
        return each[1 + len(self.curved) :]

    def inequality_pairs(self, pairs: Sequence[Pair]) -> Float[Array, "2 inequalities lanes"]:
        own = [jnp.concatenate(pair) for pair in self.of_sublevels(pairs)]
        return jnp.concatenate([jnp.zeros((2, 0, self.slope.shape[1]), self.slope.dtype), *own], axis=1)

    @property
    def has_active_sets(self) -> bool:
        """Whether one step on the right active set solves it."""
        return not self.curved and self.barrier is None and self.smooth is None

    @property
    def has_barriers(self) -> bool:
        return self.barrier is not None or any(cone.barrier is not None for cone in self.curved)

    def without_cost(self, dropped: Flags) -> "Program":
        program, smooth = self._replace(slope=jnp.where(dropped, 0, self.slope)), self.smooth
        if smooth is None:
            return program
        kept = smooth._replace(derivatives=lambda y: select(dropped, (0.0, 0.0), smooth.derivatives(y)))  # type: ignore
        return program._replace(smooth=kept)

    def relaxed(self, chosen: Flags) -> "Program":
        """In the chosen lanes, the program of least violation: it has no objective, and δ = 1."""

        def dropped(v: Any) -> Any:
            return None if v is None else jnp.where(chosen, 0, v)

        kkt = self.kkt
        if kkt.without_quadratic() is not kkt:  # this leaves A as it is, and multiplies P by 2⁻⁸⁰
            factors = jnp.where(self.is_variable, 2.0**-40, 2.0**40).astype(self.slope.dtype)
            kkt = kkt.scaled(jnp.where(chosen, factors, 1))
        return self.without_cost(chosen)._replace(
            kkt=kkt,
            curvature=dropped(self.curvature),
            jump=dropped(self.jump),
            barrier=dropped(self.barrier),
            curved=tuple(Curved(c.rows, c.kind, dropped(c.barrier), c.alpha) for c in self.curved),
            relaxation=chosen.astype(self.slope.dtype),
        )

    @property
    def row_relaxation(self) -> Lanes:
        return jnp.where(self.is_variable | self.in_cone, 0, self.relaxation)

    def coupling(self, z: Lanes) -> Lanes:
        """(Px + Aᵀν, Ax − δν), without P's diagonal."""
        product = self.kkt.product(z)
        return product if isinstance(self.relaxation, float) else product - self.row_relaxation * z

    def unknowns(self, y: Lanes, nu: Lanes) -> Lanes:
        return jnp.where(self.is_variable, y, nu)

    def rescaling(self, y: Lanes, nu: Lanes, gradient: Lanes, inverse_limit: PerLane) -> Lanes:
        """max(|gradient| / limit, 1): in a unit that is so much smaller, no gradient exceeds the limit."""
        if self.curved:  # there the terms of Aᵀν cancel on a variable without a cost, so take |A|ᵀ|ν|
            gradient = jnp.where(self.is_variable, self.kkt.magnitudes(self.unknowns(y, nu)), gradient)
        return jnp.maximum(jnp.abs(gradient) * inverse_limit, 1)

    def derivatives(self, y: Lanes) -> tuple[Lanes, Lanes]:
        """The gradient and the curvature of each coordinate's function, without its kink and its bounds."""
        gradient, curvature = self.slope + self.curvature * y, self.curvature
        if self.smooth is None:
            return gradient, curvature
        first, second = self.smooth.derivatives(y)
        return gradient + jnp.where(self.fixed, 0, first), curvature + jnp.where(self.fixed, 0, second)

    def subgradients(self, y: Lanes) -> tuple[Lanes, Lanes]:
        """The least and the greatest at y, for a polyhedral program."""
        least = most = self.slope + self.curvature * y
        if self.kink is not None and self.jump is not None:
            least += jnp.where(y > self.kink, self.jump, 0)
            most += jnp.where(y >= self.kink, self.jump, 0)
        return jnp.where(y <= self.lower, -jnp.inf, least), jnp.where(y >= self.upper, jnp.inf, most)

    @property
    def slope_at_bounds(self) -> Lanes:
        """The slopes that a bound's multiplier balances at y = clip(0, lower, upper)."""
        is_pressed = jnp.where(self.slope > 0, self.lower >= 0, self.upper <= 0)
        return jnp.where(is_pressed & ~self.fixed, self.slope, 0)

    def slope_beyond(self, limit: PerLane) -> Lanes:
        """The slopes that exceed `limit`, and that descend toward a finite bound."""
        is_stopped = jnp.isfinite(jnp.where(self.slope > 0, self.lower, self.upper)) & ~self.fixed
        return jnp.where(is_stopped & (jnp.abs(self.slope) > limit) & self.is_variable, self.slope, 0)

    @property
    def slope_size(self) -> Lanes:
        return jnp.abs(self.slope) + (0 if self.jump is None else self.jump)

    @property
    def inverse_bounds(self) -> Lanes:
        """The sum of 1 / |bound|, over the bounds that are not zero."""
        return jnp.add(*(jnp.where(bound == 0, 0, 1 / jnp.abs(bound)) for bound in (self.lower, self.upper)))

    @property
    def distance_from_zero(self) -> Lanes:
        """|clip(0, lower, upper)| + |offset|: the size that the data impose. A far bound does not count."""
        return jnp.abs(jnp.clip(0, self.lower, self.upper)) + jnp.abs(self.offset)


def in_units(given: Program, unit: Lanes, shift: Lanes) -> Program:
    smooth = given.smooth

    def derivatives(y: Lanes) -> tuple[Lanes, Lanes]:
        assert smooth is not None
        first, second = smooth.derivatives(y * unit + shift)
        return first * unit, second * unit**2

    def matrix(y: Lanes, pairs: Array) -> tuple[KKTSolver, Lanes]:
        assert smooth is not None and smooth.matrix is not None
        kkt, diagonal = smooth.matrix(y * unit + shift, pairs)
        return kkt.scaled(jnp.where(given.is_variable, unit, 1 / unit)), diagonal * unit**2

    sublevels = tuple(cone.in_units(unit, shift) for cone in given.sublevels)
    return given._replace(
        bounds=(given.bounds - shift) / unit,
        curvature=given.curvature * unit**2,
        slope=(given.slope + given.curvature * shift) * unit,
        kink=None if given.kink is None else (given.kink - shift) / unit,
        jump=None if given.jump is None else given.jump * unit,
        offset=(given.offset - shift) / unit if given.curved else 0.0,
        smooth=smooth and SmoothTerms(smooth.on, derivatives, smooth.matrix and matrix, sublevels),
        unit=unit,
        shift=shift,
    )
