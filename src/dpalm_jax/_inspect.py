"""Looking inside a solve: its history, and how far its derivative can be trusted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._inputs import known
from ._jax._loop import select, without_gradient
from ._jax._meshes import with_automatic_axes
from ._model._lower import lower
from ._model._prepare import cast
from ._model._problem import Problem
from ._model._solution import Solution
from ._model.soft._violation import as_hard
from ._plan import Call, Strategy, describe, step_name
from ._setup import Request, request, set_up, solution_of, start_from
from ._solve import solve_request
from .derivatives._diagnosis import examine
from .derivatives._options import Derivative, Implicit, Smoothed, Unrolled
from .derivatives._smoothed import barrier_optimum
from .engines._base import Solver, Start, running
from .engines._factor import Factor
from .engines._optimum import Optimum
from .engines._solvers import AdaptiveALM, adaptive_view
from .operators._sparse import TracedSparse

_WORTH_A_PATTERN = 2**10  # entries
_USE_A_PATTERN = (
    "A sparse factor would be faster: pass a SciPy matrix or operators.Sparse, or wrap the function "
    "that fills it in operators.sparsify."
)


class History(eqx.Module):
    """One entry a check: after every step of the paper's methods, and every 15 to 60 of `AdaptiveALM`.

    Attributes:
        steps: The steps taken so far. Once the solve has ended, the entries repeat.
        primal_residual: As in `Solution`.
        dual_residual: As in `Solution`.
        objective: The objective at the iterate.
        measure: What the `measure` function returned, stacked, or `None`.
        solution: Where the run ended.
    """

    steps: Int[Array, " checks"]
    primal_residual: Float[Array, " checks"]
    dual_residual: Float[Array, " checks"]
    objective: Float[Array, " checks"]
    measure: Any
    solution: Solution


def history(
    problem: Problem,
    solver: Solver = AdaptiveALM(),  # noqa: B008
    *,
    steps: int = 1000,
    measure: Callable[[Solution], Any] | None = None,
    rtol: ArrayLike = 0.0,
    atol: ArrayLike = 0.0,
    init: Solution | None = None,
    factor: Factor | None = None,
) -> History:
    """Run `solver` for `steps` steps and record its progress. It never raises, and takes no Newton steps.

    Args:
        problem: What to solve.
        solver: The method.
        steps: How many steps to take.
        measure: A function of the current `Solution` to record too, such as the distance to a known x.
        rtol: As in `solve`, but zero by default, so that every step is taken.
        atol: Likewise.
        init: As in `solve`.
        factor: As in `solve`.
    """
    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"steps must be a positive Python integer; got {steps!r}.")
    checked = request(problem, solver, rtol, atol, steps, init, factor)
    solver._check_steps("history")
    if any(problem._soft):
        raise TypeError("history records one solve, but a Soft term may take three. Pass the term itself.")
    return with_automatic_axes(_history, checked, measure)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _history(request: Request, measure: Callable[[Solution], Any] | None) -> History:
    setup = set_up(request)
    solver, task, form = setup.solver, setup.task, setup.task.form

    def solution(state: Any) -> Solution:
        objective = form.value(state.result.point.y)
        return request.border.outward(solution_of(setup.problem, form, state.result, objective))

    def record(state: Any, _: None) -> tuple[Any, tuple[Any, ...]]:
        state = select(running(state), solver._advance(task, state), state)
        now = solution(state)
        return state, (
            now.steps,
            now.primal_residual,
            now.dual_residual,
            now.objective,
            measure and measure(now),
        )

    checks = -(-int(request.max_steps) // solver._stride(task.factor))
    state, records = jax.lax.scan(record, setup.begin(), length=checks)
    return History(*records, solution=solution(state))


def strategy(
    problem: Problem,
    solver: AdaptiveALM = AdaptiveALM(),  # noqa: B008
    *,
    batch: int = 1,
    shared: bool = True,
    platform: str | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = 10_000,
    init: Solution | None = None,
    factor: Factor | None = None,
    derivative: Derivative = Implicit(),  # noqa: B008
    throw: bool = True,
    progress: bool | int = False,
) -> Strategy:
    """How `solve` would go about `problem`. It computes nothing. Print the result.

    It takes every option of `solve`, and the three that describe the call.

    Args:
        problem: One item.
        solver: The default solver or an engine, with its options.
        batch: How many items `jax.vmap` maps over.
        shared: Whether they share their matrices.
        platform: `"cpu"`, `"gpu"` or `"tpu"`. By default, JAX's default back end.
    """
    if not isinstance(solver, AdaptiveALM):
        raise TypeError(
            f"solver must be AdaptiveALM() or an engine; the others have no strategy. Got {solver!r}."
        )
    if not isinstance(batch, int) or batch < 1:
        raise ValueError(f"batch must be a positive Python integer; got {batch!r}.")
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f'platform must be "cpu", "gpu" or "tpu"; got {platform!r}.')
    platform = platform or jax.default_backend()
    call = Call(batch, shared or batch == 1, platform if platform in ("cpu", "gpu") else "other")

    def chosen(request: Request) -> Strategy:
        task = set_up(request, for_one_run=not isinstance(derivative, Unrolled)).task
        form, plan = task.form, task.plan
        assert plan is not None
        if isinstance(derivative, Unrolled):
            step, dtype = step_name(plan.step), str(form.dtype)
            return Strategy("balanced ALM", "none", step, max_steps, "none", "unrolled", dtype, batch, 0)
        described = describe(form, plan, call)
        if isinstance(derivative, Smoothed):
            return dataclasses.replace(described, derivative="that of the barrier problem")
        return dataclasses.replace(described, derivative="iterative") if derivative.max_steps else described

    checked = solve_request(problem, solver, rtol, atol, max_steps, init, factor, derivative, progress)
    checked = checked._replace(own_matrices=not call.shared)
    return dataclasses.replace(eqx.filter_eval_shape(chosen, checked), advice=_advice(checked.problem))


def _advice(problem: Problem) -> str:
    """For a matrix whose zeros the solver cannot see."""
    for node in jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, TracedSparse)):
        if isinstance(node, TracedSparse):
            if node.shape[0] * node.shape[1] >= _WORTH_A_PATTERN:
                return f"A sparse matrix of shape {node.shape} has traced indices. {_USE_A_PATTERN}"
        elif eqx.is_inexact_array(node) and node.ndim == 2 and min(node.shape) ** 2 >= _WORTH_A_PATTERN:
            entries = known(node)
            if entries is not None and (share := np.count_nonzero(entries) / entries.size) < 1 / 4:
                return f"A dense matrix of shape {node.shape} is {1 - share:.0%} zeros. {_USE_A_PATTERN}"
    return ""


class Diagnosis(eqx.Module):
    """Whether a solution has a derivative, and how well the linear solve behind it works.

    Attributes:
        degenerate: Any of the next three holds, so the derivative exists along some directions at most.
        on_kink: A constraint is active with a zero multiplier, or the like: the derivative is one-sided.
        x_not_unique: The minimiser can move at no cost.
        dual_not_unique: Rows are redundant, or there are fewer free variables than active rows.
        residual: The relative residual of the derivative's linear solve, along a direction that has one.
        converged: Whether that solve met its tolerance. `solve(..., throw=True)` raises where it does not.
    """

    degenerate: Bool[Array, ""]
    on_kink: Bool[Array, ""]
    x_not_unique: Bool[Array, ""]
    dual_not_unique: Bool[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


def diagnose(
    problem: Problem,
    solution: Solution,
    solver: Solver = AdaptiveALM(),  # noqa: B008
    *,
    factor: Factor | None = None,
    derivative: Implicit | Smoothed = Implicit(),  # noqa: B008
) -> Diagnosis:
    """Report on the derivative at `solution`. Map it over a batch with `jax.vmap`, like `solve`.

    `solver`, `factor` and `derivative` are those given to `solve`. A failed item is never `converged`.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be the result of solve; got {type(solution).__name__}.")
    if not isinstance(derivative, Implicit | Smoothed):
        raise TypeError(f"derivative must be Implicit(...) or Smoothed(mu); got {derivative!r}.")
    checked = request(problem, solver, max_steps=10_000, factor=factor)
    return with_automatic_axes(_diagnose, checked, solution, derivative)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _diagnose(request: Request, solution: Solution, derivative: Implicit | Smoothed) -> Diagnosis:
    request, solution = without_gradient((request, request.border.inward(solution)))
    request = request._replace(problem=as_hard(request.problem, solution))
    setup = set_up(request, for_one_run=True)
    point, beta = start_from(solution, setup.problem, setup.task.form, "solution")
    if isinstance(derivative, Smoothed):
        smooth = lower(setup.problem, point.y.dtype, extract=True, barrier=cast(derivative.mu, point.y.dtype))
        optimum = barrier_optimum(
            smooth, Optimum(setup.task, point, beta, solution.solved, Implicit(), False)
        )
    elif setup.task.plan and setup.task.plan.route.lead == "active set" and derivative.max_steps is None:
        # A solution does not keep the factor of its working set.
        result = setup.solver._run(setup.task, Start(point, beta), setup.status)
        task, beta = adaptive_view(setup.task, result.point, beta, setup.solver._options, False)
        optimum = Optimum(task, result.point, beta, solution.solved, derivative, False, result.linearisation)
    else:
        iterates = derivative.max_steps is not None or not setup.task.form.has_active_sets
        task, beta = adaptive_view(setup.task, point, beta, setup.solver._options, iterates)
        optimum = Optimum(task, point, beta, solution.solved, derivative, False)
    on_kink, x_free, dual_free, answer = examine(optimum)
    return Diagnosis(
        on_kink | x_free | dual_free,
        on_kink,
        x_free,
        dual_free,
        answer.error,
        answer.settled & optimum.usable,
    )
