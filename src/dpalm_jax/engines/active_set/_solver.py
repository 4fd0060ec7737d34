"""The active-set method for a group of standard forms: the way into their scaled program, and back."""

import jax
import jax.numpy as jnp

from ..._jax._staging import Batch
from ..._model._residuals import Point
from .._base import WorkingSet
from ..conic._conversion import Outcome, from_scaled, to_scaled
from ..conic._guess import BELOW, Guess, of_point, on_corners
from ..conic._program import Program
from ._lanes import Flags, Numbers, Vectors, largest, times
from ._limits import Limits
from ._rounds import RoundsGoal, RoundState, solve_rounds
from ._set_up import given_program, scaled_program


def _landed(program: Program, end: RoundState, limits: Limits) -> Vectors:
    """y, with a variable on its corner if the held corners put it there but for the data's rounding.

    At a degenerate vertex more touch than can be held, as the zeros of a sparse recovery do.
    """
    y, (x, J), at = end.point, end.vertex[:2], end.vertex.columns
    terms = times(jnp.abs(J), jnp.where(at.held < 0, 0, jnp.abs(at.corner)))
    radius = jnp.pad(
        8 * limits.data * jnp.minimum(terms, largest(jnp.abs(x))), ((0, len(y) - len(x)), (0, 0))
    )
    for corner in (program.lower, program.upper, *([] if program.kink is None else [program.kink])):
        y = jnp.where(jnp.abs(y - corner) < radius, corner, y)
    return y


def active_set_solve(
    forms: Batch, tolerance: Numbers, finest: Numbers, limit: jax.Array, start: tuple[Point, Flags] | None
) -> Outcome:
    """Solve in the float type of `tolerance`, from the active set of `start` where it has a flag."""
    dtype = tolerance.dtype
    is_linear = forms.example.P is None and forms.example.is_polyhedral
    limits = Limits.of(dtype, forms.example.dtype)
    scaled, guess = scaled_program(given_program(forms, dtype), limits, is_linear), None
    program = scaled.program
    if start is not None:
        (y, _), has_start = to_scaled(program, start[0]), start[1]
        piece = jnp.where(has_start, of_point(program, y, y).piece, BELOW).astype(dtype)
        guess = Guess(jnp.where(has_start, y, 0), y, piece)
    aim = jnp.minimum(jnp.minimum(tolerance, finest), max(10 * limits.rounding, limits.data))
    end = solve_rounds(scaled, RoundsGoal(tolerance, aim, limit.astype(dtype)), limits, guess)

    y = _landed(program, end, limits) if is_linear or program.kink is not None else end.point
    found = of_point(program, y, end.gradient)
    point, ray = from_scaled(forms, program, found._replace(piece=on_corners(program, found).piece), end.ray)
    (J, held), lanes = end.vertex.basis, len(limit)
    factor = jnp.concatenate([held, J.reshape(-1, lanes), jnp.broadcast_to(program.unit, end.point.shape)])
    return Outcome(
        point,
        end.progress.error,
        end.progress.status.astype(jnp.int32),
        jnp.minimum(end.progress.steps.astype(jnp.int32), limit),
        ray,
        WorkingSet(factor.T),
    )
