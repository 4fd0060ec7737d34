"""The derivative's linear system, by the same method of multipliers on the linearised conditions.

With dz = (dx, A dx − rₛ), each round solves P dx + Cᵀ d(subgradient) = rₓ for dx by conjugate gradients,
and then moves (dμ, dλ). Without constraints, and with only bounds or kinks on x, one round is all.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._linear._step import Scalar
from ..._model._corners import curvatures
from ..._model._form import Vector
from ..._model._local_prox import bound_sides
from ..._model._residuals import Point
from ...prox.numerics._arrays import largest, nonzero
from .._base import Answer, LastRound
from .._optimum import Optimum
from ._copies import Copies
from ._lagrangian import AugmentedLagrangian, LagrangianHessian, PerConstraint
from ._metric import Preconditioned, Scales, newton_direction
from ._step import Subproblem

_LEAST_SIGMA, _GROWTH, _EXPECTED_GAIN = 100.0, 10.0, 0.1
_FORCING = 0.01  # while the multipliers move
_CG_ITERATIONS, _MAX_ROUNDS, _PATIENCE = 2000, 40, 4
_LEAST_MOVE = (
    1e-3  # of a gradient step on rₓ: the violation is judged against it where constraints hold x still
)


class _TangentRound(NamedTuple):
    dx: Vector
    change: PerConstraint
    sigma: Scalar
    error: Scalar
    best: tuple[Vector, Scalar]  # (dx, dν), and its error
    stalls: Int[Array, ""]
    rounds: Int[Array, ""]


def solve_tangent(system: tuple[Optimum, Vector]) -> Answer:
    optimum, rhs = system
    copies, known, (y, gradient) = Copies(optimum.task.form), optimum.linearisation, optimum.point
    assert isinstance(known, LastRound)
    L, eps = AugmentedLagrangian(copies.form), jnp.finfo(rhs.dtype).eps
    metric, n, lam = Preconditioned(L), L.n, known.pair[1][copies.sources()]
    point = Point(jnp.concatenate([copies.variables(y), y[copies.original.n :]]), copies.extended(gradient))
    unit, level = scales = Scales(copies.variables(known.unit), known.level)
    is_held = (bound_sides(point.y, L.own) != 0) | jnp.isinf(curvatures(L.enveloped, point))
    added = jnp.where(is_held[:n], jnp.inf, 10 * eps).astype(rhs.dtype)

    rhs = copies.extended(jnp.where(optimum.absorbs, 0, rhs))
    on_x, offset = jnp.where(is_held[:n], 0, rhs[:n]), rhs.at[:n].set(0)
    given_move = largest(offset / metric.lengths(unit))
    size = nonzero(largest(on_x * unit / level) + given_move)
    has_rounds = len(lam) or any(part.is_slack or not part.has_corners for part in L.enveloped)
    aim = optimum.aim / 10

    def advance(state: _TangentRound) -> _TangentRound:
        penalties, units = metric.penalties(point.y, scales, state.sigma)
        hessian = LagrangianHessian(L, point.y, point, lam, penalties)

        def conditions(dx: Vector) -> tuple[Vector, PerConstraint, Vector]:
            change = hessian.multipliers(dz := L.spread(dx) - offset, state.change, lam > 0)
            subgradient = hessian.subgradient(dz, change)
            residual = on_x - L.form.curvature(dx) - L.gathered(subgradient)
            return jnp.where(is_held[:n], 0, residual), change, subgradient[n:]

        forcing = jnp.clip(aim / state.error / 2, _FORCING if has_rounds else 10 * eps, 0.1)
        product, diagonal = functools.partial(hessian.product, lam > 0), metric.penalty_diagonal(hessian)
        residual = conditions(state.dx)[0]
        dx = (
            state.dx
            + newton_direction(product, scales, diagonal, added, residual, forcing, _CG_ITERATIONS)[0]
        )
        residual, change, dnu = conditions(dx)
        violation = Subproblem(state.change, penalties, units).violation(change)
        violation /= largest(dx / unit) + given_move + _LEAST_MOVE * size
        error = jnp.maximum(largest(residual * unit / level) / size, violation)
        grows = (violation > _EXPECTED_GAIN * state.error) & (state.sigma < eps**-0.5) & (state.rounds > 0)
        return _TangentRound(
            dx,
            change,
            jnp.where(grows, _GROWTH * state.sigma, state.sigma),
            error,
            select(error < state.best[1], (jnp.concatenate([dx, dnu]), error), state.best),
            jnp.where(error < 0.7 * state.best[1], 0, state.stalls + 1),
            state.rounds + 1,
        )

    def is_going(state: _TangentRound) -> Array:
        patience = jnp.where(state.best[1] <= optimum.aim, 1, _PATIENCE)
        return (state.error > aim) & (state.stalls < patience) & (state.rounds < _MAX_ROUNDS)

    zeros, none, error = jnp.zeros_like(rhs), jnp.int32(0), jnp.any(rhs != 0).astype(rhs.dtype)
    sigma, best = jnp.maximum(known.sigma, _LEAST_SIGMA), (zeros, jnp.where(error > 0, jnp.inf, error))
    start = _TangentRound(
        zeros[:n], PerConstraint(zeros, jnp.zeros_like(lam)), sigma, error, best, none, none
    )
    z, error = jax.lax.while_loop(is_going, advance, start).best
    return Answer(copies.dropped(z), error, error <= optimum.acceptable)
