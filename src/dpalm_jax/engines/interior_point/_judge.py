"""The point that the Newton steps would return, and its errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import stored
from ..._linear._kkt import Lanes, PerLane
from ..._model._residuals import Errors, relative_errors
from ..conic._guess import Guess
from ..conic._judge import DataFloors, conditions_at, judge_active_set
from ..conic._program import Program
from ._system import Iterate

_ROUNDINGS_INSIDE = 4  # that the gradient of a user's function is allowed


class Candidate(NamedTuple):
    y: Lanes
    gradient: Lanes  # on a row, ν
    diagonal: Lanes | None  # S, at an interior point
    inequalities: Array | None  # the slacks and multipliers of smooth ones


def judge(
    program: Program,
    at: Iterate,
    guess: Guess,
    gap: PerLane,
    floors: DataFloors,
    data_dtype: Any,
    cancelling: Lanes | None = None,
) -> tuple[Candidate, Errors]:
    """The point on the active set; or, where no active set is exact, the interior point with its `gap`."""
    if program.has_active_sets:
        gradient, errors = judge_active_set(program, guess, floors, data_dtype)
        return Candidate(guess.y, gradient, None, None), errors
    y, everywhere = jnp.clip(at.y, program.lower, program.upper), gap == gap
    sides = program.orthant.linearised(at.pairs[0], y, y, None, everywhere)
    gradient, curvature = program.derivatives(y)
    smooth_terms = jnp.abs(gradient - program.slope - program.curvature * y) if program.smooth else 0.0
    pairs = zip(program.sublevels, program.of_sublevels(at.pairs), strict=True)
    tangents = [cone.linearised(pair, y, y, None, everywhere) for cone, pair in pairs]
    for cone in tangents:
        gradient, smooth_terms = gradient + cone.gradient, smooth_terms + cone.gradient_terms
    diagonal = jnp.where(program.fixed, jnp.inf, curvature + sides.curvature)
    least, most = (
        jnp.where(program.fixed | program.in_cone, far, gradient + sides.gradient)
        for far in (-jnp.inf, jnp.inf)
    )
    if cancelling is not None:
        noise = _ROUNDINGS_INSIDE * jnp.finfo(data_dtype).eps * cancelling
        least, most = least - noise, most + noise
    gradient, conditions = conditions_at(program, y, guess.nu, least, most, smooth_terms)

    linear = conditions.linear
    for cone in tangents:  # the gap cannot be smaller than g rounds
        linear += cone.cone.extent * cone.gradient_terms
    linear += sum(
        cone.barrier.sum(axis=(0, 1)) / len(y) for cone in program.curved if cone.barrier is not None
    )
    linear += 0 if program.barrier is None else program.barrier
    # Every step is judged here, which repays the kernels that storing adds.
    errors = relative_errors(stored(conditions._replace(linear=linear)), floors, gap, data_dtype)
    for cone in tangents:
        errors = errors._replace(residual=jnp.maximum(errors.residual, cone.error(floors[0])))
    inequalities = program.inequality_pairs(at.pairs) if tangents else None
    return Candidate(guess.y, gradient, diagonal, inequalities), errors
