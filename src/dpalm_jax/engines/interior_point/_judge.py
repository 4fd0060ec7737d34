"""The program's residuals at a point, for the test of termination."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import statistics, stored
from ..._linear._kkt import Lanes, PerLane
from ..._model._residuals import Conditions, Errors, relative_errors, smallest_data
from ._crossover import Guess
from ._program import Program
from ._system import Iterate

_ROUNDINGS_INSIDE = 4  # that the gradient of a user's function is allowed
_RESOLVED = 1e-3  # of its terms. A smaller multiplier is judged as if it were that large
_LEVERAGE = 1e3  # of multipliers over the costs that call for them. Beyond it they only cancel each other


class Candidate(NamedTuple):
    y: Lanes
    gradient: Lanes  # on a row, ν
    stiffness: Lanes | None  # of an interior point
    inequalities: Array | None  # the slacks and multipliers of smooth ones


def data_floors(program: Program) -> tuple[PerLane, PerLane]:
    offsets = [program.offset] if program.curved else []
    floors = smallest_data([*program.bounds, *offsets], program.slope, program.jump, program.curvature)  # type: ignore
    # A side without data, as in a feasibility problem, has a solution of zero there.
    fallback = jnp.where(sum(floors) > 0, jnp.minimum(sum(floors), 1e-2), 1e-2)
    if program.sublevels:  # the size of a set does not follow that of the cost
        floors = jnp.where(floors[0] > 0, floors[0], 1e-2), floors[1]
    primal, dual = (jnp.where(floor > 0, floor, fallback) for floor in floors)
    return primal, dual


def _credible_force(program: Program, guess: Guess, bend: Lanes, floor: PerLane) -> PerLane:
    """The largest term that may widen the test of a gradient. A bound takes up the slope on it."""
    on_bound = (guess.y <= program.lower) | (guess.y >= program.upper)
    costs = statistics(maxima=[jnp.where(on_bound, 0, program.steepness), bend])
    return _LEVERAGE * (sum(costs) + 100 * floor)


def _gross_miss(program: Program, at: Conditions, floor: PerLane) -> PerLane:
    """The rows' largest residual over their largest term, in the user's units, less half the digits.

    The test by entries excuses the rounding of the largest term. In bad units, that can be a whole row.
    """
    rows = jnp.where(at.is_variable, 0, program.unit)
    miss, term = statistics(maxima=[rows * jnp.abs(at.residual), rows * (at.coupled + at.own + floor)])
    return jnp.where(term > 0, miss / term, 0) - jnp.finfo(miss.dtype).eps ** 0.5


def judge(
    program: Program,
    at: Iterate,
    guess: Guess,
    gap: PerLane,
    floors: tuple[PerLane, PerLane],
    data_dtype: Any,
    cancelling: Lanes | None = None,
) -> tuple[Candidate, Errors]:
    """The point on the active set; or, where no active set is exact, the interior point with its `gap`."""
    is_variable, stiffness, tangents = program.is_variable, None, []
    if program.has_active_sets:
        y, gap, pull = guess.y, jnp.zeros_like(gap), 0.0
        least, most = program.subgradients(y)
    else:
        y, everywhere = jnp.clip(at.y, program.lower, program.upper), gap == gap
        sides = program.orthant.linearised(at.pairs[0], y, y, None, everywhere)
        gradient, curvature = program.derivatives(y)
        pull = jnp.abs(gradient - program.slope - program.curvature * y) if program.smooth else 0.0
        pairs = zip(program.sublevels, program.of_sublevels(at.pairs), strict=True)
        tangents = [cone.linearised(pair, y, y, None, everywhere) for cone, pair in pairs]
        for cone in tangents:
            gradient, pull = gradient + cone.gradient, pull + cone.gradient_terms
        stiffness = jnp.where(program.fixed, jnp.inf, curvature + sides.stiffness)
        least, most = (
            jnp.where(program.fixed | program.in_cone, far, gradient + sides.gradient)
            for far in (-jnp.inf, jnp.inf)
        )
    if cancelling is not None:
        noise = _ROUNDINGS_INSIDE * jnp.finfo(data_dtype).eps * cancelling
        least, most = least - noise, most + noise
    z = program.unknowns(y, jnp.clip(guess.nu, least, most))
    coupling = program.kkt.product(z)
    gradient = jnp.where(is_variable, jnp.clip(-coupling, least, most), z)
    bend = program.curvature * jnp.abs(y)
    linear = jnp.abs(y) * (jnp.abs(program.slope) + pull)
    if program.jump is not None and program.kink is not None:
        linear += program.jump * jnp.maximum(y - program.kink, 0)
    for cone in tangents:  # the gap cannot be smaller than g rounds
        linear += cone.cone.extent * cone.gradient_terms
    barriers = sum(
        cone.barrier.sum(axis=(0, 1)) / len(y) for cone in program.curved if cone.barrier is not None
    )
    # Where a fit is perfect, a row's multiplier is only the rounding of its slope + curvature · y.
    sizes = jnp.abs(z) + jnp.where(is_variable, 0, _RESOLVED * bend) if program.has_active_sets else z
    coupled = program.kkt.magnitudes(sizes) + jnp.where(is_variable, bend, 0)
    if program.has_active_sets:
        credible = _credible_force(program, guess, bend, floors[1])
        coupled = jnp.where(is_variable, jnp.minimum(coupled, credible), coupled)
    conditions = Conditions(
        is_variable=is_variable,
        z=z,
        residual=coupling + jnp.where(is_variable, gradient, program.offset - y),
        coupled=coupled,
        own=jnp.where(
            is_variable,
            jnp.abs(program.slope) + pull + jnp.abs(gradient),
            jnp.abs(y) + jnp.abs(program.offset),
        ),
        linear=linear + barriers + (0 if program.barrier is None else program.barrier),
        quadratic=jnp.where(is_variable, z, -z) * coupling,
        diagonal=bend * jnp.abs(y),
    )
    if not program.has_active_sets:  # then every step is judged, which repays the kernels that this adds
        conditions = stored(conditions)
    errors = relative_errors(conditions, floors, gap, data_dtype)
    if program.has_active_sets:
        errors = errors._replace(
            residual=jnp.maximum(errors.residual, _gross_miss(program, conditions, floors[0]))
        )
    for cone in tangents:
        errors = errors._replace(residual=jnp.maximum(errors.residual, cone.error(floors[0])))
    inequalities = program.inequality_pairs(at.pairs) if tangents else None
    return Candidate(guess.y, gradient, stiffness, inequalities), errors
