"""Solving with the linearised optimality conditions, and knowing whether it worked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linear._metric import Scalar
from .._model._form import Vector
from ..solvers._base import Task
from ..solvers._jacobian import Linearised
from ..solvers._loop import select
from ..solvers._queue import Stage, run_stages
from ._options import Implicit

_REFINEMENTS = 5
_DENSE_SIZE = 3000
_ITERATIONS = 5000


class Site(NamedTuple):
    """Where to linearise."""

    task: Task
    beta: Scalar
    p: Vector
    options: Implicit


class Answer(NamedTuple):
    x: Vector
    error: Scalar  # the relative residual
    stationary: Bool[Array, ""]  # there is no solution, and x is the least-squares answer
    settled: Bool[Array, ""]  # x is that, or near enough to the solution


class _Refinement(NamedTuple):
    answer: Answer
    residual: Vector
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]
    hopeful: Bool[Array, ""]


def target(site: Site) -> Scalar:
    dtype = site.task.form.dtype
    if site.options.rtol is not None:
        return jnp.asarray(site.options.rtol, dtype)
    return jnp.clip(site.task.tolerance.rtol / 10, 1e-11 if dtype == jnp.float64 else 1e-5, 1e-3)


def _has_dense_solve(site: Site) -> bool:
    return (
        site.task.factor.plan.dense_finish and len(site.p) <= _DENSE_SIZE and site.options.max_steps is None
    )


def _weights(site: Site, system: Linearised, transposed: bool) -> Vector:
    """From normalised residuals to equilibrated ones: δ and the free step distort the former."""
    factor, n = site.task.factor, site.task.form.n
    stretch = factor.root / factor.unit / factor.gauge * jnp.sqrt(site.beta)
    return jnp.concatenate([1 / stretch[:n], (stretch / system.penalty if transposed else stretch)[n:]])


def _refine(site: Site, rhs: Vector, transposed: bool, dense: bool) -> Answer:
    system, aim = Linearised(site.task, site.beta, site.p), target(site)
    product, weights = system.transpose if transposed else system.apply, _weights(site, system, transposed)
    size = jnp.linalg.norm(weights * rhs)
    exact = system.dense_solver(transposed) if dense else None
    limit = site.options.max_steps or (
        min(4 * len(site.p) + 50, 1000) if _has_dense_solve(site) else _ITERATIONS
    )

    # An ill-conditioned system may stall short of the aim. Half its digits still give a usable derivative.
    acceptable = jnp.sqrt(aim) / 3 if site.options.rtol is None else aim
    enough = 10 * aim if site.options.rtol is None else aim  # not worth another round

    def pending(state: _Refinement) -> Bool[Array, ""]:
        return (
            state.hopeful
            & (state.answer.error > enough)
            & (state.rounds < _REFINEMENTS)
            & (state.iterations < limit)
        )

    def correct(state: _Refinement) -> _Refinement:
        if exact is None:
            rtol = jnp.clip(aim / state.answer.error / 10, 3 * jnp.finfo(rhs.dtype).eps, 0.03)
            change, stationary, iterations = system.iterative_solve(
                state.residual, transposed, rtol, limit - state.iterations
            )
        else:
            change, stationary, iterations = exact(state.residual), jnp.array(True), 0
        x = state.answer.x + change
        residual = rhs - product(x)
        error = jnp.linalg.norm(weights * residual) / size
        settled = stationary | (error <= acceptable)
        answer = Answer(x, error, stationary, settled & jnp.isfinite(error))
        # A least-squares answer can raise this norm of the residual, so the first round always counts.
        kept = select((error < state.answer.error) | (state.rounds == 0), answer, state.answer)
        return _Refinement(
            kept, residual, state.rounds + 1, state.iterations + iterations, error < state.answer.error / 2
        )

    zero = jnp.zeros((), jnp.int32)
    start = Answer(jnp.zeros_like(rhs), (size != 0).astype(rhs.dtype), jnp.array(False), size == 0)
    return jax.lax.while_loop(pending, correct, _Refinement(start, rhs, zero, zero, jnp.array(True))).answer


def tangent_solve(site: Site, rhs: Vector, transposed: bool) -> Answer:
    """Solve G′x = rhs, or the transpose, normalised: by iteration, and densely where that fails."""
    # Scaled to size 1, so that a tiny cotangent does not underflow when it is squared.
    scale = jnp.abs(rhs).max()
    scale = jnp.where(scale > 0, scale, 1)
    rhs = rhs / scale
    answer = _refine(site, rhs, transposed, dense=False)
    if _has_dense_solve(site):

        def solve_densely(context: tuple[Site, Vector], state: tuple[Answer, Array]) -> tuple[Answer, Array]:
            return _refine(*context, transposed, dense=True), jnp.array(False)

        state = answer, ~answer.stationary & (answer.error > 30 * target(site)) & jnp.isfinite(scale)
        group = max(1, 2**15 // len(rhs) ** 2)
        # A dense solve would gather a sharded problem on one device.
        skip = (lambda _, state: (state[0], jnp.array(False))) if site.task.form.spans_devices else None
        answer, _ = run_stages(
            [Stage(lambda state: state[1], solve_densely, lambda *_: group, rare=True, advance_alone=skip)],
            (site, rhs),
            state,
        )
    return answer._replace(x=answer.x * scale)
