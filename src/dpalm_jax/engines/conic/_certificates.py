"""Whether a direction proves that the program has no solution.

It must do so exactly for data that differ from these by a rounding of each entry. A test on norms would not
do: an unstable plant is all but infeasible by norms, and is far from it entry by entry.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import statistics, tied, while_loop
from ..._linear._kkt import Lanes, PerLane, largest_in_cone
from ..._model._residuals import ROUNDINGS
from ..._precision import precision
from ._program import Program
from .cones._base import Flags


class Proof(NamedTuple):
    ray: Lanes  # (x, ν)
    infeasible: Flags
    descends: Flags


class Tangent(NamedTuple):
    """value + slope · (y − point) ≤ 0 for all y that meet the smooth inequalities, since they are convex."""

    point: Lanes
    value: PerLane  # Σ λ g
    slope: Lanes  # Σ λ ∇g
    terms: Lanes  # that make up the slope
    spread: PerLane  # Σ λ |g|


def _slope_along(program: Program, d: Lanes) -> Lanes:
    """Of each coordinate's function, far out along d."""
    slope = program.slope + (0 if program.jump is None else jnp.where(d > 0, program.jump, 0))
    if program.smooth is not None:
        slope += program.smooth.derivatives(d * jnp.finfo(d.dtype).max ** 0.8)[0]
    return jnp.where(d == 0, 0, slope * d)


def _certify(
    program: Program,
    y: Lanes,
    nu: Lanes,
    as_ray: Flags,
    cut: PerLane,
    margin: PerLane,
    data_dtype: Any,
    tangent: Tangent | None,
) -> tuple[Flags, Lanes]:
    """Whether the x of y is a ray of descent (`as_ray`), or else ν and `tangent` prove infeasibility.

    Entries below `cut` times the largest are dropped as noise, which can hide a proof but never make one.
    A conflict must exceed `margin` times its terms, since a smaller one is within the tolerance.
    """
    is_variable, in_cone, stacks = program.is_variable, program.in_cone, program.stacks
    tolerance = max(precision(data_dtype).certificate, precision(y.dtype).certificate)

    def bound(d: Lanes) -> Lanes:
        return jnp.where(d > 0, program.upper, program.lower)

    def receding(d: Lanes) -> Lanes:
        d = jnp.where(jnp.isfinite(bound(d)) | (~is_variable & (program.curvature > 0)), 0, d)
        for cone in program.sublevels:  # no derivative at a point shows that its set has no end
            d = d.at[cone.place].set(0)
        return d

    def supported(d: Lanes) -> Lanes:
        return jnp.where(jnp.isfinite(bound(d)) | in_cone, d, 0)  # an interior ν is in the polar cone

    v = jnp.where(is_variable == as_ray, jnp.where(as_ray, receding(y), supported(nu)), 0)
    (largest,) = statistics(maxima=[jnp.abs(v)])
    if tangent is not None:
        largest = jnp.where(as_ray, largest, jnp.maximum(largest, *statistics(maxima=[tangent.terms])))
        largest = jnp.where(largest > 0, largest, 1)
        tangent = Tangent(tangent.point, *(jnp.where(as_ray, 0, each / largest) for each in tangent[1:]))
    whole = v / largest
    v = jnp.where(largest_in_cone(jnp.abs(whole), stacks) > cut, whole, 0)
    # A cone keeps its small entries, to stay in the cone. But they may be in other units, so excuse nothing.
    large = jnp.where(jnp.abs(v) > cut, v, 0) if stacks else v
    coupling, quadratic = program.kkt.product(large), jnp.where(is_variable, program.curvature * v, 0)
    noise = tolerance * largest_in_cone(program.kkt.magnitudes(large) + jnp.abs(quadratic), stacks)
    if tangent is not None:
        coupling, noise = coupling + tangent.slope, noise + tolerance * tangent.terms

    # A ray moves y by d. Every feasible y has d·y = ν·offset, for the d of a multiplier.
    moved = jnp.where(jnp.abs(coupling) > noise, coupling, 0)
    d = jnp.where(is_variable == as_ray, v, jnp.where(as_ray, moved, -moved))
    strays = jnp.where(in_cone, coupling - y / largest, d - receding(d))
    miss = jnp.where(as_ray, jnp.where(is_variable, coupling + quadratic, strays), d - supported(d))
    support = d * (jnp.where(jnp.isfinite(bound(d)), bound(d), 0) - program.offset)
    terms = jnp.where(as_ray, _slope_along(program, d), support)
    if stacks:  # without its small entries it may have left a cone, so they must count for nothing
        datum = jnp.where(as_ray, program.slope, jnp.where(in_cone, program.offset, bound(whole)))
        terms += jnp.where((large == 0) & (whole != 0), 2 * jnp.abs(whole * datum), 0)
    # A datum of 1e-16 beside others of 1 is what rounding left of a zero, and proves nothing.
    data = jnp.where(as_ray, jnp.abs(program.slope), program.distance_from_zero)
    total, spread, worst, size = statistics([terms, jnp.abs(terms)], [jnp.abs(miss) - noise, data])
    if tangent is not None:  # what was dropped as noise tilts the tangent about its point
        (at_zero,) = statistics([(tangent.slope - (coupling - moved)) * tangent.point])
        total, spread = total + at_zero - tangent.value, spread + tangent.spread
    least = jnp.maximum(3 * tolerance, margin) * spread + ROUNDINGS * jnp.finfo(v.dtype).eps * size
    return (total < -least) & (worst <= 0), v


def find_certificate(
    program: Program,
    y: Lanes,
    nu: Lanes,
    ray: Lanes,
    wanted: Flags,
    has_ray: Flags,
    tolerance: PerLane,
    data_dtype: Any,
    tangent: Tangent | None = None,
) -> Proof:
    """Try ν and then x, with a coarse and then a fine cut, where `wanted`. Other lanes keep their `ray`."""
    finest = precision(data_dtype).certificate / 100

    def attempt(state: tuple[Proof, Array]) -> tuple[Proof, Array]:
        found, index = state
        as_ray, cut = (index >= 2) & ~has_ray, jnp.where(index % 2 == 0, finest**0.5, finest)
        margin = jnp.where(as_ray, 0, tolerance / 10)
        proved, v = _certify(*tied((program, y, nu), index), as_ray, cut, margin, data_dtype, tangent)
        new = proved & wanted & ~found.infeasible & ~found.descends
        return Proof(
            jnp.where(new, v, found.ray), found.infeasible | (new & ~as_ray), found.descends | (new & as_ray)
        ), index + 1

    no, attempts = jnp.zeros_like(wanted), 4 * wanted.any()
    return while_loop(lambda state: state[1] < attempts, attempt, (Proof(ray, no, no), jnp.int32(0)))[0]
