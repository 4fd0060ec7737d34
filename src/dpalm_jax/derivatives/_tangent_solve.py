"""Solving with the linearised optimality conditions, and knowing whether it worked."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linear._metric import Map, Scalar
from .._model._form import Vector
from .._model._residuals import point_at
from .._reduce import statistics
from ..solvers._base import Task
from ..solvers._jacobian import Linearised, is_polyhedral_qp
from ..solvers._loop import repeat, select
from ..solvers._progress import prox_steps
from ..solvers._queue import Stage, group_size, run_stages
from ._options import Implicit

_REFINEMENTS = 5
_DENSE_SIZE = 3000
_ITERATIONS = 5000

Method = Literal["symmetric", "least_squares", "dense"]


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
    strict_error: Scalar  # at least `answer.error`: what further rounds try to lower
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]
    refining: Bool[Array, ""]  # another round by the same method is due
    short: Bool[Array, ""]  # the answer is poor enough for the fallback


def target(site: Site) -> Scalar:
    dtype = site.task.form.dtype
    if site.options.rtol is not None:
        return jnp.asarray(site.options.rtol, dtype)
    return jnp.clip(site.task.tolerance.rtol / 10, 1e-11 if dtype == jnp.float64 else 1e-5, 1e-3)


def _methods(site: Site) -> tuple[Method, ...]:
    """The method to try first, and any to fall back on."""
    task = site.task
    if task.factor.plan.dense_finish and len(site.p) <= _DENSE_SIZE and site.options.max_steps is None:
        # On several devices the dense solve may be skipped, and the first method must then do alone.
        quick = is_polyhedral_qp(task) and not task.form.spans_devices
        return "symmetric" if quick else "least_squares", "dense"
    if task.form.P is None or is_polyhedral_qp(task):
        return "symmetric", "least_squares"
    return ("least_squares",)


def _weights(site: Site, system: Linearised, transposed: bool) -> Vector:
    """From normalised residuals to equilibrated ones: δ and the free step distort the former."""
    factor, n = site.task.factor, site.task.form.n
    stretch = factor.root / factor.unit / factor.gauge * jnp.sqrt(site.beta)
    return jnp.concatenate([1 / stretch[:n], (stretch / system.penalty if transposed else stretch)[n:]])


def _stressed(site: Site, system: Linearised, transposed: bool) -> Map:
    """Weighs the rows that keep constraints active by how far the multipliers exceed the curvature's pull.

    In a QP that is nearly an LP, a slip off those rows that is small beside 1/curvature is large beside x.
    """
    task, form = site.task, site.task.form
    if not is_polyhedral_qp(task):
        return lambda r: r
    y, gradient = point_at(form, site.p, prox_steps(task, site.beta))
    unit = task.factor.unit * task.factor.gauge
    primal, dual = statistics([(y / unit) ** 2, (gradient * unit / site.beta) ** 2])
    stress = jnp.clip(jnp.sqrt(dual / jnp.where(primal > 0, primal, 1)), 1, jnp.finfo(y.dtype).eps ** -0.45)
    if transposed:
        return lambda r: system.D(r) + stress * (r - system.D(r))
    return lambda r: jnp.where(jnp.arange(len(r)) < form.n, r, stress * r)


def _start(rhs: Vector) -> _Refinement:
    zero, no, wanted = jnp.zeros((), jnp.int32), jnp.array(False), jnp.any(rhs != 0)
    error = wanted.astype(rhs.dtype)
    return _Refinement(Answer(jnp.zeros_like(rhs), error, no, ~wanted), rhs, error, zero, zero, wanted, no)


def _round(site: Site, rhs: Vector, transposed: bool, method: Method) -> Callable[[_Refinement], _Refinement]:
    """One round of iterative refinement."""
    system, aim, methods = Linearised(site.task, site.beta, site.p), target(site), _methods(site)
    limit = min(4 * len(rhs) + 50, 1000) if "dense" in methods else site.options.max_steps or _ITERATIONS
    product, weights = system.transpose if transposed else system.apply, _weights(site, system, transposed)
    stressed = _stressed(site, system, transposed)
    exact = system.dense_solver(transposed) if method == "dense" else None

    # An ill-conditioned system may stall short of the aim. Half its digits still give a usable derivative.
    acceptable = jnp.sqrt(aim) / 3 if site.options.rtol is None else aim
    enough = 10 * aim if site.options.rtol is None else aim  # not worth another round

    def correct(state: _Refinement) -> _Refinement:
        if exact is None:
            rtol = jnp.clip(enough / 10 / state.strict_error, 3 * jnp.finfo(rhs.dtype).eps, 0.03)
            change, stationary, iterations = system.iterative_solve(
                state.residual, transposed, rtol, limit - state.iterations, symmetric=method == "symmetric"
            )
        else:
            change, stationary, iterations = exact(state.residual), jnp.array(True), 0
        x = state.answer.x + change
        residual = rhs - product(x)
        both = [weights * residual, weights * rhs]
        left, size, strict_left, strict_size = statistics([v**2 for v in (*both, *map(stressed, both))])
        error = jnp.sqrt(left / size)
        strict = jnp.maximum(error, jnp.sqrt(strict_left / strict_size))
        answer = Answer(x, error, stationary, (stationary | (error <= acceptable)) & jnp.isfinite(error))
        # A least-squares answer can raise this norm of the residual, so the first round always counts.
        kept = select((strict < state.strict_error) | (state.rounds == 0), answer, state.answer)
        rounds, iterations = state.rounds + 1, state.iterations + iterations
        hopeful = (strict < state.strict_error / 2) & (rounds < _REFINEMENTS) & (iterations < limit)
        # A dense solve can add digits; another iteration only helps where there is no solution.
        short = ~kept.stationary & (kept.error > 3 * enough if "dense" in methods else ~kept.settled)
        return _Refinement(kept, residual, strict, rounds, iterations, hopeful & (strict > enough), short)

    return correct


def tangent_solve(site: Site, rhs: Vector, transposed: bool) -> Answer:
    """Solve G′x = rhs, or the transpose, normalised: by iteration, and by a fallback where that fails."""
    # Scaled to size 1, so that a tiny cotangent does not underflow when it is squared.
    scale = jnp.abs(rhs).max()
    scale = jnp.where(scale > 0, scale, 1)
    rhs, size, methods = rhs / scale, len(rhs), _methods(site)

    def iterate(context: tuple[Site, Vector], state: _Refinement) -> _Refinement:
        return _round(*context, transposed, methods[0])(state)

    def fall_back(context: tuple[Site, Vector], _: _Refinement) -> _Refinement:
        correct = _round(*context, transposed, methods[1])
        return give_up(context, repeat(lambda state: state.refining, correct, _start(context[1])))

    def give_up(_: tuple[Site, Vector], state: _Refinement) -> _Refinement:
        return state._replace(short=jnp.array(False))

    groups = functools.partial(group_size, size)
    stages = [Stage(lambda state: state.refining, iterate, groups)]
    if "dense" in methods:
        alone = give_up if site.task.form.spans_devices else None  # or A would be gathered on one device
        stages.append(
            Stage(lambda state: state.short, fall_back, lambda *_: max(1, 2**15 // size**2), True, alone)
        )
    elif len(methods) > 1:
        stages.append(Stage(lambda state: state.short, fall_back, groups, rare=True))
    answer = run_stages(stages, (site, rhs), _start(rhs), once=True).answer
    return answer._replace(x=answer.x * scale)
