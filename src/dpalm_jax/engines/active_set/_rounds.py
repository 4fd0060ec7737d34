"""Rounds of pivots. Each starts from a Newton step on the last working set, and ends with the final test.

Where H is well-conditioned, one round is enough, and a second would be iterative refinement. Where it is
singular, as in an LP, a round solves the proximal problem with ½ Σ ridge (x − centre)² added, and the next is
centred on that solution with a smaller ridge. The centres converge superlinearly, or run off along a ray.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._loop import select
from ..._jax._reduce import anywhere, stored, stored_together, tied, while_loop
from ..._linear._balance import exp2, log2
from ..._model._solution import Status
from .._base import RUNNING
from ..conic._certificates import find_certificate
from ..conic._guess import ABOVE, BELOW, Guess, on_corners
from ..conic._judge import data_floors, judge_active_set
from ..conic._program import Program
from ._basis import FREE, Basis, conjugated, identity
from ._lanes import Flags, Numbers, Vectors, largest, together, total
from ._limits import Limits
from ._matrices import Hessian
from ._pivots import pivoted
from ._set_up import FactoredProgram
from ._vertex import EQUALITY, EXCUSED, GUESSED, Columns, Setting, Vertex, plain

_ROUNDS = 30
_SHRINKING = 1e-2  # of the ridge, in each round
_ILL_CONDITIONED = 1e4  # an entry of H⁻¹ from which the first round is refined, whatever its residuals


class RoundsGoal(NamedTuple):
    tolerance: Numbers
    aim: Numbers
    limit: Numbers  # of the steps


class RoundsProgress(NamedTuple):
    level: Numbers  # of the next ridge. Zero once J is that of H alone
    noise: Numbers  # of J's entries
    error: Numbers
    steps: Numbers
    status: Numbers
    rounds: Numbers
    is_warm: Numbers


class RoundState(NamedTuple):
    vertex: Vertex
    ridge: Vectors
    y: Vectors
    subgradient: Vectors  # of each coordinate's function, by the multipliers
    point: Vectors  # y, exactly on its corners
    gradient: Vectors  # the subgradient there that fits best
    ray: Vectors  # (x, ν) of a certificate
    progress: RoundsProgress


class _Magnitudes(NamedTuple):
    gradient: Numbers  # a typical entry
    length: Numbers  # of x. One that is too short costs a round, and one that is too long costs digits
    least_size: Numbers  # the least that y must have
    primal_floor: Numbers
    dual_floor: Numbers
    first_level: Numbers
    spread: Numbers  # the largest entry of H⁻¹, or zero with a ridge


def _sizes(scaled: FactoredProgram, limits: Limits) -> tuple[Vectors, Array]:
    """The size of each variable's gradient, and the fields of `_Magnitudes`."""
    program, kkt = scaled.program, scaled.kkt
    slopes = program.slope_size
    sloped_rows = kkt.has_curved_rows or program.jump is not None
    gradient = jax.tree.map(jnp.abs, kkt).on_variables(slopes) if sloped_rows else slopes[: kkt.n]
    inverse_bounds = program.inverse_bounds
    sums = inverse_bounds, jnp.sign(inverse_bounds), log2(gradient), jnp.sign(gradient)
    near, bounded, logs, sloped, least_size, steepest, spread = together(
        *map(total, sums),
        largest(program.distance_from_zero),
        largest(gradient),
        jnp.asarray(scaled.spread, slopes.dtype),
    )
    length = jnp.maximum(least_size, jnp.where(near > 0, bounded / near, 0))
    typical = jnp.where(sloped > 0, exp2(logs / sloped), 0)
    length = jnp.where(length > 0, length, jnp.where(typical > 0, typical, 1))
    # An unconstrained minimiser that is very far off would round the solution away.
    proximal = scaled.is_irregular | ~(steepest * spread <= limits.farthest * length)
    sizes = _Magnitudes(
        jnp.where(typical > 0, typical, length),
        length,
        least_size,
        *data_floors(program),
        first_level=jnp.where(proximal, limits.first_level, 0).astype(length.dtype),
        spread=jnp.where(proximal, 0, spread),
    )
    return gradient, stored(jnp.stack(jnp.broadcast_arrays(*sizes)))


def _subgradient(program: Program, y: Vectors, piece: Vectors, multipliers: Vectors | float) -> Vectors:
    above = 0.0 if program.jump is None else jnp.where(piece == ABOVE, program.jump, 0)
    return program.slope + program.curvature * y + above + multipliers


def _on_segments(program: Program, y: Vectors, piece: Vectors) -> Vectors:
    """At a degenerate vertex, rounding may leave a free coordinate on the wrong side of its kink."""
    if program.kink is None or program.jump is None:
        return y
    strays = jnp.where(piece == ABOVE, y < program.kink, y > program.kink) & (program.jump > 0)
    return jnp.where(strays, program.kink, y)


def _newton_step(
    scaled: FactoredProgram, H: Hessian, state: RoundState, basis: Basis, going: Flags
) -> Vertex:
    """To the minimiser on the working set, with the proximal term centred on x."""
    vertex, kkt = state.vertex, scaled.kkt
    dual = kkt.coupled(vertex.x) + kkt.on_variables(state.subgradient)
    dx, du = basis.solve(H, dual, vertex.columns.corner - basis.collect(state.y))
    x, u = vertex.x + jnp.where(going, dx, 0), vertex.multiplier + jnp.where(going, du, 0)
    return Vertex(x, basis.J, vertex.table, u, vertex.piece - EXCUSED * (vertex.piece < 0))


def _start(
    scaled: FactoredProgram, goal: RoundsGoal, limits: Limits, level: Numbers, guess: Guess | None
) -> RoundState:
    """With no coordinate held. Without a ridge, x does not matter."""
    program, n, zero = scaled.program, scaled.kkt.n, jnp.zeros_like(goal.limit)
    y = blank = jnp.zeros((scaled.kkt.size, len(zero)), zero.dtype)
    piece, x, proximal = blank + BELOW, blank[:n], level > zero
    if guess is not None:
        piece, x = guess.piece + GUESSED * guess.held, jnp.where(proximal, guess.y[:n], 0)
        y = scaled.kkt.values(x)
    piece = jnp.where(program.fixed, EQUALITY, piece)
    J = jnp.where(proximal, identity(n, zero), scaled.J)
    table = jnp.full((len(Columns._fields), *x.shape), FREE, x.dtype)
    status = jnp.where(scaled.is_convex, RUNNING, Status.INVALID_DATA)
    progress = RoundsProgress(
        level=zero + level,
        noise=zero + limits.factor_noise,
        error=zero + jnp.inf,
        steps=zero + (guess is None),
        status=zero + jnp.where(goal.limit > 0, status, Status.MAX_STEPS),
        rounds=zero,
        is_warm=zero + (guess is not None),
    )
    vertex = Vertex(x, J, table, blank[:n], piece)
    return RoundState(
        vertex, blank[:n], y, _subgradient(program, y, piece, 0.0), blank, blank, blank, progress
    )


def _cold_if_misled(state: RoundState, cold: RoundState, goal: RoundsGoal) -> RoundState:
    """A guess may hold rows that are all but dependent. They leave errors in J that no round undoes."""
    progress = state.progress
    has_failed = (progress.status == Status.MAX_STEPS) | (progress.status == Status.NUMERICAL_ERROR)
    misled = has_failed & (progress.is_warm > 0) & (progress.steps < goal.limit)
    return select(misled, cold._replace(progress=cold.progress._replace(steps=progress.steps)), state)


def solve_rounds(
    scaled: FactoredProgram, goal: RoundsGoal, limits: Limits, guess: Guess | None
) -> RoundState:
    """From the working set and the x of `guess`, if there is one.

    It ends with the factor of H alone. Where x is not unique, the columns along which it can move are zero.
    """
    data = scaled, *_sizes(scaled, limits)

    def advance(state: RoundState) -> RoundState:
        scaled, gradient, table = tied(data, state.y)
        sizes = _Magnitudes(*table)
        program, kkt, before, basis = scaled.program, scaled.kkt, state.progress, state.vertex.basis
        going, later, proximal = before.status == RUNNING, before.rounds > 0, before.level > 0

        ridged, reach = together(total(state.ridge[:, None] * basis.J**2), largest(jnp.abs(state.vertex.x)))
        ridge = before.level * jnp.maximum(gradient, sizes.gradient) / jnp.maximum(sizes.length, reach)
        ridge = stored(jnp.where(going & proximal, ridge + scaled.least_ridge, 0))
        H, order = (
            scaled.H.plus(ridge),
            jnp.where(basis.free & proximal, jnp.nan_to_num(1 - ridged), -jnp.inf),
        )
        basis = basis._replace(J=conjugated(H, basis.J, order, jnp.where(going, 0, scaled.rounding)))
        vertex = _newton_step(scaled, H, state, basis, going)

        setting = Setting(
            program, stored(kkt.normals()), H, limits, before.noise, goal.tolerance, sizes.least_size
        )
        allowed = jnp.where(going, goal.limit - before.steps, 0)
        end = pivoted(setting, vertex, kkt.values(vertex.x), later | (guess is not None), allowed)
        vertex, y = end.vertex, stored(kkt.values(end.vertex.x))
        piece, multipliers = plain(vertex.piece), vertex.basis.spread(vertex.multiplier, kkt.size)
        subgradient = stored(_subgradient(program, y, piece, multipliers))
        found = stored(on_corners(program, Guess(_on_segments(program, y, piece), subgradient, piece)))
        floors = sizes.primal_floor, sizes.dual_floor
        fitted, errors = judge_active_set(program, found, floors, limits.data_dtype)
        error = jnp.maximum(errors.residual, errors.gap)

        # A ridge above a faint curvature leaves a small error, but x still moves. Where H is singular it
        # would follow the rounding of narrower data too, without end.
        move, reach = together(*(largest(jnp.abs(v)) for v in (vertex.x - state.vertex.x, vertex.x)))
        creeps = proximal & (move > limits.first_level * reach) & (before.level > 2 * limits.last_level)
        creeps &= (limits.data < limits.rounding) | ~scaled.is_irregular
        # Rounding in the data can leave an error that no round lowers.
        gains_little, is_within = later & (error >= before.error / 2), error <= goal.tolerance
        stalled = gains_little & is_within & (before.level <= max(limits.data, 2 * limits.last_level))
        stuck = gains_little & ~is_within & (before.level <= 2 * limits.last_level)
        is_exact = (error <= goal.aim) & (later | (sizes.spread < _ILL_CONDITIONED))
        solved = (is_exact | stalled) & end.finished & ~creeps
        steps, broken = before.steps + end.steps, ~jnp.isfinite(y[0])
        spent = (steps >= goal.limit) | (before.rounds + 1 >= _ROUNDS) | broken | ~jnp.isfinite(error)
        suspect = going & ~solved & (end.blocked | (later & proximal & end.finished))
        solved |= spent & is_within & ~end.blocked
        failure = jnp.where(broken, Status.NUMERICAL_ERROR, Status.MAX_STEPS)
        status = jnp.where(solved, Status.SOLVED, jnp.where(spent, failure, RUNNING)).astype(y.dtype)
        error, status, suspect = stored_together((error, status, suspect))

        drift = jnp.where(end.blocked, 0, y - state.y)
        conflict = jnp.where(end.blocked, multipliers + end.entering, 0)
        proof = find_certificate(
            program,
            drift,
            conflict,
            state.ray,
            suspect,
            jnp.asarray(False),
            goal.tolerance,
            limits.data_dtype,
        )
        status = jnp.where(
            proof.infeasible, Status.INFEASIBLE, jnp.where(proof.descends, Status.UNBOUNDED, status)
        )
        after = RoundsProgress(
            level=jnp.where(proximal, jnp.maximum(before.level * _SHRINKING, limits.last_level), 0),
            # What looked dependent beside the norm of J's columns was not, entry by entry; or what looked
            # like noise multiplies a huge corner.
            noise=jnp.where(end.blocked | stuck, before.noise * limits.first_level, before.noise),
            error=error,
            steps=steps + (status == RUNNING),
            status=status,
            rounds=before.rounds + 1,
            is_warm=before.is_warm,
        )
        progress = select(going, after, before._replace(level=0 * before.level))
        return RoundState(vertex, ridge, y, subgradient, found.y, fitted, proof.ray, progress)

    def pending(state: RoundState) -> Array:
        return anywhere((state.progress.status == RUNNING) | (state.progress.level > 0))

    def start(guess: Guess | None) -> RoundState:
        return _start(scaled, goal, limits, _Magnitudes(*data[2]).first_level, guess)

    if guess is None:
        return while_loop(pending, advance, start(None))
    return while_loop(pending, lambda state: _cold_if_misled(advance(state), start(None), goal), start(guess))
