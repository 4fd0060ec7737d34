"""The finish for any prox: semismooth steps on the optimality conditions, without matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax._loop import select
from ..._linear._step import Scalar
from ..._model._form import Vector
from ..._model._residuals import Point, Quality, point_at
from .._base import Task, prox_steps
from ._certificates import DriftProof, prove
from ._jacobian import FixedPointJacobian, linearising_beta
from ._progress import AIM, StepState, measure, normalised_residual, working_form

_MAX_STEPS = 20
_FORCING = 1e-3
_SHORTEST = 1 / 100


class Trial(NamedTuple):
    point: Point
    residual: Vector
    quality: Quality
    beta: Scalar  # to go on with


class _SemismoothState(NamedTuple):
    best: Trial
    p: Vector
    merit: Scalar  # the fixed-point residual
    steps: Int[Array, ""]
    budget: Int[Array, ""]
    improving: Bool[Array, ""]


def semismooth_steps(task: Task, progress: StepState) -> tuple[Trial, Int[Array, ""], DriftProof]:
    """The best point that Newton steps find, their number, and what the drift before them proves."""
    result, form = progress.result, working_form(task, progress.has_ray)
    beta = linearising_beta(task, result.point, result.beta)
    steps, respond = prox_steps(task, beta), task.step_solver.response(beta)
    assert progress.drift is not None
    proof = prove(task, result.point, progress.drift)
    allowed = jnp.minimum(_MAX_STEPS, task.max_steps - result.steps)

    def merit(residual: Vector) -> Scalar:
        return jnp.linalg.norm(respond(normalised_residual(task, residual), jnp.zeros_like(residual)))

    def pending(state: _SemismoothState) -> Bool[Array, ""]:
        return (
            state.improving & (state.best.quality.error > AIM) & (state.steps < allowed) & (state.budget > 0)
        )

    def newton_step(state: _SemismoothState) -> _SemismoothState:
        rhs = -normalised_residual(task, state.best.residual)
        direction = FixedPointJacobian(task, beta, state.best.point).solve(
            rhs, _FORCING, state.budget // 2 + 1
        )

        def shorten(search: tuple[Scalar, _SemismoothState]) -> tuple[Scalar, _SemismoothState]:
            length = search[0] / 4
            p = state.p + length * task.factor.sqrt_step * direction.x
            point = point_at(form, p, steps)
            candidate = Trial(point, *measure(task, form, point), result.beta)
            value = merit(candidate.residual)
            better = value < (1 - length / 10) * state.merit
            return length, state._replace(best=candidate, p=p, merit=value, improving=better)

        start = jnp.asarray(4, beta.dtype), state._replace(improving=jnp.array(False))
        _, trial = jax.lax.while_loop(
            lambda search: ~search[1].improving & (search[0] > _SHORTEST), shorten, start
        )
        state = select(trial.improving, trial, state._replace(improving=trial.improving))
        return state._replace(steps=state.steps + 1, budget=state.budget - direction.iterations - 1)

    start = _SemismoothState(
        Trial(result.point, progress.residual, result.quality, result.beta),
        result.point.y + steps * result.point.gradient,
        merit(progress.residual),
        jnp.zeros_like(result.steps),
        # An iteration costs about four steps. A large problem may spend on them what it has on steps.
        result.steps * (4 if form.n + form.m <= 2000 else 0) + result.steps // 8,
        ~(proof.infeasible | proof.descends),
    )
    end = jax.lax.while_loop(pending, newton_step, start)
    return end.best, end.steps, proof
