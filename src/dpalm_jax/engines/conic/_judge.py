"""The program's residuals at a point, for the test of termination."""

from typing import Any

import jax.numpy as jnp

from ..._jax._reduce import statistics
from ..._linear._kkt import Lanes, PerLane
from ..._model._residuals import Conditions, Errors, relative_errors, smallest_data
from ._guess import Guess
from ._program import Program

DataFloors = tuple[PerLane, PerLane]  # the sizes below which an entry of y, or of a gradient, counts as zero

_RESOLVED = 1e-3  # of its terms. A smaller multiplier is judged as if it were that large
_LEVERAGE = 1e3  # of multipliers over the costs that call for them. Beyond it they only cancel each other


def data_floors(program: Program) -> DataFloors:
    offsets = [program.offset] if program.curved else []
    floors = smallest_data([*program.bounds, *offsets], program.slope, program.jump, program.curvature)  # type: ignore
    # A side without data, as in a feasibility problem, has a solution of zero there.
    fallback = jnp.where(sum(floors) > 0, jnp.minimum(sum(floors), 1e-2), 1e-2)
    if program.sublevels:  # the size of a set does not follow that of the cost
        floors = jnp.where(floors[0] > 0, floors[0], 1e-2), floors[1]
    primal, dual = (jnp.where(floor > 0, floor, fallback) for floor in floors)
    return primal, dual


def conditions_at(
    program: Program, y: Lanes, nu: Lanes, least: Lanes, most: Lanes, smooth_terms: Lanes | float = 0.0
) -> tuple[Lanes, Conditions]:
    """The subgradient between `least` and `most` that fits (y, ν) best, and the residuals with it.

    `smooth_terms` is the size of what functions that are not piecewise quadratic add to it.
    """
    is_variable = program.is_variable
    z = program.unknowns(y, jnp.clip(nu, least, most))
    coupling = program.coupling(z)
    gradient = jnp.where(is_variable, jnp.clip(-coupling, least, most), z)
    quadratic_term = program.curvature * jnp.abs(y)
    linear = jnp.abs(y) * (jnp.abs(program.slope) + smooth_terms)
    if program.jump is not None and program.kink is not None:
        linear += program.jump * jnp.maximum(y - program.kink, 0)
    sizes = z
    if program.has_active_sets:  # in a perfect fit, a row's ν is only the rounding of slope + curvature · y
        sizes = jnp.abs(z) + jnp.where(is_variable, 0, _RESOLVED * quadratic_term)
    return gradient, Conditions(
        is_variable=is_variable,
        z=z,
        residual=coupling + jnp.where(is_variable, gradient, program.offset - y),
        coupled=program.kkt.magnitudes(sizes) + jnp.where(is_variable, quadratic_term, 0),
        own=jnp.where(
            is_variable,
            jnp.abs(program.slope) + smooth_terms + jnp.abs(gradient),
            jnp.abs(y) + jnp.abs(program.offset),
        ),
        linear=linear,
        quadratic=jnp.where(is_variable, z, -z) * coupling,
        diagonal=quadratic_term * jnp.abs(y),
    )


def _largest_credible_term(program: Program, y: Lanes, floor: PerLane) -> PerLane:
    """The largest term that may widen the test of a gradient. A slope on a bound does not count."""
    on_bound = (y <= program.lower) | (y >= program.upper)
    costs = statistics(maxima=[jnp.where(on_bound, 0, program.slope_size), program.curvature * jnp.abs(y)])
    return _LEVERAGE * (sum(costs) + 100 * floor)


def _unscaled_row_error(program: Program, at: Conditions, floor: PerLane) -> PerLane:
    """max |Ax − s| / max(|A||x| + |s|) − √eps, in the user's units.

    The test by entries excuses the rounding of the largest term. In bad units, that can be a whole row.
    """
    rows = jnp.where(at.is_variable, 0, program.unit)
    miss, term = statistics(maxima=[rows * jnp.abs(at.residual), rows * (at.coupled + at.own + floor)])
    return jnp.where(term > 0, miss / term, 0) - jnp.finfo(miss.dtype).eps ** 0.5


def judge_active_set(
    program: Program, guess: Guess, floors: DataFloors, data_dtype: Any
) -> tuple[Lanes, Errors]:
    """The gradient and the errors of an LP or QP at a point that is exactly on its corners."""
    gradient, at = conditions_at(program, guess.y, guess.nu, *program.subgradients(guess.y))
    credible = _largest_credible_term(program, guess.y, floors[1])
    at = at._replace(coupled=jnp.where(at.is_variable, jnp.minimum(at.coupled, credible), at.coupled))
    errors = relative_errors(at, floors, 0, data_dtype)
    residual = jnp.maximum(errors.residual, _unscaled_row_error(program, at, floors[0]))
    return gradient, errors._replace(residual=residual)
